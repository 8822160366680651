"""The steady waves of the point sources, over a band of frequencies."""

import math
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from rimwave.algebra.operator import total_of
from rimwave.case.model import Case
from rimwave.checks.harmonic import refuse_unsteady_problem, warn_of_coarse_band
from rimwave.checks.probes import warn_of_probes_on_sources
from rimwave.commands import draw, summary_of, write_summary
from rimwave.commands.shown import Shown
from rimwave.fem.sampling import sample_named
from rimwave.mesh.build import build_domain
from rimwave.output.fields import Fields
from rimwave.output.folder import Folder, claimed
from rimwave.output.probes import Probes
from rimwave.output.shared_file import ordering_for
from rimwave.output.tables import csv_line
from rimwave.physics.terms import PointLoad, U
from rimwave.planning import with_choices
from rimwave.solvers.linearised import Linearised
from rimwave.solvers.reduced_model import SingularError, steady_waves
from rimwave.support.arrays import Floats
from rimwave.support.errors import InputError, collecting_warnings
from rimwave.support.parallel import WORLD, Comm, on_root, warn
from rimwave.system.problem import Problem


@dataclass(frozen=True)
class Harmonic(Shown):
    frequencies: Floats
    transfer: dict[str, Any]  # the complex u at each probe
    points: Floats  # this rank's own nodes
    shapes: list[dict[str, Any]]  # the complex u, and w, there at each of `fields_at`
    summary: dict[str, Any]  # as in summary.json
    folder: Path | None


def harmonic(
    case: Case,
    frequencies: Iterable[float],
    output: str | Path | None = None,
    *,
    fields_at: Iterable[float] = (),
    tolerance: float = 1e-8,
    overwrite: bool = False,
    report: Callable[[str], object] = lambda text: None,
    comm: Comm = WORLD,
) -> Harmonic:
    """What `rimwave harmonic` does. It writes files only if `output` is given."""
    given = case, list(frequencies), list(fields_at), tolerance
    if output is None:
        return find_steady_waves(*given, None, report, comm)
    with claimed(comm, output, case.name, "harmonic", overwrite=overwrite, resume=False) as folder:
        return find_steady_waves(*given, folder, report, comm)


def find_steady_waves(
    case: Case,
    frequencies: list[float],
    fields_at: list[float],
    tolerance: float,
    folder: Folder | None,
    report: Callable[[str], object],
    comm: Comm,
) -> Harmonic:
    _check(case, frequencies, fields_at, tolerance)
    started, wanted = time.monotonic(), np.unique(np.array(frequencies + fields_at, float))
    with collecting_warnings() as warnings:
        case = with_choices(case, comm)
        problem = Problem(case, build_domain(case, comm))
        refuse_unsteady_problem(problem)
        warn_of_probes_on_sources(problem)
        probes = Probes(problem, case.probes)
        report(f"{case.name}: {problem.layout.global_size:,} unknowns, {len(wanted):,} frequencies")
        readings, states, figures = _solved(problem, probes, wanted, fields_at, tolerance, report)
        carried = warn_of_coarse_band(problem, wanted)
    rows = readings[wanted.searchsorted(frequencies)]
    transfer = {
        name: x for (name, field), x in zip(probes.columns, rows.T, strict=True) if field == U
    }
    figures |= {"resolved_up_to": carried, "dofs": problem.layout.global_size}
    fits = {"walls": problem.places.wall_reports, "attenuation": problem.places.attenuation_reports}
    summary = summary_of(comm, case, started, warnings, **figures, **fits)
    own = slice(problem.space.owned)
    shapes = [problem.complex_fields(states[x]) for x in fields_at]
    result = Harmonic(
        np.array(frequencies, float),
        transfer,
        problem.space.whole.coordinates[own],
        shapes,
        summary,
        folder.path if folder else None,
    )
    if folder:
        _write(folder, problem, result, states)
    return result


def _check(case: Case, frequencies: list[float], fields_at: list[float], tolerance: float) -> None:
    if not (frequencies and all(0 <= x < 1e150 for x in frequencies + fields_at)):
        raise InputError(
            "--frequencies and --fields-at must be finite and not negative. Change them."
        )
    if not 1e-13 <= tolerance < 1:
        raise InputError("--tolerance is relative. Give one from 1e-13 to below 1.")
    if not case.point_source:
        raise InputError(
            "point_source: the case has none to drive the waves. Add [[point_source]]."
        )
    if not (case.probes or fields_at):
        raise InputError("probes: the case has none. Add [probes], or ask for --fields-at.")


def point_loads(problem: Problem) -> Floats:
    """All point sources, each with the strength 1."""
    points = {f"{x.entry}.at": [*x.at] for x in problem.symbolic_terms if isinstance(x, PointLoad)}
    weights = sample_named(problem.space.whole, points).weights.sum(axis=0)
    return total_of(problem.layout, [(problem.layout.u.places, 1.0, np.ravel(weights))])


def _solved(
    problem: Problem,
    probes: Probes,
    frequencies: Floats,
    fields_at: list[float],
    tolerance: float,
    report: Callable[[str], object],
) -> tuple[Any, dict[float, Any], dict[str, Any]]:
    """The probes' values at all frequencies, the solution at some, and the model's figures."""
    system, load, sizes = problem.system, point_loads(problem), []
    load[system.fixed] = 0
    if not system.dot(load, load) > 1e-20:
        raise InputError(
            "point_source.at lies on a Dirichlet wall, where it drives nothing. Move it."
        )
    linearised = Linearised(system, system.start, 0 * load, 0 * load)

    def on_factor(omega: float, size: int) -> None:
        sizes.append(size)
        report(f"full solve {len(sizes)} at the frequency {omega / math.tau:.6g}; {size} vectors")

    readings, states, worst = np.empty((len(frequencies), len(probes.columns)), complex), {}, 0.0
    try:
        for found in steady_waves(linearised, load, math.tau * frequencies, tolerance, on_factor):
            readings[found.indices] = found.coordinates @ system.comm.allreduce(
                probes.shares(found.basis)
            )
            worst = max(worst, float(found.residuals.max()))
            for frequency, x in zip(frequencies[found.indices], found.coordinates, strict=True):
                if frequency in fields_at:
                    states[float(frequency)] = x @ found.basis
    except SingularError as error:
        raise InputError(
            f"there is no steady wave at the frequency {error.omega / math.tau:.9g}, which is a "
            "resonance without damping. Leave it out of --frequencies, or add a damping."
        ) from None
    report(f"the relative residual is at most {worst:.1e}")
    if worst > 10 * tolerance:
        warn(system.comm, f"Close to a resonance, rounding leaves a residual of {worst:.1g}.")
    return readings, states, {"residual": worst, "full_solves": len(sizes), "vectors": max(sizes)}


def _write(folder: Folder, problem: Problem, result: Harmonic, states: dict[float, Any]) -> None:
    comm, columns = problem.space.comm, {"frequency": result.frequencies}
    for name, u in result.transfer.items():
        columns |= {f"{name}.real": u.real, f"{name}.imag": u.imag}
    lines = map(csv_line, [list(columns), *np.transpose(list(columns.values())).tolist()])
    on_root(comm, lambda: folder.start_afresh("harmonic"))
    on_root(comm, lambda: folder.write("harmonic.csv", "".join(lines)))
    write_summary(comm, folder, result.summary)
    fields = Fields(problem, ordering_for(problem, folder), folder, -1.0) if states else None
    for frequency, x in sorted(states.items()):
        assert fields
        fields.write(frequency, x.real.copy(), -math.tau * frequency * x.imag)
    draw(comm, folder)
