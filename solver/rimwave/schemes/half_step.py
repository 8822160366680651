"""What the half-full-half schemes share: all but their equation for v^{n+1/2}."""

import numpy as np

from rimwave.arrays import Floats
from rimwave.linear.solver import LinearSolver
from rimwave.parallel import total
from rimwave.schemes.scheme import Scheme
from rimwave.schemes.state import State
from rimwave.system.operator import combination
from rimwave.system.system import System


class HalfStepScheme(Scheme):
    order = 2

    def __init__(self, system: System, solver: LinearSolver) -> None:
        super().__init__(system, solver)
        self._last_half: Floats | None = None

    def fixed_velocity(self, state: State, tau: float) -> Floats:
        """The v^{n+1/2} that takes the Dirichlet unknowns to their next values."""
        return (self.system.prescribed(state.t + tau) - state.u[self.system.fixed]) / tau

    def finish(
        self, state: State, tau: float, half: Floats, friction: Floats, load: Floats | None = None
    ) -> State:
        """The second and third lines of a scheme, given v^{n+1/2} and the damping force:

            u^{n+1}   = uⁿ + τ v^{n+1/2}
            M v^{n+1} = M vⁿ + τ/2 (Fⁿ − K uⁿ + F^{n+1} − K u^{n+1}) − τ friction

        The latter is the sum of the paper's first and third lines. In this form an error in
        v^{n+1/2} reaches the next step only multiplied by τ, and M is never inverted.
        """
        system = self.system
        u = combination((tau, half), (1, state.u))
        elastic = combination((tau, system.stiffness @ half), (1, state.elastic))
        load = system.load(state.t + tau, u) if load is None else load
        force = load - elastic
        momentum = combination(
            (-tau, friction), (tau / 2, state.force), (tau / 2, force), (1, state.momentum)
        )

        work = tau / 2 * (np.dot(half, state.load) + np.dot(half, load))
        if system.fixed_values_move:  # then the force that holds them does work too
            fixed = system.fixed
            impulse = 2 * (system.mass @ half)[fixed] - state.momentum[fixed] - momentum[fixed]
            momentum[fixed] += impulse
            work += np.dot(half[fixed], impulse)
        work, dissipated = total(system.comm, [work, tau * np.dot(half, friction)]).tolist()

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
