from rimwave.linear.spectrum import Spectrum
from rimwave.schemes.half_step import HalfStepScheme
from rimwave.schemes.state import State


class Leapfrog(HalfStepScheme):
    """Störmer-Verlet, with the damping implicit at the midpoint. Explicit if the mass is lumped.

    Order 2. Stable while τ ω ≤ 2 for the highest frequency ω, whatever the damping.
    """

    def step(self, state: State, tau: float) -> State:
        M, B = self.system.mass, self.system.damping(state.t + tau / 2)
        half = self.solver.solve(
            M + tau / 2 * B,
            state.momentum + tau / 2 * state.force,
            self.fixed_velocity(state, tau),
        )
        return self.finish(state, tau, half, (M - tau / 2 * B) @ half, B)

    def stability_limit(self, end: float) -> float:
        return 2 / max(Spectrum(self.system, self.solver).highest_frequency(), 1e-300)
