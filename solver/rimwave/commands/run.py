"""A run that leaves files, can be stopped at any moment, and can be resumed."""

import time
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rimwave.case.model import Case, open_keys
from rimwave.commands.shown import Shown
from rimwave.decay.resolution import Resolution
from rimwave.decay.theory import theory_of
from rimwave.decay.verdict import decay_summary, has_decayed
from rimwave.engine import Engine
from rimwave.mesh.build import gmsh_alone
from rimwave.output.checkpoint import read_checkpoint, stored_case
from rimwave.output.folder import Folder, claimed
from rimwave.output.history import HISTORY
from rimwave.output.recorder import Recorder
from rimwave.output.summary import SUMMARY, SUMMARY_FORMAT, library_versions, summary_text
from rimwave.output.tables import read_columns
from rimwave.planning import choices_for, choices_in
from rimwave.schemes.scheme import Scheme
from rimwave.simulation import Observer, Simulation, engine_of
from rimwave.support.arrays import Floats
from rimwave.support.errors import BlowUpError, RimwaveError, collecting_warnings
from rimwave.support.interruption import Interruption
from rimwave.support.parallel import WORLD, Comm, on_root, total, warn
from rimwave.system.norms import paper_norm


@dataclass(frozen=True)
class Result(Shown):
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
    comm: Comm = WORLD,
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
    earlier = on_root(comm, lambda: stored_case(folder.path)) if resume and open_keys(case) else {}
    choices = choices_in(earlier, case) if earlier else choices_for(case, comm)
    case = case.with_settings(choices) if choices else case
    stored = read_checkpoint(comm, folder, case) if resume else None
    with (
        collecting_warnings() as warnings,
        gmsh_alone(bool(stored and not stored.refined_in_parallel)),
        Simulation(case, scheme=scheme, comm=comm) as simulation,
    ):
        engine = engine_of(simulation)
        recorder = Recorder(engine.problem, engine.probes, engine.stepper, folder, stored)
        stepping_from = time.monotonic()
        failure = None
        try:
            _step_until_stopped(simulation, recorder, interruption, observers)
        except RimwaveError as error:
            failure = error
        if case.time.until_decay and simulation.t >= case.time.end:
            _warn_of_ringing(simulation)
        seconds = {"setup": stepping_from - started, "stepping": time.monotonic() - stepping_from}
        try:
            recorder.finish(failure)
        except RimwaveError as error:
            failure = failure or error
    try:  # with the solvers freed, as the error's quadrature takes memory too
        summary = _summary(simulation, failure, scheme, seconds, started)
        summary["chosen"] = choices
        summary["decay"] = None if failure else _decay(folder, engine)
        summary["warnings"] = comm.bcast(list(dict.fromkeys(warnings)))
        on_root(comm, lambda: folder.write(SUMMARY, summary_text(summary)))
    except RimwaveError as error:
        failure = failure or error
    if failure:
        raise failure
    return Result(folder.path, summary, simulation)


def _step_until_stopped(
    simulation: Simulation,
    recorder: Recorder,
    interruption: Interruption,
    observers: list[Observer],
) -> None:
    step_cost = 0.0
    while not simulation.finished:
        started, before = time.monotonic(), simulation.t
        stop = interruption.requested(time_needed=2 * (step_cost + recorder.checkpoint_cost))
        # The ranks' clocks and signals differ, so the wish of any one decides.
        stop, overdue = total(simulation.comm, [stop, recorder.checkpoint_is_overdue]) > 0
        if stop and not engine_of(simulation).stepper.is_aside:
            return
        simulation.step()
        recorder.record(before)
        for observer in observers:
            observer(simulation)
        step_cost = time.monotonic() - started
        recorder.checkpoint_if_due(before, overdue)


def _warn_of_ringing(simulation: Simulation) -> None:
    fall = engine_of(simulation).stepper.audit.decibels_below_peak(simulation.state)
    if fall < (simulation.case.time.until_decay or 0):
        warn(
            simulation.comm,
            f"By time.end the energy has fallen by only {fall:.0f} dB, less than time.until_decay. "
            "Resume the run with a later time.end.",
        )


def _decay(folder: Folder, engine: Engine) -> dict[str, Any] | None:
    problem, comm = engine.problem, engine.problem.space.comm

    def read() -> dict[str, Floats]:
        with suppress(OSError, ValueError, KeyError):  # a damaged table must not cost the summary
            return read_columns(folder.path / HISTORY)
        return {}

    history = read() if comm.rank == 0 else {}
    if not comm.bcast(has_decayed(history)):
        return None
    theory, resolution = theory_of(problem), Resolution.of(problem, engine.stepper)
    return on_root(comm, lambda: decay_summary(history, theory, resolution))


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
    errors = None if failure else simulation.errors
    solver = simulation.scheme.solver.preconditioner
    return {
        "format": SUMMARY_FORMAT,
        "status": status,
        "message": str(failure) if failure else None,
        "dofs": simulation.dofs,
        "ranks": simulation.comm.size,
        "steps": simulation.steps,
        "step": simulation.step_size,
        "time": simulation.t,
        "error": paper_norm(errors) if errors else None,
        "errors": errors,
        "energy": simulation.energy,
        "dissipated": simulation.state.dissipated,
        "work": simulation.state.work,
        "numerical_loss": simulation.state.numerical_loss,
        "imbalance": engine_of(simulation).stepper.audit.imbalance,
        "probes": simulation.probes,
        "walls": engine_of(simulation).problem.places.wall_reports,
        "attenuation": engine_of(simulation).problem.places.attenuation_reports,
        "scheme": scheme.__name__ if scheme else simulation.case.time.scheme,
        "order": simulation.scheme.order_at(simulation.step_size),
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
