"""Errors and observed orders under refinement in time or in space."""

import math
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path

from mpi4py import MPI

import numpy as np

from rimwave.arrays import Floats
from rimwave.case.model import Case
from rimwave.errors import ComputationError, InputError, suggest
from rimwave.mesh.quality import quality
from rimwave.output.folder import Folder, claimed
from rimwave.output.tables import csv_text, read_columns
from rimwave.parallel import Comm, on_root, total
from rimwave.schemes.scheme import Scheme
from rimwave.simulation import Simulation
from rimwave.system.problem import Problem
from rimwave.system.sampling import sample
from rimwave.system.space import Region

TABLE = "convergence.csv"


@dataclass(frozen=True)
class Level:
    step: float
    size: float
    dofs: int
    error: float | None  # E, or the distance to the level before
    order: float | None
    seconds: float


@dataclass(frozen=True)
class Convergence:
    levels: list[Level]
    folder: Path | None = None

    @property
    def order(self) -> float | None:
        """Between the two finest levels."""
        return self.levels[-1].order

    def expect_order(self, order: float, slack: float = 0.2) -> None:
        if self.order is None or not self.order >= order - slack:
            seen = "undefined" if self.order is None else f"{self.order:.2f}"
            raise ComputationError(
                f"the observed order is {seen}, short of the expected {order:g} (less {slack:g}). "
                "If the errors level off, the other of mesh.size and time.step is too coarse."
            )

    def expect_errors(self, table: str | Path | dict[str, Floats], tolerance: float = 0.05) -> None:
        """Compare with a stored convergence.csv. An error may not differ by over this fraction."""
        stored = table if isinstance(table, dict) else stored_errors(table)
        for level in self.levels:
            same = np.hypot(stored["step"] / level.step - 1, stored["size"] / level.size - 1) < 1e-4
            where = f"step {level.step:g} and size {level.size:g}"
            if not same.any():
                raise InputError(f"the stored table has no row for {where}. Store this study's.")
            then = stored["error"][same][0]
            if level.error is not None and not abs(level.error - then) <= tolerance * then:
                raise ComputationError(
                    f"at {where} the error is {level.error:.4e}, but {then:.4e} is stored. "
                    "If the change is intended, store the new convergence.csv."
                )


def stored_errors(table: str | Path) -> dict[str, Floats]:
    try:
        columns = read_columns(Path(table))
        return {name: columns[name] for name in ("step", "size", "error")}
    except (OSError, ValueError, KeyError) as error:
        raise InputError(
            f"cannot compare with {table} ({error}). Give the convergence.csv of an earlier study."
        ) from None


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
    comm: Comm = MPI.COMM_WORLD,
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
        self._case = case.with_settings({"output": None})  # its times would cut steps
        self._count, self._scheme, self._comm = levels, scheme, comm

    def measure_into(
        self, output: str | Path | None, overwrite: bool, report: Callable[[Level], object]
    ) -> Convergence:
        comm, name = self._comm, self._case.name
        with claimed(comm, output, name, "study", overwrite=overwrite, resume=False) as folder:

            def keep(done: list[Level]) -> None:
                on_root(comm, lambda: _write_table(folder, done))
                report(done[-1])

            levels = self.measure(keep)
            on_root(comm, lambda: _draw(folder))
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
            if self._differences:
                error = _distance(coarser, simulation) if coarser else None
            else:
                error = simulation.error
            earlier = levels[-1].error if levels else None
            order = math.log2(earlier / error) if earlier and error else None
            size = levels[-1].size / (1 if self._in_time else 2) if levels else _size(simulation)
            seconds = self._comm.bcast(time.monotonic() - started)
            levels.append(Level(simulation.step_size, size, simulation.dofs, error, order, seconds))
            after_level(levels)
            coarser = simulation
        return levels


def _size(simulation: Simulation) -> float:
    mesh = simulation.case.mesh
    if mesh.size and mesh.shape and not mesh.divisions:
        return mesh.size / 2**mesh.refine
    return float(f"{quality(simulation.problem.space.domain).mean_edge:.6g}")


def _distance(coarse: Simulation, fine: Simulation) -> float:
    vectors = [coarse.state.u, coarse.state.v]
    if coarse.problem.space.domain is not fine.problem.space.domain:
        vectors = _interpolated(coarse.problem, fine.problem, vectors)
    return fine.problem.norm(fine.state.u - vectors[0], fine.state.v - vectors[1])


def _interpolated(coarse: Problem, fine: Problem, vectors: list[Floats]) -> list[Floats]:
    comm = fine.space.comm

    def carry(source: Region, target: Region, nodal: Floats, result: Floats) -> None:
        points = comm.allgather(target.coordinates)
        weights = sample(source, np.concatenate(points), reach=0.25).weights
        values = total(comm, np.ascontiguousarray(weights @ nodal[source.nodes]))
        result[target.nodes] = np.split(values, np.cumsum(list(map(len, points))))[comm.rank]

    u, w = np.stack([coarse.nodal(vector) for vector in vectors], axis=-1)
    fine_u, fine_w = np.zeros((2, fine.space.whole.size, len(vectors)))
    carry(coarse.space.whole, fine.space.whole, u, fine_u)
    holders = np.zeros(fine.space.whole.size)
    for source, target in zip(coarse.walls, fine.walls, strict=True):
        carry(source, target, w, fine_w)
        holders[target.nodes] = 1
    # A rank can own a node of a wall and hold none of the wall's facets.
    for column in (holders, *fine_w.T):
        fine.space.halo.accumulate(column)
    fine_w /= np.maximum(holders, 1)[:, None]
    return [fine.vector(*pair) for pair in zip(fine_u.T, fine_w.T, strict=True)]


def _write_table(folder: Folder, levels: list[Level]) -> None:
    if len(levels) == 1:  # only now is it certain that the case runs
        folder.start_afresh("study")
    folder.write(TABLE, csv_text([asdict(level) for level in levels]))


def _draw(folder: Folder) -> None:
    from rimwave.output.pictures import plot  # Matplotlib takes a second to import

    plot(folder.path)
