"""NOT THE PRINTED SCHEMES: three variants that do what the authors' program does.

They are first order, and exist only to explain the paper's curves; see docs/paper.md. They use
nothing but rimwave's public interface, and assume no Dirichlet boundary.
"""

from collections.abc import Callable

from rimwave import Scheme, State

type Gamma = Callable[[float], float]

NO_BUDGET = (0.0, 0.0)  # the paper has no use for work and dissipation


def mismatched_vanilla(gamma: Gamma) -> type[Scheme]:
    class MismatchedVanilla(Scheme):
        """The correction has the bulk-plus-surface mass, though γ has the bulk mass alone."""

        order = 1

        def step(self, state: State, tau: float) -> State:
            system, t = self.system, state.t + tau
            M, B, K = system.mass, system.damping(t), system.stiffness
            correction = tau / 4 * (gamma(t) - gamma(state.t)) * state.momentum
            half = self.solver.solve(
                M + tau / 2 * B + tau**2 / 4 * K,
                state.momentum + tau / 2 * state.force + correction,
            )
            u, elastic = state.u + tau * half, state.elastic + (tau * K) @ half
            force = system.load(t, u) - elastic
            momentum = (M - tau / 2 * B + tau**2 / 4 * K) @ half + tau / 2 * force + correction
            return state.advanced(
                tau, u, momentum=momentum, elastic=elastic, force=force, budget=NO_BUDGET
            )

    return MismatchedVanilla


def mismatched_crank_nicolson(gamma: Gamma) -> type[Scheme]:
    class MismatchedCrankNicolson(Scheme):
        """The same mismatch. F is made implicit by fixed-point iteration."""

        order = 1
        earlier_load = None

        def step(self, state: State, tau: float) -> State:
            system, t = self.system, state.t + tau
            M, B, K = system.mass, system.damping(t), system.stiffness
            correction = tau / 4 * (gamma(t) - gamma(state.t)) * state.momentum
            rhs = state.momentum - tau / 2 * state.elastic + correction
            load = state.load if self.earlier_load is None else 2 * state.load - self.earlier_load
            self.earlier_load, enough = state.load, 1e-18 * system.dot(rhs, rhs)
            for iteration in range(50):
                impulse = tau / 4 * (state.load + load)
                matrix = M + tau / 2 * B + tau**2 / 4 * K
                half = self.solver.solve(matrix, rhs + impulse, series=iteration)
                u = state.u + tau * half
                guess, load = load, system.load(t, u)
                change = tau / 4 * (load - guess)
                if system.dot(change, change) <= enough:
                    break
            else:
                raise ArithmeticError(f"the fixed-point iteration fails at t = {t}")
            elastic = state.elastic + (tau * K) @ half
            momentum = (M - tau / 2 * B + tau**2 / 4 * K) @ half - tau / 2 * elastic
            momentum += correction + impulse + 2 * change
            return state.advanced(
                tau, u, momentum=momentum, elastic=elastic, load=load, budget=NO_BUDGET
            )

    return MismatchedCrankNicolson


def frozen_runge_kutta(gamma: Gamma) -> type[Scheme]:
    class FrozenRungeKutta(Scheme):
        """All four stages take γ from the start of the step."""

        order = 1
        solves_per_step = 4

        def step(self, state: State, tau: float) -> State:
            system, B = self.system, self.system.damping(state.t)
            u, v = state.u.copy(), state.v.copy()
            stage_v = stage_a = 0.0
            for stage, (node, weight) in enumerate([(0, 1), (0.5, 2), (0.5, 2), (1, 1)]):
                stage_u, stage_v = state.u + node * tau * stage_v, state.v + node * tau * stage_a
                force = system.load(state.t + node * tau, stage_u) - system.stiffness @ stage_u
                stage_a = self.solver.solve(system.mass, force - B @ stage_v, series=stage)
                u += tau * weight / 6 * stage_v
                v += tau * weight / 6 * stage_a
            return state.advanced(tau, u, v=v, budget=NO_BUDGET)

    return FrozenRungeKutta


VARIANTS = {
    "vanilla-imex": mismatched_vanilla,
    "crank-nicolson": mismatched_crank_nicolson,
    "rk4": frozen_runge_kutta,
}
