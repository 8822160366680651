"""How fast a source that depends on the solution can make it oscillate or grow."""

import math

from mpi4py import MPI

import numpy as np

from rimwave.algebra.operator import Operator
from rimwave.equations.system import System
from rimwave.schemes.state import State


class SourceRate:
    """A bound on the root of the spectral radius of M⁻¹ ∂F/∂u."""

    def __init__(self, system: System) -> None:
        self._system = system
        mass = system.mass.diagonal() if system.sources else np.empty(0)
        self.is_steady = all(source.has_steady_slope for source in system.sources)
        self._lightness = []
        for source in system.sources:
            block = source.mass
            ratios = Operator(system.layout, {block: 1.0}).diagonal() / mass
            ratios[system.fixed] = 0
            self._lightness.append(system.comm.allreduce(ratios.max(initial=0), MPI.MAX))

    def at(self, state: State, harmless: float = 0.0) -> float:
        """A rate above `harmless` is checked by secants, which stay finite at a cusp."""
        rate = self._rate(state, 0.0)
        if rate > harmless:
            height = self._system.comm.allreduce(np.abs(state.u).max(initial=0), MPI.MAX)
            if not math.isfinite(height):
                return math.nan
            rate = min(rate, 1.1 * self._rate(state, 0.01 * height))
        return rate

    def _rate(self, state: State, reach: float) -> float:
        system = self._system
        if not system.sources:
            return 0.0
        local = system.layout.with_ghosts(state.u)
        slopes = np.array([x.steepest_slope(state.t, local, reach) for x in system.sources])
        system.comm.Allreduce(MPI.IN_PLACE, slopes, MPI.MAX)
        return math.sqrt(slopes @ self._lightness)
