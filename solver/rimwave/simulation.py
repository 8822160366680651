"""The one time loop."""

import math
from collections.abc import Callable, Iterable
from types import TracebackType
from typing import Any, Self

from mpi4py import MPI

import numpy as np

from rimwave.arrays import Floats
from rimwave.case.model import Case
from rimwave.case.signals import signal_edges
from rimwave.errors import ComputationError, InputError, NotFiniteError, RimwaveError
from rimwave.linear.settings import SolverSettings
from rimwave.linear.solver import LinearSolver
from rimwave.mesh.build import build_domain
from rimwave.output.probes import Probes
from rimwave.output.schedule import Schedule
from rimwave.parallel import Comm, end_all_ranks_on_uncaught_exception, refuse_foreign_launcher
from rimwave.schemes import scheme_for
from rimwave.schemes.control import AdaptiveSteps, FixedSteps, StepControl
from rimwave.schemes.growth import GrowthWatch
from rimwave.schemes.scheme import Scheme
from rimwave.schemes.state import Progress, State
from rimwave.system.problem import Problem

type Observer = Callable[[Simulation], object]


class Simulation:
    """A case, assembled and ready to step. It writes no files; `rimwave.run` does.

    Under MPI every rank makes the same calls and reads the same attributes, in the same order.
    """

    def __init__(
        self,
        case: Case,
        *,
        scheme: type[Scheme] | None = None,
        comm: Comm = MPI.COMM_WORLD,
        like: "Simulation | None" = None,
    ) -> None:
        """`scheme` replaces the case's own. `like` lends its mesh, if the two have the same."""
        refuse_foreign_launcher()
        if comm.size == MPI.COMM_WORLD.size > 1:
            end_all_ranks_on_uncaught_exception()
        self.case = case
        self.comm = comm
        self.steps = 0
        same_mesh = like and like.case.to_dict()["mesh"] == case.to_dict()["mesh"]
        domain = like.problem.space.domain if like and same_mesh else build_domain(case, comm)
        self.problem: Problem = Problem(case, domain)
        self.system = self.problem.system
        self.probe_set = Probes(self.problem, case.probes)
        u, v = self.problem.initial_values()
        self.system.check_data(u, 0.0, later=(case.time.end * (np.arange(8) + 0.5) / 8).tolist())

        output = case.output
        self._stops = [Schedule(output.fields_every, output.fields_at)]
        if case.time.tolerance:
            self._stops += [Schedule(output.history_every), Schedule(output.checkpoint_every)]
            self._stops.append(Schedule(at=signal_edges(case)))
        self._solvers: list[LinearSolver] = []
        kind = scheme or scheme_for(case.time)
        settings = SolverSettings.of(case, domain.dimension, kind.solves_per_step)
        self._mass_solver = self._new_solver(settings.for_mass_matrix())
        try:
            self.scheme = kind(self.system, self._new_solver(settings))
            self._limit = self.scheme.stability_limit(case.time.end)
            self._control = self._step_control(settings)
        except RimwaveError:
            self.close()
            raise
        self._start_from(0.0, u, v)

    def _start_from(self, t: float, u: Floats, v: Floats, *budget: float) -> None:
        self.state = self._last_good = State(self.system, self._mass_solver, t, u, *budget, v=v)
        self._last_good_steps = self.steps
        self._watch = GrowthWatch(self.system, self.state)

    @property
    def progress(self) -> Progress:
        state, control = self.state, self._control
        return Progress(
            state.t, self.steps, state.work, state.dissipated, control.step, control.scale
        )

    def restore(self, u: Floats, v: Floats, progress: Progress) -> None:
        self.steps = progress.steps
        self._control.scale = progress.scale
        if progress.step <= self._limit:  # a later end can bring a stronger damping
            self._control.step = progress.step
        self._start_from(progress.t, u, v, progress.work, progress.dissipated)

    @property
    def is_sound(self) -> bool:
        """False while the solution runs away faster than the steps can follow."""
        return self.state is self._last_good

    def _new_solver(self, settings: SolverSettings) -> LinearSolver:
        self._solvers.append(LinearSolver(self.system, settings))
        return self._solvers[-1]

    def _step_control(self, settings: SolverSettings) -> StepControl:
        interval, limit, kind = self.case.time, self._limit, type(self.scheme)
        if interval.tolerance:
            schemes = kind(self.system, self._new_solver(settings)), self.scheme
            smoother = self._new_solver(settings.for_error_estimates())
            return AdaptiveSteps(schemes, smoother, interval.tolerance, interval.end, 0.9 * limit)
        if interval.step and min(interval.step, interval.end) > limit:
            raise InputError(
                f"time.step = {interval.step:g} exceeds the stability limit of {interval.scheme}, "
                f"which is {limit:.4g} on this mesh. Use a smaller step, leave it out to get a "
                "stable one, or use an implicit scheme such as revised-imex."
            )
        if not interval.step and math.isinf(limit):
            raise InputError(f"time.step is missing, and {kind.__name__} has no limit. Add it.")
        # Two digits, so that the estimate comes out the same on any number of ranks.
        return FixedSteps(self.scheme, interval.step or float(f"{0.9 * limit:.1e}"), interval.end)

    def step(self) -> None:
        """Take one step. After a failure the state is the last good one."""
        if self.finished:
            raise InputError(f"the simulation has reached time.end = {self.t:g}. Set a later end.")
        end = self.case.time.end
        stop = min(schedule.after(self.t) for schedule in self._stops)
        failure: ComputationError = NotFiniteError("the solution is not finite")
        state = self.state
        try:
            with np.errstate(all="ignore"):
                state = self._control.advance(self.state, stop if stop < end * (1 - 1e-11) else end)
            if self._watch.see(state):
                self.state, self.steps = state, self.steps + 1
                if self._watch.resolved:
                    self._last_good, self._last_good_steps = state, self.steps
                return
        except ComputationError as error:
            failure = error
        explained = self._explain(failure, state)
        self.state, self.steps = self._last_good, self._last_good_steps
        raise explained from None

    def run(self, observers: Iterable[Observer] = ()) -> Self:
        """Step to the end, calling each observer with the simulation after every step."""
        observers = list(observers)
        while not self.finished:
            self.step()
            for observer in observers:
                observer(self)
        return self

    def _explain(self, failure: ComputationError, latest: State) -> ComputationError:
        if self._watch.running_away:
            return self._watch.blow_up(self._last_good)
        if not isinstance(failure, NotFiniteError):
            return failure
        soon = [self.t + self.step_size * fraction for fraction in (0.5, 1)]
        try:
            for state in (self.state, latest):
                if self.comm.allreduce(bool(np.isfinite(state.u).all()), MPI.LAND):
                    self.system.check_data(state.u, state.t, later=soon)
        except InputError as error:
            return ComputationError(str(error))
        return self._watch.blow_up(self._last_good)

    @property
    def t(self) -> float:
        return self.state.t

    @property
    def finished(self) -> bool:
        return self.t >= self.case.time.end

    @property
    def step_size(self) -> float:
        """The case's step, or the one that rimwave has chosen."""
        return self._control.step

    @property
    def dofs(self) -> int:
        return self.system.layout.global_size

    @property
    def energy(self) -> float:
        return self.state.energy

    @property
    def error(self) -> float | None:
        """The paper's E, if the case has an exact solution."""
        return self.problem.error(self.t, self.state.u, self.state.v)

    @property
    def probes(self) -> dict[str, dict[str, float]]:
        return self.probe_set.values(self.state.u, self.state.v)

    @property
    def points(self) -> Floats:
        """The coordinates of this rank's own nodes, to go with `array`."""
        return self.problem.space.whole.coordinates[: self.problem.space.owned]

    def array(self, name: str = "u") -> Floats:
        """u, v, w or w_t at this rank's own nodes. Off the acoustic walls w and w_t are 0."""
        return self._nodal(name)[: self.problem.space.owned].copy()

    def function(self, name: str = "u") -> Any:
        """The same as a DOLFINx function."""
        return self.problem.function(name, self._nodal(name))

    def _nodal(self, name: str) -> Floats:
        if name not in ("u", "v", "w", "w_t"):
            raise InputError(f"there is no field {name!r}. Choose from: u, v, w, w_t.")
        vector = self.state.u if name in ("u", "w") else self.state.v
        return self.problem.nodal(vector)[name.startswith("w")]

    def close(self) -> None:
        """Free the PETSc solvers, on all ranks together. The results stay readable."""
        if hasattr(self, "state"):
            _ = self.state.v
        for solver in self._solvers:
            solver.close()
        self._solvers = []

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, _: TracebackType | None
    ) -> None:
        # Any other exception may be on this rank alone, and closing would wait for the others.
        if error is None or isinstance(error, RimwaveError):
            self.close()
