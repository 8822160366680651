from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from rimwave.equations.system import System
from rimwave.linear.solver import LinearSolver
from rimwave.schemes.scheme import Scheme
from rimwave.schemes.stage_solver import StageSolver
from rimwave.schemes.stages import Stage, budget, stage_at
from rimwave.schemes.state import State
from rimwave.support.arrays import Floats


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
    takes_drag = True

    def __init__(self, system: System, solver: LinearSolver) -> None:
        super().__init__(system, solver)
        self._stage_solver = StageSolver(system, solver, self.tableau.a)

    def step(self, state: State, tau: float) -> State:
        system, a, b = self.system, self.tableau.a, self.tableau.b
        times = (state.t + tau * self.tableau.c).tolist()
        stages: list[Stage] = []

        def residual(V: Floats) -> Floats:
            """M V_i = M v + τ Σ a_ij (F − B V − K U)_j, where U_i = u + τ Σ a_ij V_j."""
            stages.clear()
            momenta = np.empty(V.shape)
            for t, u, v, momentum in zip(times, state.u + tau * a @ V, V, momenta, strict=True):
                system.layout.remember(v)  # M and B have blocks in common
                stages.append(stage_at(system, t, u, v))
                momentum[:] = system.mass @ v
            return state.momentum + tau * a @ [stage.force for stage in stages] - momenta

        V = np.tile(state.v, (len(times), 1))
        if system.fixed_values_move:
            V[:, system.fixed] = state.v[system.fixed] + tau * a @ self._fixed_accelerations(
                state, tau, times
            )
        V = self._stage_solver.solve(residual, V, state, tau)

        accelerations = self.tableau.inverse @ (V - state.v) / tau
        u, v = state.u + tau * b @ V, state.v + tau * b @ accelerations
        return state.advanced(tau, u, v=v, budget=budget(system, tau * b, stages, accelerations))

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


class Gauss4(Gauss):
    order = 4
    solves_per_step = 20
    tableau = Tableau.gauss(2)


class Gauss6(Gauss):
    order = 6
    solves_per_step = 40
    tableau = Tableau.gauss(3)
