"""The law that a case's dampings give the energy in the end.

A weak damping b(t) takes energy at a rate in proportion to b. A strong one makes the solution
creep, at a rate in proportion to 1/b. So log E falls evenly on the clock ∫ b or ∫ 1/b, and the
power of t in b decides the law (J. Wirth, J. Differential Equations 222 and 232).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from rimwave.formula.calculus import summands
from rimwave.formula.evaluation import Evaluator
from rimwave.formula.expression import ZERO, Expression, number, substitute
from rimwave.formula.matrices import mean_diagonal
from rimwave.formula.parser import SOLUTION, VELOCITIES
from rimwave.physics.terms import Bilinear, Place, Source
from rimwave.support.arrays import Floats
from rimwave.system.problem import Problem

type Law = Literal["exponential", "stretched", "power", "none"]
type Pace = Callable[[Floats], Floats]

_FAR = np.array([1e8, 1e16, 1e24])  # times, in units of the run
_SPREAD = 2 ** np.random.default_rng(0).uniform(-0.5, 0.5, 20_000)  # round each of those
_SAME = 3e-3  # two powers that differ by less are one
_POINTS = 12  # of each rank's, at which a coefficient is sampled


@dataclass(frozen=True)
class Clock:
    """The integral of `pace`, which tends to `scale` t^−slowing."""

    pace: Pace
    slowing: float
    scale: float

    @property
    def law(self) -> Law:
        if self.slowing >= 1:
            return "power" if self.slowing == 1 else "none"
        return "stretched" if self.slowing else "exponential"


STEADY = Clock(np.ones_like, 0.0, 1.0)


@dataclass(frozen=True)
class Theory:
    law: Law | None  # None if it has nothing to say
    clock: Clock | None = None  # a nonlinear damping has none: it sets its pace by the amplitude


def theory_of(problem: Problem) -> Theory:
    """It is collective."""
    if problem.system.moving_stiffness_keys:
        return Theory(None)
    end = _scale_of_time(problem)
    linear, nonlinear = _dampings(problem)
    powers = [_power_of_t(pace, end) for pace in linear]
    by_degree = [(degree, _power_of_t(pace, end)) for degree, pace in nonlinear]
    if np.isnan([*powers, *np.ravel(by_degree)]).any():
        return Theory(None)
    if any(degree < 1 for degree, _ in by_degree):  # it is ever stronger as the motion dies
        return Theory("power" if all(x == 0 for _, x in by_degree) else None)
    leading = max(powers, default=-math.inf)
    strongest = max((power for _, power in by_degree), default=-math.inf)
    if strongest > 0 or (leading < -1 and strongest == -1):
        return Theory(None)
    if leading <= -1 and strongest > -1:
        return Theory("power")
    if abs(leading) > 1:
        return Theory("none")
    paces = [pace for pace, power in zip(linear, powers, strict=True) if power == leading]

    def pace(t: Floats) -> Floats:
        return sum((x(t) for x in paces), 0 * t) ** (-1 if leading > 0 else 1)

    far = _FAR[0] * end * _SPREAD
    clock = Clock(pace, abs(leading), float(np.mean(pace(far) * far ** abs(leading))))
    return Theory(clock.law, clock)


def _scale_of_time(problem: Problem) -> float:
    return max(problem.case.time.end, problem.case.time.duration)


def _dampings(problem: Problem) -> tuple[list[Pace], list[tuple[float, Pace]]]:
    """The strength of each against time. A nonlinear one comes with its degree at rest."""
    linear: list[Pace] = [np.ones_like] * bool(problem.layer)
    nonlinear = []
    for term in problem.terms:
        if isinstance(term, Bilinear) and term.order == 1 and term.counts_as == "loss":
            if term.test == term.trial and term.form != "advection" and not term.of_layer:
                linear.append(_mean_over(problem, term.place, mean_diagonal(term.coefficient)))
        elif isinstance(term, Source) and term.formula.variables & VELOCITIES:
            small, smaller = (
                _mean_over(problem, term.place, _resistance(term.formula, x)) for x in (1e-9, 1e-12)
            )
            times = _scale_of_time(problem) * _SPREAD[:50]
            with np.errstate(all="ignore"):
                degree = 1 + float(np.log10(small(times).mean() / smaller(times).mean())) / 3
            if abs(degree - 1) < _SAME:
                linear.append(smaller)
            else:
                nonlinear.append((degree, smaller))
    return linear, nonlinear


def _resistance(source: Expression, amplitude: float) -> Expression:
    """Its −f/v in a motion of that size."""
    moving = dict.fromkeys(SOLUTION, number(amplitude))
    at_rest = moving | dict.fromkeys(VELOCITIES, ZERO)
    parts = [x for x in summands(source) if x.variables & VELOCITIES]  # the others would drown it
    return sum((substitute(x, at_rest) - substitute(x, moving) for x in parts), ZERO) / amplitude


def _mean_over(problem: Problem, place: Place, formula: Expression) -> Pace:
    """Where it is positive, as a damping may be 0 in much of its place."""
    points, end = problem.places.sample(place), problem.case.time.end
    values = np.nan_to_num(Evaluator(formula, points)(t=end), posinf=0)
    is_ever_positive = any(problem.space.comm.allgather((values > 0).any()))
    chosen = np.flatnonzero(values > 0) if is_ever_positive else np.arange(len(values))
    chosen = chosen[:: 1 + len(chosen) // _POINTS]
    columns = np.broadcast_arrays(*points.values())
    rows = np.hstack(problem.space.comm.allgather([x[chosen] for x in columns]))
    sample = dict(zip(points, rows[:, :: 1 + rows.shape[1] // (3 * _POINTS), None], strict=True))

    def pace(t: Floats) -> Floats:
        spread = dict(zip([*sample, "t"], np.broadcast_arrays(*sample.values(), t), strict=True))
        return np.asarray(Evaluator(formula, spread)().mean(axis=0))

    return pace


def _power_of_t(pace: Pace, end: float) -> float:
    """Infinite for what grows or dies faster than any power, and NaN if there is none."""
    with np.errstate(all="ignore"):
        means = np.array([pace(end * x * _SPREAD).mean() for x in _FAR])
        first, second = np.diff(np.log(means)) / np.diff(np.log(_FAR))
    if means[-1] in (0, math.inf):
        return math.inf if means[-1] else -math.inf
    if not abs(first - second) < _SAME:
        return math.nan
    return float(round(second) if abs(second - round(second)) < _SAME else round(second, 3))
