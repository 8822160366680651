"""Keeps the MPICH that pip installs from hanging between nodes.

With its default, UCX, a receive from MPI_ANY_SOURCE may never complete (seen from 4.3.2 to 5.0.2),
and PETSc makes many. With libfabric, which the same wheel holds, it does.
"""

import os
import sys
from pathlib import Path

_CHOICES = ("MPIR_CVAR_CH4_NETMOD", "MPICH_CH4_NETMOD", "MPIR_PARAM_CH4_NETMOD")
_AS_IF_APART = ("MPIR_CVAR_NOLOCAL", "MPIR_CVAR_ODD_EVEN_CLIQUES")


def _spans_nodes() -> bool:
    given = os.environ
    counts = (given.get(x, "1") for x in ("SLURM_STEP_NUM_NODES", "MPIR_CVAR_NUM_CLIQUES"))
    is_split = given.get("MPI_LOCALNRANKS", given.get("PMI_SIZE")) != given.get("PMI_SIZE")
    return (
        is_split
        or any(x != "1" for x in counts)
        or any(given.get(x, "0") != "0" for x in _AS_IF_APART)
    )


def _may_hang() -> bool:
    is_from_pip = Path(sys.prefix, "lib/mpich/libfabric.so.1").exists()
    return is_from_pip and _spans_nodes() and not any(x in os.environ for x in _CHOICES)


def choose_network() -> None:
    """It is too late once MPI has started."""
    if _may_hang() and "mpi4py.MPI" not in sys.modules:
        os.environ[_CHOICES[0]] = "ofi"


def doubt_about_network() -> str | None:
    if not _may_hang():
        return None
    return (
        "This job may hang: MPI was started before rimwave could choose its network. Import "
        f"rimwave before mpi4py, or set {_CHOICES[0]}=ofi."
    )
