"""How the large libraries are loaded."""

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any


class _MpiFirst:
    """An import hook that finds nothing. MPI starts only when something needs it."""

    @staticmethod
    def find_spec(name: str, *_: Any) -> None:
        if name in ("dolfinx", "petsc4py", "slepc4py"):
            import_module("mpi4py.MPI")


def load_mpi_before_dolfinx() -> None:
    """The wheel of DOLFINx finds its MPI library only once mpi4py has loaded it."""
    sys.meta_path.insert(0, _MpiFirst())


@contextmanager
def lasting_imports() -> Iterator[None]:
    """Modules stay until the process ends, so the garbage collector need never go through them."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
