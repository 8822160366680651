"""The paper's main scheme: half a step in v, a full one in u, and half a step in v.

`step` has the paper's first and third lines, multiplied by M. Since uⁿ = u^{n+1} − τ v^{n+1/2}, the
third line's −τ/2 K uⁿ − τ²/4 K v^{n+1/2} appears as −τ/2 K u^{n+1} + τ²/4 K v^{n+1/2}. The result
is kept as the momentum M v^{n+1}, so M is never inverted.
"""

from copy import copy
from typing import NamedTuple

import numpy as np

from rimwave.algebra.operator import Operator
from rimwave.algebra.vectors import Term, combination
from rimwave.schemes.scheme import Scheme
from rimwave.schemes.state import State, predictors_of, with_predictors
from rimwave.solvers.predictor import SolutionPredictor
from rimwave.support.arrays import Floats
from rimwave.system.budget import Sample, budget


class HalfStep(NamedTuple):
    v: Floats  # v^{n+1/2}
    predictor: SolutionPredictor  # of the next one
    nonlinear_damping: Floats | None = None  # the terms of F that hold a velocity, at the midpoint
    load: Floats | None = None  # F^{n+1}, where the scheme is implicit in it

    def impulse(self, time: float) -> list[Term]:
        return [] if self.nonlinear_damping is None else [(time, self.nonlinear_damping)]


class End(NamedTuple):
    """Where a step of τ takes u, and the forces there."""

    tau: float
    u: Floats
    stiffness_force: Floats  # K u
    load: Floats  # F


class RevisedImex(Scheme):
    """Implicit in the linear part, explicit in F, with the damping taken at the midpoint.

    Order 2. The mesh does not limit its step. Jiao, Li and Zhao, arXiv:2410.20784, section 3.3.
    """

    order = 2
    takes_drag = takes_moving_stiffness = True
    explicit_in_source = True

    def step(self, state: State, tau: float) -> State:
        state, middle = self.with_midpoint_stiffness(state, tau), state.t + tau / 2
        M, B, K = (
            self.system.mass,
            self.system.damping(middle),
            self.implicit_stiffness(middle, tau),
        )
        first_line = (1, state.momentum), (tau / 2, state.load), (-tau / 2, state.elastic)
        half = self.half_step(state, tau, M + tau / 2 * B + tau**2 / 4 * K, *first_line)
        end = self.advance_displacement(state, tau, half.v)
        momentum = (M - tau / 2 * B + tau**2 / 4 * K).times(
            half.v, (tau / 2, end.load), (-tau / 2, end.stiffness_force), *half.impulse(tau / 2)
        )
        return self.next_state(state, half, end, momentum, middle)

    def implicit_stiffness(self, t: float, tau: float) -> Operator:
        return self.system.stiffness_at(t)

    def with_midpoint_stiffness(self, state: State, tau: float) -> State:
        """A K that holds t is taken at the midpoint throughout the step, as the damping is."""
        if not self.system.moving_stiffness_keys:
            return state
        state = copy(state)
        state.elastic = self.system.stiffness_at(state.t + tau / 2) @ state.u
        return state

    def prepare(self, tau: float) -> None:
        system, middle = self.system, self.system.start + tau / 2
        M, B, K = system.mass, system.damping(middle), system.stiffness_at(middle)
        self.solver.preconditioner.renew(M + tau / 2 * B + tau**2 / 4 * K)

    def half_step(
        self, state: State, tau: float, matrix: Operator, *rhs: Term, end_weight: float = 0.0
    ) -> HalfStep:
        """Solves the first line. A source in v is implicit at the midpoint, as the damping is.

        With an `end_weight`, so much of F^{n+1} joins the right side.
        """
        system, fixed_values = self.system, self.fixed_velocity(state, tau)
        (predictor,), known = predictors_of(state, 1), self.sum(*rhs)
        if not (system.nonlinear_dampings or end_weight):
            return HalfStep(*self.solver.solve_next(matrix, known, fixed_values, predictor))
        middle, end, latest = state.t + tau / 2, state.t + tau, HalfStep(known, predictor)

        def u(v: Floats, share: float) -> Floats:
            return self.sum((1, state.u), (share * tau, v))

        def right_side(v: Floats) -> Floats:
            nonlocal latest
            damping = system.drag(middle, u(v, 0.5), v) if system.nonlinear_dampings else None
            latest = HalfStep(
                v, predictor, damping, system.load(end, u(v, 1)) if end_weight else None
            )
            loads = [] if latest.load is None else [(end_weight, latest.load)]
            return self.sum((1, known), *latest.impulse(tau / 2), *loads)

        def slope(v: Floats) -> Operator:
            result = system.nonlinear_damping_jacobian(middle, u(v, 0.5), v, tau**2 / 4, tau / 2)
            return (
                result + end_weight * tau * system.load_jacobian(end, u(v, 1))
                if end_weight
                else result
            )

        if not system.nonlinear_dampings or predictor.changes_slowly(system.comm):
            guess = self.sum(*predictor.solution)
        else:  # a strong damping punishes a guess that overshoots
            guess = np.array(predictor.solutions[0] if predictor.solutions else state.rough_v)
        guess[system.fixed] = fixed_values
        v = self.solver.solve_nonlinear(matrix, right_side, slope, guess, known, state.t)
        return latest._replace(v=v, predictor=predictor.after(v))

    def fixed_velocity(self, state: State, tau: float) -> Floats:
        """The v^{n+1/2} that takes the Dirichlet unknowns to their next values."""
        return (self.system.prescribed(state.t + tau) - state.u[self.system.fixed]) / tau

    def advance_displacement(
        self, state: State, tau: float, half: Floats, load: Floats | None = None
    ) -> End:
        """u^{n+1} = uⁿ + τ v^{n+1/2}. `load` is F^{n+1}, if the scheme has it already."""
        system, u = self.system, self.sum((1, state.u), (tau, half))
        K = system.stiffness_at(state.t + tau / 2)
        stiffness_force = (tau * K).times(half, (1, state.elastic))
        if load is None:
            load = system.load(state.t + tau, u) if system.has_load else state.load
        return End(tau, u, stiffness_force, load)

    def sum(self, *terms: Term) -> Floats:
        return combination(terms, self.system.layout.new_vector())

    def next_state(
        self,
        state: State,
        half: HalfStep,
        end: End,
        momentum: Floats,
        damped_at: float,
        lagging_force: Floats | None = None,
    ) -> State:
        """The step's damping force is B(damped_at) v^{n+1/2}, plus any `lagging_force`."""
        system, fixed, v, tau = self.system, self.system.fixed, half.v, end.tau
        if system.fixed_values_move:  # the third line does not hold there
            momentum[fixed] = 2 * (system.mass @ v)[fixed] - state.momentum[fixed]
        midpoint = Sample(
            tau,
            damped_at,
            v,
            [(0.5, state.load), (0.5, end.load), *half.impulse(1)] if system.has_load else [],
            lambda: self.sum((0.5, state.u), (0.5, end.u)),
            lambda: (momentum - state.momentum) / tau + (state.elastic + end.stiffness_force) / 2,
            lagging_force,
        )
        earlier, is_steady = half.predictor.solutions[:2][-1], not system.moving_stiffness_keys
        result = state.advanced(
            tau,
            end.u,
            momentum=momentum,
            elastic=end.stiffness_force if is_steady else None,
            load=end.load,
            budget=budget(system, [midpoint], state.t),
            v_guess=lambda: 1.5 * v - 0.5 * earlier,
        )
        return with_predictors(result, [half.predictor])
