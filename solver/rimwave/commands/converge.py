"""Errors and observed orders under refinement in time or in space."""

import math
import time
from collections.abc import Callable
from pathlib import Path

from rimwave.case.model import Case
from rimwave.commands import draw, summary_of, write_summary
from rimwave.commands.expectations import Convergence, Level
from rimwave.mesh.quality import quality
from rimwave.output.folder import Folder, claimed
from rimwave.output.latex import convergence_table, order_column
from rimwave.output.tables import csv_text
from rimwave.planning import with_choices
from rimwave.schemes.scheme import Scheme
from rimwave.simulation import Simulation, engine_of
from rimwave.support.errors import InputError, collecting_warnings, suggest
from rimwave.support.parallel import WORLD, Comm, on_root
from rimwave.system.norms import paper_norm
from rimwave.system.transfer import interpolated

TABLE = "convergence.csv"


def converge(
    case: Case,
    refine_in: str = "time",
    levels: int = 4,
    *,
    differences: bool = False,
    output: str | Path | None = None,
    overwrite: bool = False,
    scheme: type[Scheme] | None = None,
    report: Callable[[Level], object] = lambda level: None,
    comm: Comm = WORLD,
) -> Convergence:
    """Halve the step or the cell size from the case's own, and measure each level's error.

    Without an exact solution, or with `differences`, the error is the distance to the level
    before. Files are written only if `output` is given.
    """
    study = Study(case, refine_in, levels, differences, scheme, comm)
    if output is None:
        return Convergence(study.measure(lambda done: report(done[-1])))
    return study.measure_into(output, overwrite, report)


class Study:
    def __init__(
        self,
        case: Case,
        refine_in: str,
        levels: int,
        differences: bool,
        scheme: type[Scheme] | None,
        comm: Comm,
    ) -> None:
        if refine_in not in ("time", "space"):
            raise InputError(
                f"--in {refine_in} is unknown. {suggest(refine_in, ['time', 'space'])}"
            )
        self._in_time = refine_in == "time"
        self._differences = differences or case.exact is None
        if not 2 + self._differences <= levels <= 20:
            raise InputError(
                f"--levels must be from {2 + self._differences} to 20: an order takes two errors, "
                "and without [exact] an error takes two levels."
            )
        if self._in_time and case.time.tolerance:
            raise InputError("--in time halves time.step. Give that in place of time.tolerance.")
        # The output's times would cut steps, and all levels must end at one time.
        self._case = with_choices(case, comm).with_settings(
            {"output": None, "time.until_decay": None}
        )
        self._count, self._scheme, self._comm = levels, scheme, comm

    def measure_into(
        self, output: str | Path | None, overwrite: bool, report: Callable[[Level], object]
    ) -> Convergence:
        comm, name = self._comm, self._case.name
        with claimed(comm, output, name, "study", overwrite=overwrite, resume=False) as folder:

            def keep(done: list[Level]) -> None:
                on_root(comm, lambda: _write_tables(folder, done, self._in_time))
                report(done[-1])

            started = time.monotonic()
            with collecting_warnings() as warnings:
                levels = self.measure(keep)
            summary = summary_of(comm, self._case, started, warnings, order=levels[-1].order)
            write_summary(comm, folder, summary)
            draw(comm, folder)
        return Convergence(levels, folder.path)

    def measure(self, after_level: Callable[[list[Level]], object]) -> list[Level]:
        levels: list[Level] = []
        coarser = None
        for index in range(self._count):
            started = time.monotonic()
            case = self._case
            if not self._in_time:
                case = case.with_settings({"mesh.refine": case.mesh.refine + index})
            elif levels:
                case = case.with_settings({"time.step": levels[-1].step / 2})
            with Simulation(case, scheme=self._scheme, comm=self._comm, like=coarser) as simulation:
                simulation.run()
            errors = _errors(simulation, coarser, self._differences)
            columns: dict[str, float | None] = {}
            for name, error in errors.items():
                earlier = levels[-1].row[name] if levels else None
                columns[name] = error
                columns[order_column(name)] = (
                    math.log2(earlier / error) if earlier and error else None
                )
            error, order = columns.pop("error"), columns.pop("order")
            size = levels[-1].size / (1 if self._in_time else 2) if levels else _size(simulation)
            seconds = self._comm.bcast(time.monotonic() - started)
            step = min(simulation.step_size, case.time.duration)  # a longer one is cut to the run
            levels.append(Level(step, size, simulation.dofs, error, order, seconds, columns))
            after_level(levels)
            coarser = simulation
        return levels


def _size(simulation: Simulation) -> float:
    mesh = simulation.case.mesh
    if mesh.size and mesh.shape and not mesh.divisions:
        return mesh.size / 2**mesh.refine
    return float(f"{quality(engine_of(simulation).problem.space.domain).mean_edge:.6g}")


def _errors(
    fine: Simulation, coarse: Simulation | None, differences: bool
) -> dict[str, float | None]:
    """E, and then each norm. The first level has no differences."""
    norms = _distance(coarse or fine, fine) if differences else fine.errors or {}
    found: dict[str, float | None] = {"error": paper_norm(norms), **norms}
    return dict.fromkeys(found) if differences and not coarse else found


def _distance(coarse: Simulation, fine: Simulation) -> dict[str, float]:
    vectors = [coarse.state.u, coarse.state.v]
    if engine_of(coarse).problem.space.domain is not engine_of(fine).problem.space.domain:
        vectors = interpolated(engine_of(coarse).problem, engine_of(fine).problem, vectors)
    return engine_of(fine).problem.norms(fine.state.u - vectors[0], fine.state.v - vectors[1])


def _write_tables(folder: Folder, levels: list[Level], in_time: bool) -> None:
    if len(levels) == 1:  # only now is it certain that the case runs
        folder.start_afresh("study")
    rows = [level.row for level in levels]
    folder.write(TABLE, csv_text(rows))
    folder.write("convergence.tex", convergence_table(rows, in_time))
