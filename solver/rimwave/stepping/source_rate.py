"""How fast a source that depends on the solution can make it oscillate, grow or decay."""

import math

import numpy as np

from rimwave.algebra.operator import total_of
from rimwave.formula.parser import SOLUTION, VELOCITIES
from rimwave.schemes.revised_imex import RevisedImex
from rimwave.schemes.scheme import Scheme
from rimwave.schemes.state import State
from rimwave.support.parallel import largest
from rimwave.system.system import System


def is_explicit_in_velocity(scheme: Scheme) -> bool:
    """Whether the problem has a source in v, and the scheme does not solve for it."""
    is_explicit = scheme.explicit_in_source and not isinstance(scheme, RevisedImex)
    return is_explicit and bool(scheme.system.nonlinear_dampings)


class SourceRate:
    """Bounds on M⁻¹ ∂F/∂u and M⁻¹ ∂F/∂v, with each node's slope over its own mass.

    A rate above `harmless` is checked by secants, which stay finite at a cusp.
    """

    def __init__(self, system: System, with_velocity: bool = True) -> None:
        """`with_velocity` counts the sources in v too, for a scheme that is explicit in those."""
        self._system = system
        self.needs_velocity = with_velocity and bool(system.nonlinear_dampings)
        self._sources = system.sources + system.nonlinear_dampings * with_velocity
        self.is_steady = all(source.has_steady_slope for source in self._sources)
        if self._sources:
            lightness = 1 / system.lumped_mass
            lightness[system.fixed] = 0
            self._places = system.layout.covering([x.rows for x in self._sources])
            self._lightness = lightness[self._places]

    def frequency(self, state: State, harmless: float = 0.0) -> float:
        return math.sqrt(self._slope(state, SOLUTION - VELOCITIES, harmless**2))

    def decay(self, state: State, harmless: float = 0.0) -> float:
        return self._slope(state, VELOCITIES, harmless)

    def _slope(self, state: State, names: frozenset[str], harmless: float) -> float:
        slope = self._steepest(state, names, 0.0)
        if slope > harmless:
            values = state.rough_v if names is VELOCITIES else state.u
            sizes = np.nan_to_num(np.abs(values), nan=math.inf, posinf=math.inf)
            if not math.isfinite(height := largest(self._system.comm, sizes.max(initial=0))):
                return math.nan
            slope = min(slope, 1.2 * self._steepest(state, names, 0.01 * height))
        return slope

    def _steepest(self, state: State, names: frozenset[str], reach: float) -> float:
        layout = self._system.layout
        if not (sources := [x for x in self._sources if x.source.variables & names]):
            return 0.0
        vectors = [state.u, state.rough_v] if self.needs_velocity else [state.u]
        local = list(map(layout.with_ghosts, vectors))
        shares = [x.steepness(state.t, x.arguments(*local), names, reach) for x in sources]
        slopes = total_of(layout, shares)[self._places]
        return largest(layout.comm, (slopes * self._lightness).max(initial=0))
