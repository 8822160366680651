"""schemes/gauss.py on the tape."""

from copy import copy
from typing import Any

import numpy as np

from rimwave.adjoint.system import TapedSystem
from rimwave.adjoint.tape import Variable
from rimwave.adjoint.twin import Record, TapedState, Twin
from rimwave.algebra.operator import Multiplied, Operator, total_of
from rimwave.schemes.gauss import Gauss
from rimwave.schemes.state import State, Step, bare, predictors_of
from rimwave.solvers.stages import StageSolver
from rimwave.support.arrays import Floats


class GaussTwin(Twin):
    def __init__(self, system: TapedSystem, scheme: Gauss) -> None:
        super().__init__(system, scheme)
        self._tableau, plain, transposes = scheme.tableau, system.system, system.transposes
        transposed: Any = copy(plain)
        transposed.damping = lambda t: transposes(plain.damping(t))
        transposed.stiffness_at = lambda t: transposes(plain.stiffness_at(t))
        self._stage_solver = StageSolver(transposed, system.new_solver(), self._tableau.a.T)

    def vectors(self, with_velocity: bool) -> int:
        return 2 + len(self._tableau.b)

    def record(self, state: State, with_velocity: bool) -> Record:
        stages = (x.solutions[0].reshape(len(self._tableau.b), -1) for x in predictors_of(state))
        return Record(bare(state, "v"), next(stages, None))

    def first(self, t: float, u: Variable, v: Variable) -> TapedState:
        return TapedState(t, u, lambda: v, [u, v])

    def leaves(self, record: Record) -> TapedState:
        state = record.state
        return self.first(state.t, self.tape.leaf(lambda: state.u), self.tape.leaf(lambda: state.v))

    def step(self, state: TapedState, step: Step, after: Record) -> TapedState:
        system, add, (u, v), tau = self.system, self.tape.sum, state.carried, step.tau
        a, b, times = self._tableau.a, self._tableau.b, (state.t + tau * self._tableau.c).tolist()
        stages = after.stages
        assert stages is not None

        def displacement(weights: Floats, V: list[Variable]) -> Variable:
            return add((1, u), *zip(tau * weights, V, strict=True))

        def residuals(V: list[Variable]) -> list[Variable]:
            U = [displacement(row, V) for row in a]
            forces = [
                add(
                    (1, system.whole_load(t, x, y)),
                    (-1, system.damping(t) @ y),
                    (-1, system.stiffness_at(t) @ x),
                )
                for t, x, y in zip(times, U, V, strict=True)
            ]
            return [
                add((1, system.mass @ (y - v)), *zip(-tau * row, forces, strict=True))
                for y, row in zip(V, a, strict=True)
            ]

        def solve_transposed(sides: list[Floats]) -> list[Floats]:
            return list(self._multipliers(np.array(sides), state.t, tau, u.value, stages))

        held = self._fixed_stages(state, tau, times)
        V = self.tape.root(list(stages), residuals, held, solve_transposed, system.has_moving_ends)
        gains = b @ self._tableau.inverse
        end_v = add((1 - gains.sum(), v), *zip(gains, V, strict=True)).learn(after.state.v)
        return self.first(step.end, displacement(b, V).learn(after.state.u), end_v)

    def _fixed_stages(self, state: TapedState, tau: float, times: list[float]) -> list[Variable]:
        system, add, (u, v), a, b = (
            self.system,
            self.tape.sum,
            state.carried,
            self._tableau.a,
            self._tableau.b,
        )
        if not system.has_moving_ends:
            return [v] * len(b)
        end_u, end_v = (system.prescribed(state.t + tau, k) for k in (0, 1))
        needed = [(end_v - v) / tau, (end_u - u - tau * v) / tau**2]
        gains = np.array([b, b @ a])
        change = np.linalg.pinv(gains)
        weights = tau * a @ np.hstack([np.eye(len(b)) - change @ gains, change])
        given = [*(system.prescribed(t, 2) for t in times), *needed]
        return [add((1, v), *zip(row, given, strict=True)) for row in weights]

    def _multipliers(self, sides: Floats, t: float, tau: float, u: Floats, V: Floats) -> Floats:
        """The Λ with M Λ_k + B_kᵀ μ_k + τ Σ a_jk K_jᵀ μ_j = side_k, where μ_j = τ Σ a_ij Λ_i.

        B and K include the slopes of F at the stages.
        """
        system, a, layout = self.system.system, self._tableau.a, self.system.layout
        slopes = [
            self._slopes(
                t + tau * c, u + tau * row @ V if system.load_depends_on_solution else u, v
            )
            for c, row, v in zip(self._tableau.c.tolist(), a, V, strict=True)
        ]
        none = Operator(layout)
        matrices = [
            [
                sum(
                    (tau**2 * a[i, j] * a[j, k] * K for j, (_, K) in enumerate(slopes)),
                    none + float(i == k) * system.mass + tau * a[i, k] * slopes[k][0],
                )
                for i in range(len(V))
            ]
            for k in range(len(V))
        ]
        start = np.zeros(sides.shape)

        def residual(multipliers: Floats) -> Floats:
            if multipliers is start:
                return sides
            factors = [Multiplied(layout, x) for x in multipliers]
            shares = (
                [s for x, A in zip(factors, row, strict=True) for s in x.shares(-1 * A)]
                for row in matrices
            )
            return np.array(
                [total_of(layout, x, [(1, y)]) for x, y in zip(shares, sides, strict=True)]
            )

        self._stage_solver.prepare(t, tau)
        return self._stage_solver.solve(residual, start, start[0], t)

    def _slopes(self, t: float, u: Floats, v: Floats) -> tuple[Operator, Operator]:
        """Bᵀ and Kᵀ."""
        system = self.system.system
        B, K = system.damping(t), system.stiffness_at(t)
        if system.sources:
            K -= system.load_jacobian(t, u)
        if system.nonlinear_dampings:
            K -= system.nonlinear_damping_jacobian(t, u, v, 1, 0)
            B -= system.nonlinear_damping_jacobian(t, u, v, 0, 1)
        return self.system.transposes(B), self.system.transposes(K)
