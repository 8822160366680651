"""What the paper's schemes and leapfrog share: half a step in v, a full one in u, half in v.

Each writes the paper's first and third lines, multiplied by M. Since uⁿ = u^{n+1} − τ v^{n+1/2},
the third line's −τ/2 K uⁿ − τ²/4 K v^{n+1/2} appears as −τ/2 K u^{n+1} + τ²/4 K v^{n+1/2}. The
result is kept as the momentum M v^{n+1}, so M is never inverted.
"""

from typing import NamedTuple

import numpy as np

from rimwave.algebra.operator import Operator
from rimwave.algebra.vectors import Term, combination
from rimwave.equations.system import System
from rimwave.linear.solver import LinearSolver
from rimwave.schemes.scheme import Scheme
from rimwave.schemes.state import State
from rimwave.support.arrays import Floats
from rimwave.support.parallel import total


class Drift(NamedTuple):
    """Where a step of τ takes u, and the forces there."""

    tau: float
    u: Floats
    elastic: Floats  # K u
    load: Floats  # F
    force: Floats  # F − K u


class HalfStepScheme(Scheme):
    order = 2
    explicit_in_source = True

    def __init__(self, system: System, solver: LinearSolver) -> None:
        super().__init__(system, solver)
        self._last_half: Floats | None = None

    def fixed_velocity(self, state: State, tau: float) -> Floats:
        """The v^{n+1/2} that takes the Dirichlet unknowns to their next values."""
        return (self.system.prescribed(state.t + tau) - state.u[self.system.fixed]) / tau

    def correction(self, state: State, damping_at_end: Operator) -> Floats:
        """(B^{n+1} − Bⁿ) vⁿ."""
        change = damping_at_end - self.system.damping(state.t)
        return change @ state.rough_v if change.terms else np.zeros_like(state.u)

    def drift(self, state: State, tau: float, half: Floats, load: Floats | None = None) -> Drift:
        """u^{n+1} = uⁿ + τ v^{n+1/2}. `load` is F^{n+1}, if the scheme has it already."""
        system = self.system
        u = self.sum((1, state.u), (tau, half))
        elastic = (tau * system.stiffness).times(half, (1, state.elastic))
        if load is None:
            load = system.load(state.t + tau, u) if system.has_load else state.load
        return Drift(
            tau, u, elastic, load, np.subtract(load, elastic, out=system.layout.new_vector())
        )

    def sum(self, *terms: Term) -> Floats:
        return combination(terms, self.system.layout.new_vector())

    def finish(
        self,
        state: State,
        half: Floats,
        end: Drift,
        momentum: Floats,
        damping: Operator,
        correction: Floats | None = None,
    ) -> State:
        """For the energy budget, the step's damping force is damping @ half − correction / 2."""
        system, (tau, u, elastic, load, force) = self.system, end
        work = tau / 2 * (np.dot(half, state.load) + np.dot(half, load)) if system.has_load else 0.0
        dissipated = tau * damping.share_of_square(half)
        if correction is not None:
            dissipated -= tau / 2 * np.dot(half, correction)
        if system.fixed_values_move:  # then the force that holds them does work too
            fixed = system.fixed
            momentum[fixed] = 2 * (system.mass @ half)[fixed] - state.momentum[fixed]
            friction = damping @ half - (0 if correction is None else correction / 2)
            impulse = momentum - state.momentum - tau * ((state.force + force) / 2 - friction)
            work += np.dot(half[fixed], impulse[fixed])
        work, dissipated = total(system.comm, [work, dissipated]).tolist()

        earlier = half if self._last_half is None else self._last_half
        self._last_half = half
        return state.advanced(
            tau,
            u,
            momentum=momentum,
            elastic=elastic,
            load=load,
            force=force,
            budget=(work, dissipated),
            v_guess=lambda: 1.5 * half - 0.5 * earlier,
        )
