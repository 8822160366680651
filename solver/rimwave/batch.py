"""A run that leaves files, can be stopped at any moment, and can be resumed."""

import time
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

from rimwave.arrays import Floats
from rimwave.case.model import Case
from rimwave.errors import BlowUpError, OutputError, RimwaveError
from rimwave.interruption import Interruption
from rimwave.output.checkpoint import Checkpoints, Stored, read_checkpoint
from rimwave.output.fields import Fields
from rimwave.output.folder import Folder, claimed, reporting_failure
from rimwave.output.gather import Gatherer
from rimwave.output.history import HISTORY, History
from rimwave.output.schedule import Schedule
from rimwave.output.summary import SUMMARY, SUMMARY_FORMAT, library_versions, summary_text
from rimwave.output.tables import read_columns
from rimwave.parallel import Comm, on_root, warn
from rimwave.schemes.scheme import Scheme
from rimwave.simulation import Observer, Simulation


@dataclass(frozen=True)
class Result:
    folder: Path
    summary: dict[str, Any]  # as in summary.json
    simulation: Simulation  # at the last time, for its arrays and functions

    @property
    def history(self) -> dict[str, Floats]:
        """The columns of history.csv."""
        return read_columns(self.folder / HISTORY)


def run(
    case: Case,
    output: str | Path | None = None,
    *,
    overwrite: bool = False,
    resume: bool = False,
    wall_time: float | None = None,
    scheme: type[Scheme] | None = None,
    observers: Iterable[Observer] = (),
    comm: Comm = MPI.COMM_WORLD,
) -> Result:
    """What `rimwave run` does. A failure is raised once the summary has recorded it."""
    interruption = Interruption(wall_time)
    with (
        interruption.listening(),
        claimed(comm, output, case.name, "run", overwrite=overwrite, resume=resume) as folder,
    ):
        return run_in(folder, case, resume, interruption, list(observers), comm, scheme)


def run_in(
    folder: Folder,
    case: Case,
    resume: bool,
    interruption: Interruption,
    observers: list[Observer],
    comm: Comm,
    scheme: type[Scheme] | None = None,
) -> Result:
    started = time.monotonic()
    stored = read_checkpoint(comm, folder, case) if resume else None
    with Simulation(case, scheme=scheme, comm=comm) as simulation:
        recorder = _Recorder(simulation, folder, stored)
        stepping_from = time.monotonic()
        failure = None
        try:
            recorder.step_until_done(interruption, observers)
        except RimwaveError as error:
            failure = error
        seconds = {"setup": stepping_from - started, "stepping": time.monotonic() - stepping_from}
        try:
            recorder.finish(failure)
        except RimwaveError as error:
            failure = failure or error
    try:  # with the solvers freed, as the error's quadrature takes memory too
        summary = _summary(simulation, failure, scheme, seconds, started)
        on_root(comm, lambda: folder.write(SUMMARY, summary_text(summary)))
    except RimwaveError as error:
        failure = failure or error
    if failure:
        raise failure
    return Result(folder.path, summary, simulation)


class _Recorder:
    """Writes a run's files as it steps. A checkpoint comes last, and vouches for what is before."""

    def __init__(self, simulation: Simulation, folder: Folder, stored: Stored | None) -> None:
        self._simulation = simulation
        comm, problem = simulation.comm, simulation.problem
        gatherer = Gatherer(problem.space)
        self._checkpoints = Checkpoints(problem, gatherer, folder)
        if stored:
            simulation.restore(*self._checkpoints.vectors(stored), stored.progress)
            on_root(comm, lambda: _forget_summary(folder))
        else:
            on_root(comm, lambda: folder.start_afresh("run"))
        if late := [t for t in simulation.case.output.fields_at if not 0 <= t <= self._end]:
            warn(comm, f"output.fields_at: {late} lie outside the run, from 0 to {self._end:g}.")

        keep_until = simulation.t if stored else -1.0
        self._history = History(comm, folder, simulation.probe_set, self._row_spacing(), keep_until)
        self._fields = Fields(problem, gatherer, folder, keep_until)
        self._checkpoint_times = Schedule(simulation.case.output.checkpoint_every)
        self._checkpointed_at, self._checkpoint_cost = time.monotonic(), 0.0
        if not stored:
            self._record(before=0.0)
            self._checkpoint()  # from now on the folder knows which problem it holds

    @property
    def _end(self) -> float:
        return self._simulation.case.time.end

    def _row_spacing(self) -> float | None:
        case, step = self._simulation.case, self._simulation.step_size
        if case.output.history_every or case.time.tolerance:
            return case.output.history_every
        return step * max(
            [1, *(n for n in (2, 5, 10, 20, 25) if 20 * n * step <= 1.0001 * self._end)]
        )

    def _record(self, before: float) -> None:
        simulation = self._simulation
        at_an_end = simulation.finished or simulation.t == 0
        self._fields.record(simulation.state, before, at_an_end)
        self._history.record(simulation.state, before, at_an_end)

    def _checkpoint(self) -> None:
        started = time.monotonic()
        self._history.flush(to_disk=True)
        self._checkpoints.write(self._simulation.state, self._simulation.progress)
        self._checkpointed_at = time.monotonic()
        self._checkpoint_cost = self._checkpointed_at - started

    def step_until_done(self, interruption: Interruption, observers: list[Observer]) -> None:
        simulation = self._simulation
        interval = simulation.case.output.checkpoint_seconds
        step_cost = 0.0
        while not simulation.finished:
            started = time.monotonic()
            stop = interruption.requested(time_needed=2 * (step_cost + self._checkpoint_cost))
            overdue = started - self._checkpointed_at >= interval
            # The ranks' clocks and signals differ, so the most urgent wish of any decides.
            urgency = simulation.comm.allreduce(2 if stop else int(overdue), MPI.MAX)
            if urgency == 2:
                return
            before = simulation.t
            simulation.step()
            self._record(before)
            for observer in observers:
                observer(simulation)
            step_cost = time.monotonic() - started
            due = urgency or self._checkpoint_times.passed(before, simulation.t)
            if due and not simulation.finished and simulation.is_sound:
                self._checkpoint()

    def finish(self, failure: RimwaveError | None) -> None:
        simulation, output = self._simulation, self._simulation.case.output
        if isinstance(failure, OutputError):
            return  # rows are missing, and a new checkpoint would hide the gap
        if failure:
            self._history.add_row(simulation.state)
            if output.fields_every or output.fields_at:
                self._fields.write(simulation.state)
        self._checkpoint()


def _forget_summary(folder: Folder) -> None:
    with reporting_failure(folder.path / SUMMARY):
        folder.file(SUMMARY).unlink(missing_ok=True)


def _summary(
    simulation: Simulation,
    failure: RimwaveError | None,
    scheme: type[Scheme] | None,
    seconds: dict[str, float],
    started: float,
) -> dict[str, Any]:
    if failure:
        status = "blow-up" if isinstance(failure, BlowUpError) else "failed"
    else:
        status = "completed" if simulation.finished else "interrupted"
    solver = simulation.scheme.solver.inverse
    return {
        "format": SUMMARY_FORMAT,
        "status": status,
        "message": str(failure) if failure else None,
        "dofs": simulation.dofs,
        "ranks": simulation.comm.size,
        "steps": simulation.steps,
        "step": simulation.step_size,
        "time": simulation.t,
        "error": None if failure else simulation.error,
        "energy": simulation.energy,
        "dissipated": simulation.state.dissipated,
        "work": simulation.state.work,
        "probes": simulation.probes,
        "scheme": scheme.__name__ if scheme else simulation.case.time.scheme,
        "solver": {
            "method": solver.method,
            "solves": solver.solves,
            "iterations": solver.iterations,
            "setups": solver.setups,
        },
        "seconds": simulation.comm.bcast(seconds | {"total": time.monotonic() - started}),
        "case": simulation.case.to_dict(),
        "versions": library_versions(),
    }
