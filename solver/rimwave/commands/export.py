"""The matrices and the initial state, for those who bring their own method."""

from pathlib import Path
from time import monotonic
from typing import Any

import numpy as np
from scipy import io, sparse

from rimwave.case.model import Case
from rimwave.commands import summary_of, write_summary
from rimwave.engine import initial_state
from rimwave.mesh.build import build_domain
from rimwave.output.folder import claimed
from rimwave.output.tables import csv_line
from rimwave.planning import with_choices
from rimwave.solvers.matrices import own_rows
from rimwave.support.parallel import WORLD, Comm, on_root
from rimwave.system.problem import Problem


def export(
    case: Case,
    output: str | Path | None = None,
    *,
    time: float | None = None,
    overwrite: bool = False,
    comm: Comm = WORLD,
) -> Path:
    """What `rimwave export` does. Returns the folder."""
    with claimed(comm, output, case.name, "export", overwrite=overwrite, resume=False) as folder:
        started, case = monotonic(), with_choices(case, comm)
        problem = Problem(case, build_domain(case, comm))
        system, time = problem.system, case.time.first if time is None else time
        system.check_finite_at(time)
        operators = {"M": system.mass, "K": system.stiffness_at(time), "B": system.damping(time)}
        rows = {name: comm.gather(own_rows(x, np.empty(0, int))) for name, x in operators.items()}
        tables = comm.gather(_unknowns(problem))

        def write() -> None:
            folder.start_afresh("export")
            for name, parts in rows.items():
                with folder.replacing(f"{name}.mtx") as file:
                    io.mmwrite(file, sparse.vstack(parts), symmetry="general")
            header = ["field", *"xyz"[: problem.space.domain.dimension], "fixed", "u", "v"]
            folder.write("unknowns.csv", csv_line(header) + "".join(tables or []))

        on_root(comm, write)
        write_summary(
            comm, folder, summary_of(comm, case, started, [], dofs=system.layout.global_size)
        )
    return folder.path


def _unknowns(problem: Problem) -> str:
    """A line for each of this rank's rows of the matrices."""
    layout, coordinates = problem.layout, problem.space.whole.coordinates
    names: Any = np.empty(layout.local_size, object)
    points = np.empty((layout.local_size, coordinates.shape[1]))
    for field in layout.unknown_fields:
        names[field.places], points[field.places] = field.name, coordinates[field.nodes]
    is_fixed = np.isin(np.arange(layout.size), problem.system.fixed).astype(int)
    columns = [names[layout.owned], *points[layout.owned].T, is_fixed, *initial_state(problem)]
    return "".join(map(csv_line, zip(*(x.tolist() for x in columns), strict=True)))
