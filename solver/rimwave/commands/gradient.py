"""The objective of a case, and its derivative with respect to each parameter."""

import time
from collections.abc import Callable, Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rimwave.adjoint.gradient import Derivatives, Differentiation, check_case
from rimwave.case.model import Case
from rimwave.commands import summary_of, write_summary
from rimwave.commands.shown import Shown
from rimwave.output.folder import Folder, claimed
from rimwave.simulation import Simulation, engine_of
from rimwave.support.arrays import Floats
from rimwave.support.errors import RimwaveError, collecting_warnings
from rimwave.support.parallel import WORLD, Comm, on_root, warn


@dataclass(frozen=True)
class Gradient(Shown):
    objective: float
    gradient: dict[str, float | None]  # None for a parameter that has no derivative
    data: dict[str, Floats]  # for each entry of [data], in the shape of its samples
    summary: dict[str, Any]  # as in summary.json
    folder: Path | None


def gradient(
    case: Case,
    output: str | Path | None = None,
    *,
    overwrite: bool = False,
    report: Callable[[str], object] = lambda text: None,
    comm: Comm = WORLD,
) -> Gradient:
    """What `rimwave gradient` does. It writes files only if `output` is given."""
    if output is None:
        return find_gradient(case, None, report, comm, with_data=True)
    with claimed(comm, output, case.name, "gradient", overwrite=overwrite, resume=False) as folder:
        return find_gradient(case, folder, report, comm, with_data=True)


def differentiated(
    simulation: Simulation,
    watcher: Callable[[str, float], None],
    with_data: bool = False,
    only: Collection[str] | None = None,
) -> Derivatives:
    differentiation = Differentiation(engine_of(simulation), with_data, only)
    try:
        result = differentiation.run(watcher)
    except RimwaveError:  # any other may be on this rank alone, and closing would wait
        differentiation.close()
        raise
    differentiation.close()
    return result


def find_gradient(
    case: Case, folder: Folder | None, report: Callable[[str], object], comm: Comm, with_data: bool
) -> Gradient:
    check_case(case)
    started, reported = time.monotonic(), set()

    def watcher(direction: str, done: float) -> None:
        if (stage := (direction, int(4 * done + 1e-9))) not in reported:
            reported.add(stage)
            report(f"{done:4.0%} {direction:<10}{time.monotonic() - started:8.1f} s")

    with collecting_warnings() as warnings, Simulation(case, comm=comm) as simulation:
        found = differentiated(simulation, watcher, with_data)
        for name, reason in found.refused.items():
            warn(comm, f"parameters.{name} cannot be differentiated: {reason}. Its entry is null.")
        for name in (x for x, values in found.data.items() if not abs(values).max() < float("inf")):
            warn(
                comm,
                f"data.{name} cannot be differentiated where its slope is used. Its entry has NaN.",
            )
    objective = sum(found.parts.values())
    own: dict[str, Any] = {"objective": objective, "parts": found.parts, "gradient": found.gradient}
    own |= {"not_differentiable": found.refused, "dofs": simulation.dofs}
    own |= {"steps": found.steps, "replayed_steps": found.replayed}
    summary = summary_of(comm, simulation.case, started, warnings, **own)
    if folder:
        on_root(comm, lambda: folder.start_afresh("gradient"))
        write_summary(comm, folder, summary)
    return Gradient(objective, found.gradient, found.data, summary, folder.path if folder else None)
