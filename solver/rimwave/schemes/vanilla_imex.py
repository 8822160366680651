from rimwave.schemes.half_step import HalfStepScheme
from rimwave.schemes.state import State


class VanillaImex(HalfStepScheme):
    """Implicit in the linear part, explicit in F, with the damping taken at both ends of the step.

    Order 2. The mesh does not limit its step. Jiao, Li and Zhao, arXiv:2410.20784, section 3.2.
    """

    needs_damping_at_start = True

    def step(self, state: State, tau: float) -> State:
        M, K = self.system.mass, self.system.stiffness
        B = self.system.damping(state.t + tau)
        correction = self.correction(state, B)
        rhs = (1, state.momentum), (tau / 2, state.force), (tau / 4, correction)
        half, _ = self.solve(state, tau, M + tau / 2 * B + tau**2 / 4 * K, *rhs)
        end = self.drift(state, tau, half)
        # The paper's third line less its first. So put, no huge damping cancels against itself.
        momentum = (2 * M).times(
            half, (-1, state.momentum), (tau / 2, end.load), (-tau / 2, state.load)
        )
        return self.finish(state, half, end, momentum, B, correction)
