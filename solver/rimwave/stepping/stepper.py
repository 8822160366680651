"""Takes a scheme's steps, holds the last good state, and explains a failure."""

import math
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from rimwave.case.tables import Time
from rimwave.schemes.scheme import ExplicitScheme, Memory, Scheme, is_built_in
from rimwave.schemes.state import State
from rimwave.solvers.linear import LinearSolver
from rimwave.solvers.petsc import collect_garbage
from rimwave.solvers.settings import SolverSettings
from rimwave.stepping.audit import STEPS_BETWEEN_AUDITS, Audit, Ledger
from rimwave.stepping.control import FixedSteps, StableSteps, StepControl
from rimwave.stepping.growth import GrowthWatch
from rimwave.stepping.poles import PoleError, Poles, jump_in_sources
from rimwave.stepping.source_rate import SourceRate, is_explicit_in_velocity
from rimwave.stepping.tolerance import AdaptiveSteps
from rimwave.support.arrays import Floats
from rimwave.support.errors import ComputationError, InputError, NotFiniteError, RimwaveError
from rimwave.support.parallel import warn
from rimwave.system.system import System

_STEPS_BETWEEN_CHECKS = 16
_STEPS_BETWEEN_LISTENING = 25  # as between the rows of the history, which need the energy too


@dataclass(frozen=True)
class Progress:
    """All that a stepper needs, besides u and v, to go on where it was."""

    t: float
    steps: int
    work: float
    dissipated: float
    step: float
    scale: float
    numerical_loss: float = 0.0


class Stepper:
    def __init__(
        self,
        system: System,
        kind: type[Scheme],
        time: Time,
        settings: SolverSettings,
        u: Floats,
        v: Floats,
    ) -> None:
        self.steps = 0
        self._system, self._time = system, time
        self._solvers: list[LinearSolver] = []
        self._source_rate: SourceRate | None = None
        self._mass_solver = self._new_solver(settings.for_mass_matrix())
        self._is_own_scheme = is_built_in(kind)
        self._start_from(State(system, self._mass_solver, time.first, u, v=v))
        self._listen()
        try:
            solver = self._new_solver(settings)
            if settings.petsc:
                solver.preconditioner.try_options()
            self.scheme = kind(system, solver)
            self.limit = self.scheme.stability_limit(time.end)
            self._control = self._step_control(settings)
        except RimwaveError:
            self.close()
            raise

    def _new_solver(self, settings: SolverSettings) -> LinearSolver:
        spectrum = self._solvers[0].spectrum if self._solvers else None
        self._solvers.append(LinearSolver(self._system, settings, spectrum))
        return self._solvers[-1]

    def _start_from(self, state: State, ledger: Ledger | None = None) -> None:
        self.state = self._last_good = state
        ledger = ledger or Ledger(
            state.energy + state.dissipated + state.numerical_loss - state.work
        )
        self.audit = Audit(self._system, ledger, may_stop=self._is_own_scheme)
        self._last_good_steps = self.steps
        self.rung_out = 0.0  # the share of time.until_decay by which the energy has fallen
        self._watch = GrowthWatch(self._system, state)

    def _step_control(self, settings: SolverSettings) -> StepControl:
        time, limit, kind = self._time, self.limit, type(self.scheme)
        ceiling = time.max_step or math.inf
        if time.tolerance:
            self._mass_solver.aim_at(min(max(1e-4 * time.tolerance, 1e-13), 1e-8))
            schemes = kind(self._system, self._new_solver(settings)), self.scheme
            smoother = self._new_solver(settings.for_error_estimates())
            return AdaptiveSteps(schemes, smoother, time, min(0.9 * limit, ceiling), self.state)
        if time.step:
            if kind.explicit_in_source and self._system.load_depends_on_solution:
                self._source_rate = SourceRate(self._system, is_explicit_in_velocity(self.scheme))
            return FixedSteps(self.scheme, self._stable_part(time.step), time.duration, limit)
        if math.isinf(limit):
            raise InputError(f"time.step is missing, and {kind.__name__} has no limit. Add it.")
        return StableSteps(self.scheme, limit, ceiling, time.duration, self.state)

    def _stable_part(self, step: float) -> float:
        """A case's step, or an equal part of it where only walls or a viscosity ask for less."""
        scheme, limit, taken = self.scheme, self.limit, min(step, self._time.duration)
        if taken <= limit:
            return step
        excess = (
            f"time.step = {step:g} exceeds the stability limit of {type(scheme).__name__}, which "
            f"is {limit:.4g} on this mesh."
        )
        if not (isinstance(scheme, ExplicitScheme) and taken <= scheme.limit_by_stiffness):
            raise InputError(
                f"{excess} Use a smaller step, leave it out to get a stable one, or use an "
                "implicit scheme such as revised-imex."
            )
        parts = math.ceil(step / limit)
        warn(
            self._system.comm, f"{excess} Each step is taken as {parts}. Leave it out to get fewer."
        )
        return step / parts

    def _check_step_against_source(self) -> None:
        """A bounded source keeps an unstable run from overflowing, so nothing else shows it."""
        step = min(self.step_size, self._time.duration)
        if self._source_rate is None or self.steps % _STEPS_BETWEEN_CHECKS:
            return
        room = 2 * math.sqrt(max(step**-2 - self.limit**-2, 0))
        if (rate := self._source_rate.frequency(self.state, harmless=room)) > room:
            self._source_rate = None
            warn(
                self._system.comm,
                f"time.step = {step:g} may be unstable from t = {self.state.t:.6g}: the scheme is "
                f"explicit in the source, and ∂f/∂u reaches {rate**2:.3g} for each unit of mass. "
                f"Use a step below {1 / math.hypot(1 / self.limit, rate):.2g}, time.tolerance, or "
                "crank-nicolson.",
            )

    @property
    def step_size(self) -> float:
        return self._control.step

    @property
    def finished(self) -> bool:
        return self.state.t >= self._time.end or self.rung_out >= 1

    @property
    def is_sound(self) -> bool:
        """False while the solution runs away faster than the steps can follow."""
        return self.state is self._last_good

    @property
    def is_aside(self) -> bool:
        """Whether the next step starts from an earlier state, as a restart could not."""
        return self.state is self._control.aside

    @property
    def progress(self) -> Progress:
        state, control = self.state, self._control
        budget = state.work, state.dissipated
        return Progress(
            state.t, self.steps, *budget, control.step, control.scale, state.numerical_loss
        )

    def restore(
        self, u: Floats, v: Floats, progress: Progress, memory: Memory | None, ledger: Ledger | None
    ) -> None:
        self.steps = progress.steps
        self._control.resume(progress.step, progress.scale, progress.steps)
        budget = progress.work, progress.dissipated
        state = State(self._system, self._mass_solver, progress.t, u, *budget, v=v)
        state.numerical_loss = progress.numerical_loss
        self._start_from(self.scheme.recall(state, memory) if memory else state, ledger)
        self._listen()

    def _listen(self) -> None:
        """For time.until_decay."""
        if self._time.until_decay and self.steps % _STEPS_BETWEEN_LISTENING == 0:
            self.rung_out = self.audit.decibels_below_peak(self.state) / self._time.until_decay

    def step(self, stop: float) -> None:
        """One step, which does not pass `stop`. After a failure the state is the last good one."""
        if not self._solvers:
            raise InputError("the simulation is closed. Take steps inside its `with` block.")
        end = self._time.end
        nearly_end = end - 1e-11 * max(abs(end), self._time.duration)
        failure: ComputationError = NotFiniteError("the solution is not finite")
        state = self.state
        self._check_step_against_source()
        try:
            with np.errstate(all="ignore"):
                state = self._control.advance(self.state, stop if stop < nearly_end else end)
            is_good = self._watch.see(state)
        except ComputationError as error:
            failure, is_good = error, False
        if not is_good:
            explained = self._explain(failure, state)
            self.state, self.steps = self._last_good, self._last_good_steps
            raise explained from None
        self.state, self.steps = state, self.steps + 1
        self.audit.note(state)
        if self._watch.resolved:
            self._last_good, self._last_good_steps = state, self.steps
            self._listen()
            if self.finished or self.steps % STEPS_BETWEEN_AUDITS == 0:
                self.audit.check(state, self.finished)

    def _explain(self, failure: ComputationError, latest: State) -> ComputationError:
        if isinstance(failure, PoleError):
            return failure
        if pole := Poles(self._system).close_to(self.state):
            return pole
        if self._watch.running_away:
            return self._watch.blow_up(self._last_good)
        if not isinstance(failure, NotFiniteError):
            jump = jump_in_sources(self._system, self.state)
            return ComputationError(f"at t = {self.state.t:.6g}, {jump}") if jump else failure
        soon = [self.state.t + self.step_size * fraction for fraction in (0.5, 1)]
        try:
            for state in (self.state, latest):
                if self._system.comm.allreduce(bool(np.isfinite(state.u).all()), MPI.LAND):
                    self._system.check_data(state.u, state.t, later=soon)
        except InputError as error:
            return ComputationError(str(error))
        return self._watch.blow_up(self._last_good)

    def close(self) -> None:
        _ = self.state.v  # now, as it may take a solve
        while self._solvers:
            self._solvers.pop().close()
        collect_garbage(self._system.comm)
