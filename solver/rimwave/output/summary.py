"""summary.json."""

import json
import math
import platform
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx
from petsc4py import PETSc

from rimwave.version import __version__

SUMMARY = "summary.json"
SUMMARY_FORMAT = 1


def library_versions() -> dict[str, str]:
    versions = {
        "rimwave": __version__,
        "python": platform.python_version(),
        "dolfinx": dolfinx.__version__,
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "mpi": " ".join(MPI.Get_library_version().splitlines()[0].strip("\0").split()),
    }
    for name in ("fenics-ufl", "fenics-ffcx", "fenics-basix", "gmsh", "mpi4py", "numpy", "scipy"):
        with suppress(metadata.PackageNotFoundError):
            versions[name.removeprefix("fenics-")] = metadata.version(name)
    return versions


def read_summary(folder: Path) -> dict[str, Any]:
    """Empty if there is none, as while the run goes on."""
    with suppress(OSError, ValueError):
        return dict(json.loads((folder / SUMMARY).read_text("utf-8")))
    return {}


def summary_text(summary: dict[str, Any]) -> str:
    return json.dumps(_strict(summary), indent=2, ensure_ascii=False) + "\n"


def _strict(value: Any) -> Any:
    """JSON has no infinity and no NaN."""
    if isinstance(value, dict):
        return {name: _strict(inner) for name, inner in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value
