"""The parameters within the bounds of [design] that make the objective least, by L-BFGS-B."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from rimwave.adjoint.gradient import check_case
from rimwave.case.model import Case
from rimwave.case.writing import toml_text
from rimwave.commands import draw, summary_of, write_summary
from rimwave.commands.gradient import differentiated
from rimwave.commands.optimize.design import Design
from rimwave.commands.optimize.journal import Evaluation, Journal
from rimwave.commands.optimize.verdict import AIM, verdict
from rimwave.commands.shown import Shown
from rimwave.output.folder import Folder, claimed
from rimwave.output.tables import csv_text
from rimwave.planning import with_choices
from rimwave.simulation import Simulation
from rimwave.support.arrays import Floats
from rimwave.support.errors import (
    ComputationError,
    InputError,
    StoppedError,
    collecting_warnings,
)
from rimwave.support.interruption import Interruption
from rimwave.support.parallel import WORLD, Comm, on_root, total, warn

_LEAST_GAIN = 1e-11  # of an iteration, over the objective
_FIRST_MOVE = 0.2  # of the bounds' width


@dataclass(frozen=True)
class Optimum(Shown):
    objective: float | None  # None if it was stopped before the first gradient
    parameters: dict[str, float]  # those of [design]
    case: Case  # with those values
    rows: list[dict[str, float]]  # as in iterations.csv
    summary: dict[str, Any]  # as in summary.json
    folder: Path


def optimize(
    case: Case,
    output: str | Path | None = None,
    *,
    iterations: int = 100,
    overwrite: bool = False,
    resume: bool = False,
    wall_time: float | None = None,
    report: Callable[[str], object] = lambda text: None,
    comm: Comm = WORLD,
) -> Optimum:
    """What `rimwave optimize` does. The summary says whether it has converged."""
    interruption = Interruption(wall_time)
    with (
        interruption.listening(),
        claimed(comm, output, case.name, "optimize", overwrite=overwrite, resume=resume) as folder,
    ):
        return Search(case, folder, resume, interruption, report, comm).run(iterations)


class Search:
    """It resumes by starting again: the journal answers for each point that it has seen."""

    def __init__(
        self,
        case: Case,
        folder: Folder,
        resume: bool,
        interruption: Interruption,
        report: Callable[[str], object],
        comm: Comm,
    ) -> None:
        check_case(case)
        case = with_choices(case, comm)  # once, so that the objective does not jump
        self._design, self._journal = Design(case), Journal(case, folder, resume, comm)
        self._folder, self._interruption, self._report, self._comm = (
            folder,
            interruption,
            report,
            comm,
        )
        self._simulation: Simulation | None = None  # the last, which lends its mesh
        self._accepted: list[Evaluation] = []
        self._started = self._reported = time.monotonic()

    def run(self, iterations: int) -> Optimum:
        status, message = "completed", ""
        try:
            self._minimise(iterations)
        except StoppedError:
            status, message = (
                "interrupted",
                "Stopped early. To go on, repeat the command with --resume.",
            )
        if not message:
            is_done, message = verdict(
                self._design, self._accepted, self._journal.evaluations, iterations
            )
            status = "completed" if is_done else "failed"
        return self._result(status, message)

    def _minimise(self, iterations: int) -> None:
        from scipy.optimize import minimize  # slow to import

        design = self._design
        self._accept(first := self._evaluated(design.start))
        if not (slope := design.projected_slope(first)):
            return

        def scaled(x: Floats) -> tuple[float, Floats]:
            """Such that the first step, which is minus the gradient, has a sensible length."""
            found, last = self._evaluated(design.values_at(x)), self._accepted[-1]
            if found.objective is None:  # a steep rise makes the line search go back
                rise = np.abs(design.slopes(last)) @ np.abs(x - design.place_of(last.values))
                value, slopes = float(last.objective or 0) + 2 * rise, -4 * design.slopes(last)
            else:
                value, slopes = found.objective, design.slopes(found)
            return value * _FIRST_MOVE / slope, slopes * _FIRST_MOVE / slope

        def after_iteration(x: Floats) -> None:
            last, found = self._accepted[-1], self._evaluated(design.values_at(x))
            assert last.objective is not None
            if found.objective is not None:
                self._accept(found)
                if last.objective - found.objective <= _LEAST_GAIN * abs(last.objective):
                    raise StopIteration

        minimize(
            scaled,
            design.place_of(design.start),
            jac=True,
            method="L-BFGS-B",
            bounds=[(0, 1)] * len(design.start),
            callback=after_iteration,
            options={
                "maxiter": iterations,
                "ftol": 0,
                "gtol": AIM * _FIRST_MOVE,
                "maxls": 8,
                "maxcor": 30,
            },
        )

    def _evaluated(self, values: list[float]) -> Evaluation:
        values = self._comm.bcast(values)
        if found := self._journal.find(values):
            return found
        self._stop_if_asked("setting up", 0.0)
        names = self._design.names
        try:
            with (
                collecting_warnings(is_shown=False) as warnings,
                Simulation(
                    self._design.case_with(values), comm=self._comm, like=self._simulation
                ) as self._simulation,
            ):
                derivatives = differentiated(self._simulation, self._stop_if_asked, only=names)
            for name in (x for x in names if x in derivatives.refused):
                raise InputError(
                    f"design.{name} cannot be differentiated: {derivatives.refused[name]}. Take it "
                    "out of [design], or use rimwave sweep."
                )
            slopes = [derivatives.gradient[x] or 0.0 for x in names]
            found = Evaluation(values, sum(derivatives.parts.values()), slopes, warnings)
        except (InputError, ComputationError) as error:
            if not self._accepted:
                raise
            found = Evaluation(values, None, [], [str(error)])
            self._report(f"no objective at {self._design.text(values)}: {error}")
        return self._journal.add(found)

    def _stop_if_asked(self, direction: str, done: float) -> None:
        if total(self._comm, [self._interruption.requested()])[0]:
            raise StoppedError("stopped")
        if time.monotonic() > self._reported + 60:
            self._reported = time.monotonic()
            self._report(f"     {done:.0%} {direction}")

    def _accept(self, found: Evaluation) -> None:
        self._accepted.append(found)
        self._reported, row = time.monotonic(), self._rows()[-1]
        self._report(
            f"{row['iteration']:>3}  objective {found.objective:<14.8g}slope {row['slope']:<9.2g}"
            + self._design.text(found.values)
        )
        on_root(self._comm, lambda: self._folder.write("iterations.csv", csv_text(self._rows())))

    def _rows(self) -> list[dict[str, Any]]:
        design = self._design
        return [
            {"iteration": k, "objective": x.objective, "slope": design.projected_slope(x)}
            | {f"parameters.{name}": y for name, y in zip(design.names, x.values, strict=True)}
            for k, x in enumerate(self._accepted)
        ]

    def _result(self, status: str, message: str) -> Optimum:
        design, comm, folder = self._design, self._comm, self._folder
        best = self._accepted[-1] if self._accepted else Evaluation(design.start, None, [], [])
        parameters, case = (
            dict(zip(design.names, best.values, strict=True)),
            design.case_with(best.values),
        )
        for warning in dict.fromkeys(best.warnings):
            warn(comm, warning)
        own = {
            "status": status,
            "message": message,
            "converged": status == "completed",
            "objective": best.objective,
            "parameters": parameters,
            "gradient": dict(zip(design.names, best.gradient, strict=False)),
            "at_bounds": design.at_bounds(best),
            "iterations": max(len(self._accepted) - 1, 0),
            "evaluations": len(self._journal.evaluations),
        }
        summary = summary_of(comm, case, self._started, best.warnings, **own)
        self._journal.save()
        on_root(comm, lambda: folder.write("best.toml", toml_text(case)))
        write_summary(comm, folder, summary)
        draw(comm, folder)
        return Optimum(best.objective, parameters, case, self._rows(), summary, folder.path)
