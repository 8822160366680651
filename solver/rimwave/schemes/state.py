"""The solution at one time."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from copy import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rimwave.solvers.linear import LinearSolver
from rimwave.solvers.predictor import SolutionPredictor
from rimwave.support.arrays import Floats
from rimwave.system.budget import Sample, budget
from rimwave.system.system import System


class Step(NamedTuple):
    tau: float
    end: float  # the time that it reaches, which may differ from t + τ by rounding


class State:
    """t, u and v, and what follows from them. Each is worked out when it is first asked for.

    A scheme may give the momentum M v in place of v. Then only those who ask for v pay for the
    solve. All attributes but `t`, `u`, `work` and `dissipated` are collective.
    """

    def __init__(
        self,
        system: System,
        mass_solver: LinearSolver,
        t: float,
        u: Floats,
        work: float = 0.0,
        dissipated: float = 0.0,
        **known: Floats | None,
    ) -> None:
        self.t = t
        self.u = u
        self.work = work  # done by F and by moving Dirichlet values, since the start
        self.dissipated = dissipated  # by B, since the start
        self.numerical_loss = 0.0  # by a scheme that damps on purpose
        self._system = system
        self._mass_solver = mass_solver
        self._predictors: Sequence[SolutionPredictor] = ()
        self._trail: tuple[Step, ...] | None = None
        self._v_guess: Callable[[], Floats] = lambda: np.zeros_like(u)
        vars(self).update({name: value for name, value in known.items() if value is not None})

    @cached_property
    def v(self) -> Floats:
        return self._solve_for_v(1e-12)

    @cached_property
    def rough_v(self) -> Floats:
        """v to some seven digits, at under half the cost."""
        tolerance = self._mass_solver.tolerance or 1e-7
        return self.v if "v" in vars(self) else self._solve_for_v(min(tolerance, 1e-7))

    @cached_property
    def momentum(self) -> Floats:
        """M v."""
        return self._system.mass @ self.v

    @cached_property
    def elastic(self) -> Floats:
        """K u."""
        return self._system.stiffness_at(self.t) @ self.u

    @cached_property
    def load(self) -> Floats:
        """F(t, u)."""
        return self._system.load(self.t, self.u)

    @cached_property
    def force(self) -> Floats:
        """F(t, u) − K u."""
        return self.load - self.elastic

    @cached_property
    def energy(self) -> float:
        """½ vᵀM v + ½ uᵀK u, over the terms that store energy."""
        system, stiffness = self._system, self._system.physical_stiffness_at(self.t)
        v = system.physical(self.rough_v)
        is_whole = stiffness.terms == system.stiffness_at(self.t).terms
        elastic = self.elastic if is_whole else stiffness @ self.u
        product = system.mass @ v
        defect = self.momentum - product  # with it, the error of v enters only squared
        defect[system.fixed] = 0
        return system.dot(v, product / 2 + defect) + system.dot(self.u, elastic) / 2

    def advanced(
        self,
        tau: float,
        u: Floats,
        *,
        v: Floats | None = None,
        momentum: Floats | None = None,
        elastic: Floats | None = None,
        load: Floats | None = None,
        force: Floats | None = None,
        budget: tuple[float, float] | None = None,
        v_guess: Callable[[], Floats] | None = None,
    ) -> State:
        """The state at t + tau. Give `v` or `momentum`; the rest only saves work.

        `budget` is the step's work and dissipation. The midpoint rule stands in for it.
        """
        if v is None and momentum is None:
            raise TypeError("a state needs v or momentum")
        known = {"v": v, "momentum": momentum, "elastic": elastic, "load": load, "force": force}
        state = State(self._system, self._mass_solver, self.t + tau, u, 0.0, 0.0, **known)
        old_u = self.u
        state._v_guess = v_guess or (lambda: (u - old_u) / tau)
        work, dissipated = budget or self._midpoint_budget(tau, state)
        state.work, state.dissipated = self.work + work, self.dissipated + dissipated
        state.numerical_loss = self.numerical_loss
        return state

    def _midpoint_budget(self, tau: float, end: State) -> tuple[float, float]:
        system, middle = self._system, self.t + tau / 2
        u, v = (self.u + end.u) / 2, (end.u - self.u) / tau
        midpoint = Sample(
            tau,
            middle,
            v,
            [(1, system.whole_load(middle, u, v))],
            lambda: u,
            lambda: system.mass @ (end.v - self.v) / tau + system.stiffness_at(middle) @ u,
        )
        return budget(system, [midpoint], self.t)

    def _solve_for_v(self, tolerance: float) -> Floats:
        system = self._system
        guess = np.array(self._v_guess(), float)  # a copy, as it may be a vector that is kept
        guess[system.fixed] = system.prescribed(self.t, 1)
        return self._mass_solver.improve(system.mass, self.momentum, guess, tolerance)


def acceleration_from(state: State, force: Floats) -> Floats:
    """M⁻¹ force, with the Dirichlet values' own acceleration."""
    system, guess = state._system, np.zeros(len(force))  # noqa: SLF001
    guess[system.fixed] = system.prescribed(state.t, 2)
    return state._mass_solver.improve(system.mass, force, guess, 1e-12)  # noqa: SLF001


# First guesses change no result beyond the solver's tolerance. They are no attribute of a state, as
# each of those is a promise to users.


def predictors_of(state: State, count: int | None = None) -> Sequence[SolutionPredictor]:
    """Those that the last step left, or so many new ones."""
    return state._predictors or [SolutionPredictor()] * (count or 0)  # noqa: SLF001


def with_predictors(state: State, predictors: Sequence[SolutionPredictor]) -> State:
    result = copy(state)
    result._predictors = predictors  # noqa: SLF001
    return result


# An adjoint must retrace the steps that led to a state, and none that were rejected.


def start_trail(state: State) -> tuple[Step, ...]:
    """Returns the steps since the last call."""
    trail, state._trail = state._trail, ()  # noqa: SLF001
    return trail or ()


def extend_trail(before: State, after: State, tau: float) -> None:
    if before._trail is not None:  # noqa: SLF001
        after._trail = (*before._trail, Step(tau, after.t))  # noqa: SLF001


def bare(state: State, *names: str) -> State:
    """A copy with u and these of its vectors, and nothing else that takes memory."""
    known = {name: getattr(state, name) for name in names}
    return State(state._system, state._mass_solver, state.t, state.u, 0.0, 0.0, **known)  # noqa: SLF001
