from rimwave.algebra.operator import add_multiple
from rimwave.linear.spectrum import Spectrum
from rimwave.schemes.half_step import HalfStepScheme
from rimwave.schemes.state import State


class Leapfrog(HalfStepScheme):
    """Störmer-Verlet, with the damping implicit at the midpoint. Explicit if the mass is lumped.

    Order 2. Stable while τ ω ≤ 2 for the highest frequency ω, whatever the damping.
    """

    phase_error = -1 / 24

    def step(self, state: State, tau: float) -> State:
        M, B = self.system.mass, self.system.damping(state.t + tau / 2)
        half = self.solver.solve(
            M + tau / 2 * B,
            state.momentum + tau / 2 * state.force,
            self.fixed_velocity(state, tau),
        )
        end = self.drift(state, tau, half)
        momentum = (M - tau / 2 * B) @ half
        add_multiple(momentum, slice(None), tau / 2, end.force)
        return self.finish(state, half, end, momentum, B)

    def stability_limit(self, end: float) -> float:
        return 2 / max(Spectrum(self.system, self.solver).highest_frequency(), 1e-300)
