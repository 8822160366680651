"""Steps of one length: the case's own, or the longest that is stable."""

import math
from typing import Protocol

from rimwave.schemes.rk4 import RungeKutta4
from rimwave.schemes.scheme import Scheme
from rimwave.schemes.state import State
from rimwave.stepping.source_rate import SourceRate, is_explicit_in_velocity
from rimwave.stepping.subdivision import SLIVER, Subdivision
from rimwave.support.errors import ComputationError, NotFiniteError

_SOURCE_ANGLE = 0.5  # radians of the source's own oscillation in an automatic step
_STEPS_BETWEEN_CHECKS = 4  # of a slope that changes only with the solution
_CALM_STEPS = 16  # checks, before a step that was halved is doubled again


class StepControl(Protocol):
    step: float
    aside: State | None  # the last result, if the run does not go on from it
    scale: float  # the size of the solution, to which a tolerance refers

    def advance(self, state: State, stop: float) -> State:
        """One step, which ends at `stop` exactly if it gets that far."""
        ...

    def resume(self, step: float, scale: float, steps: int) -> None: ...


class StepUnderflowError(ComputationError):
    """No step is small enough."""


class FixedSteps:
    """Steps to the multiples of τ after the start. A stop between two of them cuts that step.

    Cuts that recur can pump up an explicit scheme's fastest waves. So for those the first part is a
    step `aside`, and the next step starts again from the multiple before.
    """

    def __init__(self, scheme: Scheme, step: float, duration: float, limit: float) -> None:
        self.step = step
        self.scale = 0.0
        self.aside: State | None = None
        self._origin: State
        self._scheme = scheme
        damps_them = isinstance(scheme, RungeKutta4)
        self._steps_aside = math.isfinite(limit) and not damps_them
        self._parts = Subdivision(scheme, limit)
        scheme.prepare(min(step, duration))

    def advance(self, state: State, stop: float) -> State:
        start = self._scheme.system.start
        t = start + (math.floor((state.t - start) / self.step + 2 * SLIVER) + 1) * self.step
        origin, self.aside = self._origin if state is self.aside else state, None
        result = self._parts.step_to(
            origin, stop if t > stop - SLIVER * self.step else t, self.step
        )
        if self._steps_aside and stop < t - SLIVER * self.step:
            self.aside, self._origin = result, origin
        return result

    def resume(self, step: float, scale: float, steps: int) -> None:
        pass


class StableSteps(FixedSteps):
    """Steps within a scheme's stability limit, halved for as long as ∂f/∂u asks for that."""

    def __init__(
        self, scheme: Scheme, limit: float, ceiling: float, duration: float, start: State
    ) -> None:
        self._rate = SourceRate(scheme.system, is_explicit_in_velocity(scheme))
        self._limit, self._duration = limit, duration
        # A damping that is strong at the start soon takes away what makes it so.
        first = 1 / math.hypot(1 / limit, self._rate.frequency(start) / _SOURCE_ANGLE)
        # Two digits, so that the estimate comes out the same on any number of ranks.
        self._longest = min(float(f"{0.9 * first:.1e}"), ceiling)
        self._calm = 0
        super().__init__(scheme, self._longest, duration, limit)

    def _stable_step(self, state: State, wanted: float) -> float:
        """The squares of the mesh's and the source's frequencies add up."""
        room = _SOURCE_ANGLE * math.sqrt(max(wanted**-2 - self._limit**-2, 0))
        rate = self._rate.frequency(state, room) + self._rate.decay(state, room)
        return 1 / math.hypot(1 / self._limit, rate / _SOURCE_ANGLE)

    def advance(self, state: State, stop: float) -> State:
        if not self._scheme.system.load_depends_on_solution:
            return super().advance(state, stop)
        while self.step > 1e-10 * self._duration:
            result = super().advance(state, stop)
            is_slow = self._rate.is_steady and not self._rate.needs_velocity
            if (
                is_slow
                and round((result.t - self._scheme.system.start) / self.step)
                % _STEPS_BETWEEN_CHECKS
            ):
                return result
            stable = self._stable_step(result, self.step)
            if math.isnan(stable):
                raise NotFiniteError("the solution is not finite")
            if stable >= self.step:
                self._calm = self._calm + 1 if stable > 2.2 * self.step else 0
                if self._calm >= _CALM_STEPS and self.step < self._longest:
                    self.step, self._calm = min(2 * self.step, self._longest), 0
                return result
            self.step, self._calm = self.step / 2, 0
        raise StepUnderflowError(
            f"at t = {state.t:.6g} the source is too steep for any explicit step. "
            "Use crank-nicolson."
        )

    def resume(self, step: float, scale: float, steps: int) -> None:
        self.step = min(step, self._longest)  # a later end can bring a stronger damping
