from rimwave.schemes.state import State
from rimwave.schemes.vanilla_imex import VanillaImex


class CrankNicolson(VanillaImex):
    """The trapezoidal rule, implicit in F too. It takes a source in v at the midpoint.

    Order 2, A-stable. Jiao, Li and Zhao, arXiv:2410.20784, appendix A.
    """

    explicit_in_source = False

    def step(self, state: State, tau: float) -> State:
        system, state = self.system, self.with_midpoint_stiffness(state, tau)
        M, B, K = system.mass, system.damping(state.t + tau), system.stiffness_at(state.t + tau / 2)
        matrix, lag = M + tau / 2 * B + tau**2 / 4 * K, self.lagging_force(state, tau)
        known = [(1, state.momentum), (-tau / 2, state.elastic), (tau / 4, state.load)]
        known += self.times(-tau / 2, lag)
        if system.sources:
            half = self.half_step(state, tau, matrix, *known, end_weight=tau / 4)
        else:
            load = system.load(state.t + tau, state.u)
            half = self.half_step(state, tau, matrix, *known, (tau / 4, load))._replace(load=load)
        end = self.advance_displacement(state, tau, half.v, half.load)
        # The paper's third line less its first. So put, no huge damping cancels against itself.
        momentum = (2 * M).times(half.v, (-1, state.momentum))
        return self.next_state(state, half, end, momentum, state.t + tau, lag)
