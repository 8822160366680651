"""Step control: which steps a scheme takes."""

import math
from typing import Protocol

import numpy as np

from rimwave.linear.anderson import NoConvergenceError
from rimwave.linear.solver import LinearSolver
from rimwave.schemes.scheme import Scheme
from rimwave.schemes.state import State
from rimwave.support.arrays import Floats
from rimwave.support.errors import ComputationError, NotFiniteError

SLIVER = 1e-7  # times closer than this many steps count as one


class StepControl(Protocol):
    step: float
    scale: float  # the size of the solution, to which a tolerance refers

    def advance(self, state: State, stop: float) -> State:
        """One step, which ends at `stop` exactly if it gets that far."""
        ...


def _step_to(scheme: Scheme, state: State, t: float, usual: float) -> State:
    # Given the same τ to the last bit, the solver sees that the matrix has not changed.
    tau = t - state.t
    exact_enough = abs(tau - usual) < SLIVER * usual and state.t + usual <= t
    result = scheme.step(state, usual if exact_enough else tau)
    result.t = t
    return result


class FixedSteps:
    """Steps to the multiples of τ. A stop between two of them cuts that one step in two."""

    def __init__(self, scheme: Scheme, step: float, end: float) -> None:
        self.step = step
        self.scale = 0.0
        self._scheme = scheme
        scheme.prepare(min(step, end))

    def advance(self, state: State, stop: float) -> State:
        t = (math.floor(state.t / self.step + 2 * SLIVER) + 1) * self.step
        return _step_to(
            self._scheme, state, stop if t > stop - SLIVER * self.step else t, self.step
        )


class StepUnderflowError(ComputationError):
    """No step is small enough to meet the tolerance."""


class AdaptiveSteps:
    """Compares each step with two of half its length, and keeps those two.

    A step may commit its share, τ / end, of the tolerance, so that the sum follows the tolerance.
    """

    def __init__(
        self,
        schemes: tuple[Scheme, Scheme],
        smoother: LinearSolver,
        tolerance: float,
        end: float,
        limit: float,
    ) -> None:
        self._whole, self._halves = schemes  # each keeps a solver that suits its own step
        self._smoother = smoother
        self._tolerance = tolerance
        self._end = end
        self._longest = min(end / 2, limit)
        self.step = min(end / 4, limit)
        self.scale = 0.0

    def advance(self, state: State, stop: float) -> State:
        while self.step > 1e-10 * self._end:
            count = math.ceil((stop - state.t) / self.step - SLIVER)  # equal steps up to the stop
            t = stop if count <= 1 else state.t + (stop - state.t) / count
            tau = t - state.t
            try:
                result, excess = self._attempt(state, t)
            except (NoConvergenceError, NotFiniteError):
                result, excess = state, math.inf
            factor = min(max((excess / 0.5 + 1e-30) ** (-1 / self._whole.order), 0.2), 3)
            if excess <= 1:
                self.step = min(max(tau * factor, self.step * min(factor, 1)), self._longest)
                return result
            self.step = tau * factor
        raise StepUnderflowError(
            f"at t = {state.t:.6g} no step is small enough for time.tolerance. "
            "Loosen it, or look for data that are singular there."
        )

    def _attempt(self, state: State, t: float) -> tuple[State, float]:
        """The state at t, and its error over the error that is allowed."""
        tau = t - state.t
        coarse = _step_to(self._whole, state, t, tau)
        fine = _step_to(self._halves, self._halves.step(state, tau / 2), t, tau / 2)
        size = self._norm(fine.u, fine.v)
        # Waves far too fast for the step are noise of the mesh, and must not hold the step back.
        system = self._whole.system
        low_pass = system.mass + tau**2 / 50 * system.stiffness
        du, dv = (
            self._smoother.improve(low_pass, system.mass @ difference, 0 * difference, 1e-2)
            for difference in (fine.u - coarse.u, fine.v - coarse.v)
        )
        difference = self._norm(du, dv)
        if not np.isfinite(size + difference):
            return fine, math.inf
        if difference < size:  # even a step that fails tells how large things get
            self.scale = max(self.scale, size - difference)
        # The floor lets a step cross a jump in the data.
        allowed = self._tolerance * max(self.scale, size) * max(tau / self._end, 1e-4)
        return fine, difference / (2**self._whole.order - 1) / allowed if allowed else 0.0

    def _norm(self, u: Floats, v: Floats) -> float:
        """The energy norm, with a term that sees a constant u."""
        system = self._whole.system
        potential = system.dot(u, (system.stiffness + self._end**-2 * system.mass) @ u)
        return math.sqrt(abs(potential) + system.dot(v, system.mass @ v))
