"""Steps that are chosen by their error."""

import math
from collections.abc import Sequence

import numpy as np

from rimwave.case.tables import Time
from rimwave.schemes.scheme import Scheme
from rimwave.schemes.state import State, predictors_of, with_predictors
from rimwave.solvers.linear import LinearSolver
from rimwave.solvers.predictor import SolutionPredictor
from rimwave.stepping.control import StepUnderflowError
from rimwave.stepping.estimate import ErrorGauge, phase_constant
from rimwave.stepping.events import ForcingEvents
from rimwave.stepping.poles import Poles, jump_in_sources
from rimwave.stepping.subdivision import SLIVER, step_to
from rimwave.support.errors import ComputationError
from rimwave.support.parallel import warn

_AIM = 0.5  # of what a step is allowed
_TRUSTED_ORDER = 4  # beyond it, the mesh's fast waves keep an error from falling as promised
_KEPT = 0.88, 1.25  # a smaller change does not repay a new matrix and the loss of its first guesses
_MOST_GROWTH = 3.0  # so that no wave goes unseen from resolved to far too fast
_SHORTEST, _CRAWLING = 2e-14, 1e-10  # steps, as fractions of the run
_MOST_CRAWLING_STEPS = 3000
_RESERVE_STEPS = 1000
_STEPS_BETWEEN_REVIEWS, _SLOWEST_WITH_JUMP = 200, 2e-3  # at this pace a run takes 100,000 steps


class AdaptiveSteps:
    """Compares each step with two of half its length, and keeps those two.

    A step may commit its share of the tolerance: τ / end, or else a reserve that lets it cross a
    jump in the data. The reserves of all steps add up to 1. Only accepted steps set the scale.
    """

    def __init__(
        self,
        schemes: tuple[Scheme, Scheme],
        smoother: LinearSolver,
        time: Time,
        ceiling: float,
        start: State,
    ) -> None:
        self._whole, self._halves = schemes  # each keeps a solver that suits its own step
        system, self._order = self._whole.system, self._whole.order
        self._tolerance, self._duration = float(time.tolerance or 0), time.duration
        self._follows_decay = time.relative_to == "current"
        self._gauge = ErrorGauge(system, smoother, 0 if self._follows_decay else 1 / time.duration)
        precision = 1e-14 if self._follows_decay else 1e-4 * self._tolerance
        self._events = ForcingEvents(system, precision)
        self._shortest = _SHORTEST * max(time.duration, abs(time.first), abs(time.end))
        self._poles = Poles(system)
        self._longest = min(time.duration / 2, ceiling)
        self._count = self._crawled = self._unfiltered_steps = 0
        # Of the whole steps, after the last that was accepted and after the last trial.
        self._predictors: Sequence[SolutionPredictor] = ()
        self._trial_predictors: Sequence[SolutionPredictor] = ()
        self.aside: State | None = None
        self._tau, self._overspent, self._reviewed_at = 0.0, 0.0, start.t
        with np.errstate(all="ignore"):
            # From rest, the first steps have errors as large as the solution, however short.
            self._least_scale = 1e-3 * self._events.least_response(start.u)
            self.scale = self._gauge.norm(start.u, start.v)
            self.step = self._first_step(self._gauge.frequency(start))

    def _first_step(self, frequency: float) -> float:
        if not 0 < frequency < math.inf:
            return self._longest / 2
        drift = _AIM * self._tolerance / (phase_constant(self._order) * frequency * self._duration)
        ideal = 2 * min(drift ** (1 / self._order), 1) / frequency
        return max(min(ideal, self._longest / 2), _CRAWLING * self._duration)

    def resume(self, step: float, scale: float, steps: int) -> None:
        self.step, self.scale, self._count = min(step, self._longest), scale, steps

    def advance(self, state: State, stop: float) -> State:
        shortest = self._shortest
        while True:
            t = self._next_time(state.t, stop)
            tau, failure = t - state.t, None
            try:
                result, size, excess = self._attempt(state, t)
            except ComputationError as error:
                failure, excess = error, math.inf
            factor = (excess / _AIM + 1e-30) ** (-1 / self._order)
            if excess <= 1:
                break
            if min(tau, self.step) <= shortest:
                raise failure or self._underflow(state.t)
            if excess > 10:  # a user's scheme may remember a wild trial, and a solver blame itself
                self._whole, self._halves = _afresh(self._whole), _afresh(self._halves)
            self.step = max(tau * min(max(factor, 0.1), 0.7), shortest)
        self._predictors = self._trial_predictors
        self._count, self.scale = self._count + 1, max(self.scale, size)
        self._crawled = self._crawled + 1 if self.step < _CRAWLING * self._duration else 0
        if self._crawled > _MOST_CRAWLING_STEPS:
            raise self._underflow(state.t)
        self._refuse_to_chatter(result)
        if factor >= _MOST_GROWTH:  # a step that was cut short says nothing against a longer one
            self.step = max(self.step, _MOST_GROWTH * tau)
        elif not _KEPT[0] * tau < factor * tau < _KEPT[1] * self.step:
            self.step = factor * tau
        self.step = min(max(self.step, shortest), self._longest)
        return result

    def _refuse_to_chatter(self, state: State) -> None:
        """Where the solution sticks at a jump of a source, the steps stay short for ever."""
        if self._count % _STEPS_BETWEEN_REVIEWS == 0:
            pace, self._reviewed_at = (state.t - self._reviewed_at) / self._duration, state.t
            if pace < _SLOWEST_WITH_JUMP and jump_in_sources(self._whole.system, state):
                raise self._underflow(state.t)

    def _next_time(self, t: float, stop: float) -> float:
        """Equal steps up to the stop, unless the data have something in store before."""
        count = math.ceil((stop - t) / self.step - SLIVER)
        wanted = stop if count <= 1 else t + (stop - t) / count
        # A step of high order and its halves look at the data nine times or more.
        reach = self._events.reach(t, wanted - t, 3 if self._order > _TRUSTED_ORDER else 1)
        return reach if reach < wanted - self._shortest else wanted

    @property
    def _divisor(self) -> int:
        """The difference between the whole step and its halves, over the error of those."""
        return int(2 ** min(self._order, _TRUSTED_ORDER) - 1)

    def _attempt(self, state: State, t: float) -> tuple[State, float, float]:
        """The state at t, its size, and its error over the error that is allowed."""
        tau = t - state.t
        if abs(tau - self._tau) > SLIVER * tau:
            self._tau = tau
        reserve = 0.5 * _RESERVE_STEPS**0.5 / (self._count + _RESERVE_STEPS) ** 1.5
        share = max(tau / self._duration, reserve)
        # An error in the whole step counts only through the difference, which is divided.
        for scheme, slack in ((self._whole, self._divisor), (self._halves, 1)):
            scheme.solver.aim_at(min(max(0.02 * slack * self._tolerance * share, 1e-13), 1e-8))
        coarse = step_to(self._whole, with_predictors(state, self._predictors), t, self._tau)
        self._trial_predictors, self._order = predictors_of(coarse), self._whole.order_at(self._tau)
        halfway = step_to(self._halves, state, state.t + tau / 2, self._tau / 2)
        fine = step_to(self._halves, halfway, t, self._tau / 2)
        if objection := self._poles.objection(state, fine):
            raise objection

        du, dv = fine.u - coarse.u, fine.v - coarse.v
        size, difference = self._gauge.norm(fine.u, fine.v), self._gauge.norm(du, dv)
        if not math.isfinite(size + difference):
            return fine, size, math.inf
        peak = max(self.scale, size, self._least_scale)
        in_decay = self._follows_decay and self.scale > self._least_scale
        allowed = self._tolerance * (size if in_decay else peak) + 1e-140
        each_step = allowed * share * self._divisor
        if tau <= 1.5 * self._shortest and difference < 0.1 * self._tolerance * peak:
            # A jump in the data, placed as well as t can be.
            return fine, size, min(difference / each_step, _AIM)
        if (rounding := self._gauge.rounding(fine.u, size)) > each_step:
            self._note_rounding(min(difference, rounding) / each_step * share, t)
            each_step = rounding
        lasting = difference
        self._unfiltered_steps -= 1
        if difference > each_step or (difference > 0.1 * each_step and self._unfiltered_steps < 0):
            arguments = state.t + tau / 2, tau, share, self._order, 0.05 * each_step
            lasting = self._gauge.lasting_part(du, dv, *arguments)
            self._unfiltered_steps = 16 if lasting > 0.8 * difference else 0
        return fine, size, max(lasting / each_step, difference / max(2 * allowed, each_step))

    def _note_rounding(self, tolerances: float, t: float) -> None:
        self._overspent += tolerances
        if self._overspent > 10:
            self._overspent = -math.inf
            warn(
                self._whole.system.comm,
                f"time.tolerance = {self._tolerance:g} may not hold after t = {t:.6g}: it asks "
                "each step for more digits than the arithmetic has. Loosen it, end sooner, or use "
                "a scheme of higher order.",
            )

    def _underflow(self, t: float) -> StepUnderflowError:
        return StepUnderflowError(
            f"at t = {t:.6g} no step is small enough for time.tolerance. "
            "Loosen it, or look for data that are singular there."
        )


def _afresh(scheme: Scheme) -> Scheme:
    scheme.solver.forget()
    return type(scheme)(scheme.system, scheme.solver)
