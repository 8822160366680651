"""Frequencies, decay rates and shapes."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from time import monotonic
from typing import Any

from rimwave.case.model import Case
from rimwave.checks.modes import mesh_errors
from rimwave.commands import draw, summary_of, write_summary
from rimwave.commands.shown import Shown
from rimwave.mesh.build import build_domain
from rimwave.output.fields import Fields
from rimwave.output.folder import Folder, claimed
from rimwave.output.shared_file import ordering_for
from rimwave.output.tables import csv_text
from rimwave.planning import with_choices
from rimwave.solvers.linearised import Linearised
from rimwave.solvers.modes import Mode, nearest_modes, normalised
from rimwave.support.arrays import Floats
from rimwave.support.errors import InputError, collecting_warnings
from rimwave.support.parallel import WORLD, Comm, on_root, warn
from rimwave.system.problem import Problem

_DOUBTFUL, _UNRESOLVED = 1e-5, 0.02  # a residual, and an error by the mesh
_OTHER_STRENGTH = 1.3  # of a second layer, under which a resonance stays where it is


@dataclass(frozen=True)
class Modes(Shown):
    rows: list[dict[str, float]]  # as in modes.csv
    points: Floats  # this rank's own nodes
    shapes: list[dict[str, Any]]  # the complex u, and w, of each mode there
    folder: Path | None


def modes(
    case: Case,
    count: int = 10,
    *,
    near: float = 0.0,
    time: float | None = None,
    output: str | Path | None = None,
    overwrite: bool = False,
    report: Callable[[str], object] = lambda text: None,
    comm: Comm = WORLD,
) -> Modes:
    """What `rimwave modes` does. It writes files only if `output` is given."""
    if output is None:
        return find_modes(case, count, near, time, None, report, comm)
    with claimed(comm, output, case.name, "modes", overwrite=overwrite, resume=False) as folder:
        return find_modes(case, count, near, time, folder, report, comm)


def find_modes(
    case: Case,
    count: int,
    near: float,
    time: float | None,
    folder: Folder | None,
    report: Callable[[str], object],
    comm: Comm,
) -> Modes:
    started, time = monotonic(), case.time.first if time is None else time
    if not (0 <= near < 1e150 and math.isfinite(time)):
        raise InputError("--near and --time must be finite, and --near not negative. Change them.")
    with collecting_warnings() as warnings:
        case = with_choices(case, comm)
        problem = Problem(case, build_domain(case, comm))
        found, rows = _solved(problem, count, near, time, report)
    if folder:
        summary = summary_of(comm, case, started, warnings, dofs=problem.layout.global_size)
        _write(folder, problem, found, rows, summary)
    shapes = [problem.complex_fields(mode.shape) for mode in found]
    points = problem.space.whole.coordinates[: problem.space.owned]
    return Modes(rows, points, shapes, folder.path if folder else None)


def _solved(
    problem: Problem, count: int, near: float, time: float, report: Callable[[str], object]
) -> tuple[list[Mode], list[dict[str, float]]]:
    case, system, comm = problem.case, problem.system, problem.space.comm
    if not system.has_steady_damping or system.moving_stiffness_keys:
        report(f"coefficients as they are at t = {time:g}")
    if system.load_depends_on_solution:
        report(f"sources linearised about the initial state, at t = {time:g}")
    linearised = Linearised(system, time, *problem.initial_values())
    other_layer = None
    if case.pml:
        with collecting_warnings(is_shown=False):
            other = Problem(case, problem.space.domain, _OTHER_STRENGTH)
        other_layer = Linearised(other.system, time, *other.initial_values())
    found = nearest_modes(linearised, count, near, report, other_layer)
    found = [mode._replace(shape=normalised(system, mode.shape)) for mode in found]
    if (worst := max(mode.residual for mode in found)) > _DOUBTFUL:
        warn(comm, f"A mode has the residual {worst:.1g}. Ask again with --near at its omega.")
    errors = mesh_errors(problem, found, time)
    if coarse := [str(row) for row, error in enumerate(errors, 1) if error > _UNRESOLVED]:
        warn(
            comm,
            f"The mesh does not resolve row{'s' * (len(coarse) > 1)} {', '.join(coarse)}: see "
            "mesh_error. Such a root moves when the mesh is refined, and may be spurious.",
        )
    return found, [_row(*pair) for pair in zip(found, errors, strict=True)]


def _row(mode: Mode, mesh_error: float) -> dict[str, float]:
    omega, decay = mode.root.imag, 0.0 - mode.root.real
    root = {"omega": omega, "frequency": omega / math.tau, "decay": decay}
    return root | {"residual": mode.residual, "share": mode.share, "mesh_error": mesh_error}


def _write(
    folder: Folder, problem: Problem, found: list[Mode], rows: list[Any], summary: dict[str, Any]
) -> None:
    comm = problem.space.comm
    on_root(comm, lambda: folder.start_afresh("modes"))
    on_root(comm, lambda: folder.write("modes.csv", csv_text(rows)))
    write_summary(comm, folder, summary)
    fields = Fields(problem, ordering_for(problem, folder), folder, -1.0)
    for number, (root, shape, *_) in enumerate(found, 1):
        fields.write(number, shape.real.copy(), (root * shape).real.copy())
    draw(comm, folder)
