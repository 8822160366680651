from rimwave.algebra.vectors import Term
from rimwave.schemes.revised_imex import RevisedImex
from rimwave.schemes.state import State
from rimwave.support.arrays import Floats


class VanillaImex(RevisedImex):
    """Implicit in the linear part, explicit in F, with the damping taken at both ends of the step.

    Order 2. The mesh does not limit its step. Jiao, Li and Zhao, arXiv:2410.20784, section 3.2.
    """

    needs_damping_at_start = True

    def step(self, state: State, tau: float) -> State:
        system, state = self.system, self.with_midpoint_stiffness(state, tau)
        M, B, K = system.mass, system.damping(state.t + tau), system.stiffness_at(state.t + tau / 2)
        lag = self.lagging_force(state, tau)
        first_line = [(1, state.momentum), (tau / 2, state.load), (-tau / 2, state.elastic)]
        first_line += self.times(-tau / 2, lag)
        half = self.half_step(state, tau, M + tau / 2 * B + tau**2 / 4 * K, *first_line)
        end = self.advance_displacement(state, tau, half.v)
        # The paper's third line less its first. So put, no huge damping cancels against itself.
        momentum = (2 * M).times(
            half.v, (-1, state.momentum), (tau / 2, end.load), (-tau / 2, state.load)
        )
        return self.next_state(state, half, end, momentum, state.t + tau, lag)

    def lagging_force(self, state: State, tau: float) -> Floats | None:
        """½ (Bⁿ − B^{n+1}) vⁿ. With B^{n+1} v^{n+1/2} it makes the mean of B v at the two ends."""
        change = self.system.damping(state.t) - self.system.damping(state.t + tau)
        return (0.5 * change) @ state.rough_v if change.terms else None

    @staticmethod
    def times(factor: float, force: Floats | None) -> list[Term]:
        return [] if force is None else [(factor, force)]

    def prepare(self, tau: float) -> None:
        pass
