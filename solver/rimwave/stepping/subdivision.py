"""Takes a fixed step in parts where a source would make it wrong."""

import math

import numpy as np

from rimwave.algebra.layout import Selection
from rimwave.algebra.vectors import combination
from rimwave.schemes.generalized_alpha import GeneralizedAlpha
from rimwave.schemes.scheme import Scheme, is_built_in
from rimwave.schemes.state import State, extend_trail
from rimwave.stepping.poles import PoleError, Poles, jump_in_sources
from rimwave.stepping.source_rate import SourceRate, is_explicit_in_velocity
from rimwave.support.arrays import Floats
from rimwave.support.errors import ComputationError
from rimwave.support.parallel import largest, warn

SLIVER = 1e-7  # times closer than this many steps count as one
_MOST_CHANGE = 0.25  # that a nonlinear damping may make to a velocity, over the largest velocity
_STABLE_DECAY = 1.5  # τ ∂f/∂v for each unit of mass, where a scheme is explicit in that
_SHORTEST = 1e-8  # of the time; within less, rounding hides a pole
_MOST_HALVINGS, _MOST_TRIALS, _TRIALS_AT_JUMP = 40, 2000, 60


class StrongDampingError(ComputationError):
    """No part of a step that is worth taking follows a source in v."""


def step_to(scheme: Scheme, state: State, t: float, usual: float) -> State:
    # Given the same τ to the last bit, the solver sees that the matrix has not changed.
    tau = t - state.t
    exact_enough = abs(tau - usual) < SLIVER * usual
    tau = usual if exact_enough and state.t + usual <= t else tau
    result = scheme.step(state, tau)
    result.t = t
    extend_trail(state, result, tau)
    return result


class Subdivision:
    """Halves a step until it keeps clear of poles, and follows what a damping does to v.

    No scheme here is L-stable, so a strong damping would turn a velocity round that it should
    take away. Once v is slow to change, an implicit scheme takes whole steps at any strength.
    """

    def __init__(self, scheme: Scheme, limit: float) -> None:
        self._scheme, self._system, self._limit = scheme, scheme.system, limit
        # A damping that is taken at the ends of a step errs more than one at its middle.
        self._most_change = _MOST_CHANGE / (8 if isinstance(scheme, GeneralizedAlpha) else 1)
        self._may_repeat = is_built_in(type(scheme))  # a user's may remember a trial
        self._poles, self._dampings = Poles(scheme.system), scheme.system.nonlinear_dampings
        self._rate = SourceRate(self._system) if is_explicit_in_velocity(scheme) else None
        self._trials, self._watches_damping = 0, bool(self._dampings)
        self._stable = math.nan, math.nan  # the time and step that were last found to be so
        if self._dampings:
            layout = self._system.layout
            names = [layout.u.name, *(x.test for x in self._dampings)]
            is_damped = layout.belonging_to(names)
            self._damped: Selection = slice(None) if is_damped.all() else np.flatnonzero(is_damped)

    def step_to(self, state: State, t: float, usual: float) -> State:
        if not (self._poles or self._watches_damping):
            return step_to(self._scheme, state, t, usual)
        self._trials = 0
        try:
            return self._in_parts(state, t, usual, 0)
        except ComputationError as failure:
            doubt = self._doubt(failure, state)
        self._watches_damping = False
        result = self._in_parts(state, t, usual, _MOST_HALVINGS)
        warn(self._system.comm, doubt)
        return result

    def _doubt(self, failure: ComputationError, state: State) -> str:
        """What to say of a failure that a whole step may survive. Any other is raised again."""
        if isinstance(failure, StrongDampingError) and not self._may_repeat:
            return str(failure)  # the step has not been tried
        may_be_jump = self._watches_damping and not isinstance(failure, PoleError)
        if may_be_jump and self._may_repeat and (jump := jump_in_sources(self._system, state)):
            return f"From t = {state.t:.6g} the solution may chatter and creep: {jump}"
        raise failure

    def _in_parts(self, state: State, t: float, usual: float, halvings: int) -> State:
        self._trials += 1
        try:
            return self._checked_step(state, t, usual)
        except ComputationError:
            is_sliver = t - state.t < _SHORTEST * abs(t) or halvings == _MOST_HALVINGS
            if is_sliver or not self._may_repeat or self._trials > self._most_trials(state):
                raise
        middle = self._in_parts(state, (state.t + t) / 2, usual / 2, halvings + 1)
        return self._in_parts(middle, t, usual / 2, halvings + 1)

    def _most_trials(self, state: State) -> int:
        """At a jump, no part of a step is any better than the whole."""
        is_hopeless = self._trials >= _TRIALS_AT_JUMP and jump_in_sources(self._system, state)
        return 0 if is_hopeless else _MOST_TRIALS

    def _checked_step(self, state: State, t: float, usual: float) -> State:
        if self._watches_damping and self._stable != (state.t, usual):
            self._refuse_instability(state, t - state.t)
        result = step_to(self._scheme, state, t, usual)
        if objection := self._poles.objection(state, result):
            raise objection
        if self._watches_damping and self._may_repeat:
            self._refuse_instability(result, t - state.t)
            self._refuse_sudden_change(state, result)
            self._stable = t, usual
        return result

    def _refuse_instability(self, state: State, tau: float) -> None:
        room = _STABLE_DECAY * math.sqrt(max(tau**-2 - self._limit**-2, 0.1 * tau**-2))
        if self._rate and not self._rate.decay(state, harmless=room) <= room:
            raise self._too_strong(state, "Use a smaller time.step, or revised-imex")

    def _refuse_sudden_change(self, state: State, result: State) -> None:
        system, tau, mass = self._system, result.t - state.t, self._system.lumped_mass
        mean = combination([(1 / tau, result.u), (-1 / tau, state.u)], system.layout.new_vector())

        def peak(vector: Floats) -> float:
            values = vector[self._damped]
            size = float(np.maximum(values.max(initial=0), -values.min(initial=0)))
            return largest(system.comm, math.inf if math.isnan(size) else size)

        # The momentum tells without a solve that v changes little, as it does in most steps.
        if system.mass.is_nodal:
            gain = mean - state.rough_v
        else:
            gain = (system.mass @ mean - state.momentum) / mass
        if peak(gain) < self._most_change / 8 * peak(mean):
            return
        v = state.rough_v
        force = system.drag(state.t, state.u, mean) - system.drag(state.t, state.u, v)
        force[system.fixed] = 0
        change = 2 * np.minimum(tau * np.abs(force) / mass, np.abs(mean - v))
        rounding = 1e-12 * peak(state.u) / tau
        if not peak(change) <= self._most_change * max(peak(v), peak(mean)) + rounding < math.inf:
            raise self._too_strong(state, "Use a smaller time.step, or time.tolerance")

    def _too_strong(self, state: State, remedy: str) -> StrongDampingError:
        keys = " or ".join(dict.fromkeys(x.source.key for x in self._dampings))
        return StrongDampingError(
            f"{keys} changes the velocity faster than the step can follow, from t = "
            f"{state.t:.6g}. {remedy}."
        )
