"""Finds probes that stand on a point source, whose field is infinite there."""

from collections.abc import Iterator

import numpy as np

from rimwave.case.model import Case
from rimwave.checks.dispersion import Cells, cells_of
from rimwave.fem.symmetry import POWERS
from rimwave.support.arrays import Floats
from rimwave.support.parallel import Comm, warn
from rimwave.system.problem import Problem


def warn_of_probes_on_sources(problem: Problem) -> None:
    case, comm = problem.case, problem.space.comm
    if not (case.probes and case.point_source):
        return
    cells = cells_of(case, problem.places.materials)
    for probe, source in probes_near_sources(comm, case, cells, 0.5 / problem.space.order, True):
        warn(
            comm,
            f"{probe} lies on {source}, whose field is infinite there. While the source sounds, "
            "the mesh alone sets what the probe reads. Move it a cell or more away.",
        )


def spreading(case: Case, at: Floats) -> int:
    """In how many dimensions the wave of a point source spreads at first."""
    return len(at) + (0 if at[0] else POWERS[case.mesh.symmetry])


def probes_near_sources(
    comm: Comm, case: Case, cells: list[Cells], reach: float, only_infinite: bool = False
) -> Iterator[tuple[str, str]]:
    """The keys of both, where they are within so many cells. It is collective."""
    centres, sizes = np.vstack([x.centres for x in cells]), np.hstack([x.sizes for x in cells])
    axes = slice(centres.shape[1])
    for source in case.point_source:
        if only_infinite and spreading(case, np.array(source.at[axes])) == 1:
            continue
        gaps = np.linalg.norm(centres - source.at[axes], axis=1)
        nearest = (gaps.min(), sizes[gaps.argmin()]) if len(gaps) else (np.inf, 0.0)
        size = min(comm.allgather(nearest))[1]
        for name, point in case.probes.items():
            if np.linalg.norm(np.subtract(point[axes], source.at[axes])) < reach * size:
                yield f"probes.{name}", source.signal.key.removesuffix(".signal")
