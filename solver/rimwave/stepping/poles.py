"""Finds the poles and the jumps of a case's formulas along the path that a run takes."""

import numpy as np

from rimwave.formula.parser import SOLUTION, VELOCITIES
from rimwave.formula.singularities import denominators, may_jump
from rimwave.schemes.state import State
from rimwave.support.arrays import Floats
from rimwave.support.errors import ComputationError
from rimwave.support.parallel import largest
from rimwave.system.singularities import (
    Values,
    jump_between,
    may_change_sign,
    pole_between,
    some_of,
)
from rimwave.system.system import System
from rimwave.system.varying import SolutionSource

_LOOK_AHEAD = 3  # steps
_CLOSE = 0.03  # of the size of a formula's argument


class PoleError(ComputationError):
    """The solution ends, as a formula has become infinite."""


class Poles:
    """Watches each denominator that is not sure to keep its sign."""

    def __init__(self, system: System) -> None:
        self._system = system
        sources = {x.source: x for x in system.sources + system.nonlinear_dampings}
        parts = [
            (datum, datum.part(part), sources.get(datum))
            for datum in system.data
            for part in denominators(datum.expression)
            if part.variables & (SOLUTION | {"t"})
        ]
        self._watched = [
            x
            for x in parts
            if system.comm.allreduce(int(may_change_sign(x[1], system.start, system.end)))
        ]

    def __bool__(self) -> bool:
        return bool(self._watched)

    def objection(self, start: State, end: State) -> PoleError | None:
        """To a step that passes a pole, or moves the solution a good part of the way to one."""
        for datum, denominator, source in self._watched:
            first, last = (self._arguments(source, x) for x in (start, end))
            goals = [last]
            if source and denominator.variables & SOLUTION:
                ahead = start.u + _LOOK_AHEAD * (end.t - start.t) * start.rough_v
                goals = [
                    last
                    | {
                        x: first[x] + _LOOK_AHEAD * (last[x] - first[x])
                        for x in last.keys() & SOLUTION
                    },
                    last | _solution_at(self._system, source, ahead, end),
                ]
            for goal in goals:
                if error := self._error(
                    datum.key, pole_between(datum, denominator, first, goal), end
                ):
                    return error
        return None

    def close_to(self, state: State) -> PoleError | None:
        """One that may explain why a step from this state has failed."""
        comm = self._system.comm
        for datum, denominator, source in self._watched:
            values = self._arguments(source, state)
            for name in sorted(denominator.variables & values.keys()):
                reach = _CLOSE * largest(comm, np.abs(values[name]).max(initial=0))
                ends = (values | {name: np.asarray(values[name] + x)} for x in (-reach, reach))
                if error := self._error(datum.key, pole_between(datum, denominator, *ends), state):
                    return error
        return None

    def _error(self, key: str, place: str | None, state: State) -> PoleError | None:
        if not (place := next(filter(None, self._system.comm.allgather(place)), None)):
            return None
        return PoleError(
            f"{key} has a pole{place}, and the run reaches it near t = {state.t:.6g}. The solution "
            "ends there, so time.end must come before it."
        )

    def _arguments(self, source: SolutionSource | None, state: State) -> Values:
        return {"t": np.array(state.t)} | (
            _solution_at(self._system, source, state.u, state) if source else {}
        )


def _solution_at(system: System, source: SolutionSource, u: Floats, state: State) -> Values:
    """The source's arguments, from u and from the state's velocity."""
    vectors = [u, state.rough_v] if source.source.variables & VELOCITIES else [u]
    return source.arguments(*map(system.layout.with_ghosts, vectors))


def jump_in_sources(system: System, state: State, names: frozenset[str] = SOLUTION) -> str | None:
    """Says which source, if any, jumps at a value near those that the solution has."""
    for source in system.sources + system.nonlinear_dampings:
        datum, values = source.source, _solution_at(system, source, state.u, state)
        for name in (x for x in sorted(values.keys() & names) if may_jump(datum.expression, [x])):
            reach = 2 * largest(system.comm, np.abs(values[name]).max(initial=0)) or 1.0
            known = some_of(datum.points | values | {"t": np.array(state.t)})
            ends = (known | {name: np.array(x * reach)} for x in (-0.9876, 1.0124))
            for _, place in filter(None, system.comm.allgather(jump_between(datum, *ends))):
                return (
                    f"{datum.key} jumps at {place}, as dry friction does, and no "
                    "step can follow a solution that sticks there. Smooth the jump, as "
                    f"tanh({name}/1e-3) does for sign({name})."
                )
    return None
