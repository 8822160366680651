from dataclasses import dataclass
from functools import cached_property, partial
from typing import ClassVar, Self

import numpy as np

from rimwave.algebra.operator import Multiplied, Operator, total_of
from rimwave.algebra.vectors import Term, combination
from rimwave.schemes.scheme import ExplicitScheme, Scheme
from rimwave.schemes.state import State, predictors_of, with_predictors
from rimwave.solvers.linear import LinearSolver
from rimwave.solvers.modified_equation import STABLE_ANGLE
from rimwave.solvers.predictor import SolutionPredictor
from rimwave.solvers.stages import StageSolver
from rimwave.support.arrays import Floats
from rimwave.system.budget import Sample, budget
from rimwave.system.system import System


@dataclass(frozen=True)
class Tableau:
    a: Floats
    b: Floats
    c: Floats

    @cached_property
    def inverse(self) -> Floats:
        return np.linalg.inv(self.a)

    @classmethod
    def gauss(cls, stages: int) -> Self:
        points, weights = np.polynomial.legendre.leggauss(stages)
        c, powers = (points + 1) / 2, np.arange(1, stages + 1)
        a = (c[:, None] ** powers / powers) @ np.linalg.inv(c[:, None] ** (powers - 1))
        return cls(a, weights / 2, c)


class Gauss(Scheme):
    """Collocation at s Gauss points, implicit in everything.

    Order 2s, A-stable, and it conserves the energy of a linear, undamped problem.
    Hairer and Wanner, Solving Ordinary Differential Equations II, section IV.5.
    """

    tableau: ClassVar[Tableau]
    takes_drag = takes_moving_stiffness = True

    def __init__(self, system: System, solver: LinearSolver) -> None:
        super().__init__(system, solver)
        self._stage_solver = StageSolver(system, solver, self.tableau.a)

    def step(self, state: State, tau: float) -> State:
        system, a, stages = self.system, self.tableau.a, self._stage_solver
        times = (state.t + tau * self.tableau.c).tolist()
        (predictor,) = predictors_of(state, 1)
        if abs(tau - predictor.tau) > 1e-6 * tau:
            predictor = SolutionPredictor(solves=predictor.solves, tau=tau)
        is_guessed = predictor.changes_slowly(system.comm)
        starts_at_v = not (is_guessed or system.fixed_values_move)
        equations = _Equations(system, self.tableau, state, tau, starts_at_v)
        stages.prepare(state.t, tau)
        V = self._stacked(predictor.solution) if is_guessed else np.tile(state.v, (len(times), 1))
        if system.fixed_values_move:
            gains = tau * a @ self._fixed_accelerations(state, tau, times)
            V[:, system.fixed] = state.v[system.fixed] + gains
        if is_guessed and not system.moving_stiffness_keys:  # its residual needs no product
            V += stages.correction(equations.right_side(V) - self._stacked(predictor.product))
        V = stages.solve(equations.residual, V, state.momentum, state.t)
        predictor = predictor.after(V.ravel(), equations.right.ravel())
        # Rounding in carried products does not decay with the solution, so they are renewed.
        result = equations.end(V, carries_products=is_guessed and predictor.solves % 8 > 0)
        return with_predictors(result, [predictor])

    def _stacked(self, terms: list[Term]) -> Floats:
        return combination(terms, np.empty(len(terms[0][1]))).reshape(len(self.tableau.b), -1)

    def _fixed_accelerations(self, state: State, tau: float, times: list[float]) -> Floats:
        """Those of the Dirichlet values, changed as little as ends the step exactly on the values.

        Imposing the values themselves at the stages would cost order on a fine mesh.
        """
        system, fixed, b = self.system, self.system.fixed, self.tableau.b
        exact = np.array([system.prescribed(t, 2) for t in times])
        gains = np.array([b, b @ self.tableau.a])
        u, v = (system.prescribed(state.t + tau, k) for k in (0, 1))
        needed = [(v - state.v[fixed]) / tau, (u - state.u[fixed] - tau * state.v[fixed]) / tau**2]
        return exact + np.linalg.pinv(gains) @ (needed - gains @ exact)


class _Equations:
    """M V_i = M v + τ Σ a_ij (F − B V − K U)_j, where U_i = u + τ Σ a_ij V_j.

    Only the V_j are multiplied by matrices. The products of the U_j are sums of theirs.
    """

    def __init__(
        self, system: System, tableau: Tableau, state: State, tau: float, starts_at_v: bool
    ) -> None:
        self._starts_at_v = starts_at_v
        self._system, self._tableau, self._state, self._tau = system, tableau, state, tau
        self._times = (state.t + tau * tableau.c).tolist()
        self._dampings = [system.damping(t) for t in self._times]
        self._stiffnesses = [system.stiffness_at(t) for t in self._times]
        self._is_steady = not system.moving_stiffness_keys
        self._elastic = (
            [state.elastic] if self._is_steady else [K @ state.u for K in self._stiffnesses]
        )
        self._stages: list[Multiplied] = []
        self._loads: list[Floats] = []
        self.right: Floats = np.empty(0)  # the last right side

    def _displacement(self, weights: Floats, V: Floats) -> Floats:
        terms = [(1, self._state.u), *zip(self._tau * weights, V, strict=True)]
        return combination(terms, self._system.layout.new_vector())

    def _load(self, t: float, weights: Floats, V: Floats, v: Floats) -> Floats:
        system = self._system
        u = self._displacement(weights, V) if system.load_depends_on_solution else self._state.u
        return system.whole_load(t, u, v)

    def right_side(self, V: Floats) -> Floats:
        """All but the terms that are linear in V."""
        system, state, a = self._system, self._state, self._tableau.a
        if len(self.right) and not system.load_depends_on_solution:
            return self.right
        if system.has_load:
            self._loads = [
                self._load(t, row, V, v) for t, row, v in zip(self._times, a, V, strict=True)
            ]
        self.right = np.empty(V.shape)
        for row, weights in zip(self.right, self._tau * a, strict=True):
            shares = [weights.sum()] if self._is_steady else weights
            known = [(1, state.momentum), *zip(np.negative(shares), self._elastic, strict=True)]
            combination([*known, *zip(weights, self._loads, strict=False)], row)
        return self.right

    def residual(self, V: Floats) -> Floats:
        system, tau, a = self._system, self._tau, self._tableau.a
        if self._stages or not self._starts_at_v:
            self._stages = [Multiplied(system.layout, v) for v in V]
        else:
            self._stages = [Multiplied(system.layout, self._state.v)] * len(V)
        right = self.right_side(V)
        result = np.empty(V.shape)
        for i, weights in enumerate(tau * a):
            matrices = [
                -float(i == j) * system.mass
                - weights[j] * B
                - self._mean_stiffness(weights * tau * a[:, j])
                for j, B in enumerate(self._dampings)
            ]
            shares = [x for v, A in zip(self._stages, matrices, strict=True) for x in v.shares(A)]
            result[i] = total_of(system.layout, shares, [(1, right[i])])
        return result

    def _mean_stiffness(self, weights: Floats) -> Operator:
        """The weighted sum of K at the stages."""
        if self._is_steady:
            return float(weights.sum()) * self._stiffnesses[0]
        terms = (weight * K for weight, K in zip(weights, self._stiffnesses, strict=True))
        return sum(terms, Operator(self._system.layout))

    def end(self, V: Floats, carries_products: bool) -> State:
        """The new state, from the V of the last residual."""
        system, state, tau, b = self._system, self._state, self._tau, self._tableau.b
        gains = b @ self._tableau.inverse
        kept, layout = 1 - gains.sum(), system.layout

        def stepped(start: Term, weights: Floats, matrix: Operator) -> Floats | None:
            if not carries_products:
                return None
            terms = zip(self._stages, weights, strict=True)
            return total_of(layout, [x for v, c in terms for x in v.shares(c * matrix)], [start])

        return state.advanced(
            tau,
            self._displacement(b, V),
            v=combination(
                [(kept, state.v), *zip(gains, V, strict=True)], system.layout.new_vector()
            ),
            momentum=stepped((kept, state.momentum), gains, system.mass),
            elastic=stepped((1, state.elastic), tau * b, system.stiffness)
            if self._is_steady
            else None,
            budget=budget(system, [self._sample(V, i) for i in range(len(V))], state.t),
        )

    def _sample(self, V: Floats, i: int) -> Sample:
        system, tableau, tau = self._system, self._tableau, self._tau
        u = partial(self._displacement, tableau.a[i], V)

        def undamped_side() -> Floats:
            a = tableau.inverse[i] @ (V - self._state.v) / tau
            return system.mass @ a + self._stiffnesses[i] @ u()

        loads = [(1.0, load) for load in self._loads[i : i + 1]]
        weight, t, stage = tau * tableau.b[i], self._times[i], self._stages[i]
        return Sample(weight, t, stage.vector, loads, u, undamped_side, damped=stage)


class Gauss4(Gauss):
    order = 4
    solves_per_step = 20
    tableau = Tableau.gauss(2)


class Gauss6(Gauss):
    order = 6
    solves_per_step = 40
    tableau = Tableau.gauss(3)


class GaussAtExplicitSteps(Gauss4, ExplicitScheme):
    """Stands in for leapfrog4 where no step can be explicit, at the steps that it would take."""

    stable_angle = STABLE_ANGLE
