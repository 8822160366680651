"""The wheel of DOLFINx finds its MPI library only once mpi4py has loaded it."""

import sys
from importlib import import_module
from typing import Any


class _MpiFirst:
    """An import hook that finds nothing. MPI starts only when something needs it."""

    @staticmethod
    def find_spec(name: str, *_: Any) -> None:
        if name in ("dolfinx", "petsc4py", "slepc4py"):
            import_module("mpi4py.MPI")


def load_mpi_before_dolfinx() -> None:
    sys.meta_path.insert(0, _MpiFirst())
