"""Leapfrog on a modified displacement ũ, which makes it of order 4 for two products with K.

With ε = τ²/12, and δ and δ² the central differences, a step is

    u = ũ + ε M⁻¹(F(ũ) − K ũ),    M δ²ũ + B δũ = F(u) − K u.

Without B this is Takahashi and Imada's method (J. Phys. Soc. Japan 53, 1984). B and the implicit
springs enter in one of two forms, whose matrices are the `Equations` of modified_equation.py.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from rimwave.algebra.nodal import add_products
from rimwave.algebra.operator import Multiplied
from rimwave.algebra.vectors import Term, combination
from rimwave.kernels.pointwise import fused, into, picked
from rimwave.schemes.scheme import ExplicitScheme, Memory
from rimwave.schemes.state import State, bare
from rimwave.solvers.linear import LinearSolver
from rimwave.solvers.local import LocalSolver
from rimwave.solvers.modified_equation import STABLE_ANGLE, Equations, ModifiedEquations
from rimwave.support.arrays import Floats
from rimwave.system.budget import Sample, budget
from rimwave.system.system import System


class Motion(NamedTuple):
    t: float
    tau: float
    equations: Equations
    modified_displacement: Floats
    before: Floats  # its velocity half a step before
    half: Floats  # and half a step later
    u: Floats
    load: Floats | None
    powers: tuple[float, ...] = ()  # the work's and the loss's, now and perhaps a step before
    damped_velocity: Floats | None = None  # the u′ that a nonlinear damping got


class Leapfrog4(ExplicitScheme):
    """Order 4. Stable while τ ω ≤ 2√3 for the highest frequency ω, or less with stiff walls."""

    order = 4
    takes_drag = takes_moving_stiffness = True
    phase_error = 1 / 720
    needs_damping_at_start = True
    explicit_in_source = True
    stable_angle = STABLE_ANGLE
    _add_products = staticmethod(add_products)  # adjoint/leapfrog4.py replaces such primitives

    def __init__(self, system: System, solver: LinearSolver) -> None:
        super().__init__(system, solver)
        self._predictor = LocalSolver(system)
        self._corrector = LocalSolver(system) if system.damping_blocks else self._predictor  # N = P
        self._equations = ModifiedEquations(system, solver.spectrum)

    def step(self, state: State, tau: float) -> State:
        now = state.motion if isinstance(state, MovingState) else None
        if now and abs(now.tau - tau) > 1e-6 * tau:  # ũ belongs to one length of step
            now = None
        tau = now.tau if now else tau
        equations, kept_powers = self._equations.at(state.t + tau, tau), 2
        if not now or now.equations.is_mild != equations.is_mild:  # and to one form
            now = self._start(state, tau, self._equations.at(state.t, tau, equations.is_mild))
            if not now.equations.is_mild:  # its first loss is an impulse, and no sample to keep
                equations, kept_powers = self._equations.at(state.t + tau, tau, False), 1
        modified = self._sum((1, now.modified_displacement), (tau, now.half))
        then = self._motion(state.t + tau, tau, equations, modified, now.half)
        return self._next_state(state, now, then, kept_powers)

    def _motion(self, t: float, tau: float, A: Equations, modified: Floats, v: Floats) -> Motion:
        """From ũ at t, and its velocity v half a step before."""
        system, split = self.system, self.system.split
        q = self._add_products(None, (A.B, v), (A.S, modified))
        elastic, held = [A.K @ modified], self._held(t, tau, modified, v)

        def motion(velocity: Floats, is_last: bool = False) -> Motion:
            load = self._load(t, modified, velocity)
            u = self._shifted(A, modified, tau**2 / 12, [load, *elastic, q], self._fixed(t, 2))
            if is_last:  # K ũ is still in the cache, and the next product takes its memory
                elastic.clear()
            u[system.fixed] = system.prescribed(t)
            load = self._load(t, u, velocity) if system.load_depends_on_solution else load
            others = (A.D + split.layer_damping, v), (split.layer_implicit, modified)
            forces = [load, self._add_products((A.K + split.layer_explicit) @ u, *others), q]
            half = self._corrector.advance(v, tau, A.N, forces, held / tau)
            return Motion(t, tau, A, modified, v, half, u, load)

        if not system.nonlinear_dampings:
            return motion(v, is_last=True)
        central = self._sum((0.5, v), (0.5, motion(v).half))  # each pass gains an order in their v
        velocity = self._velocity(motion(self._velocity(motion(central))))
        return motion(velocity, is_last=True)._replace(damped_velocity=velocity)

    def _velocity(self, now: Motion) -> Floats:
        """u′ = ũ′ + (u − ũ)′, where ũ′ = δũ − 2 ε ũ‴. Both come from the equation's derivative."""
        system, (t, tau, A), eps = self.system, now[:3], now.tau**2 / 12
        central = self._sum((0.5, now.before), (0.5, now.half))
        a = self._sum((1 / tau, now.half), (-1 / tau, now.before))
        early, B, late = self._equations.dampings(t, tau)
        resisting = self._add_products(None, (B, a), (1 / tau * (late - early) + A.S, central))
        load_rate = self._load_rate(now, central, a)
        if system.moving_stiffness_keys:
            load_rate = self._add_products(load_rate, (-1 * system.stiffness_rate(t), now.u))
        v = central
        del central, a  # this is where a run takes most memory
        for factor, q in ((eps, None if A.is_mild else resisting), (-2 * eps, resisting)):
            v = self._shifted(A, v, factor, [load_rate, A.K @ v, q])
            v[system.fixed] = system.prescribed(t, 1)
        return v

    def _load_rate(self, now: Motion, v: Floats, a: Floats) -> Floats | None:
        system = self.system
        if now.load is None:
            return None

        def load_after(s: float) -> Floats:
            if not system.load_depends_on_solution:
                return system.load(now.t + s, now.u)
            u = self._sum((1, now.u), (s, v), (s**2 / 2, a))
            moved = self._sum((1, v), (s, a)) if system.nonlinear_dampings else v
            return system.whole_load(now.t + s, u, moved)

        gap = now.tau / 4 if now.t - system.start < now.tau / 2 else -now.tau / 4  # within the run
        own = system.whole_load(now.t, now.u, v) if system.nonlinear_dampings else now.load
        return self._sum(
            (-1.5 / gap, own), (2 / gap, load_after(gap)), (-0.5 / gap, load_after(2 * gap))
        )

    def _start(self, state: State, tau: float, A: Equations) -> Motion:
        """The motion that has the state's u and v. Each defect correction gains two orders."""
        modified, central = state.u, state.v
        for _ in range(2):
            trial, _ = self._first_motion(state, tau, A, modified, central)
            central = self._sum((1, state.v), (-1, self._velocity(trial)), (1, central))
            modified = self._sum((1, state.u), (-1, trial.u), (1, modified))
            del trial
        motion, damped = self._first_motion(state, tau, A, modified, central)
        if A.is_mild:
            return motion._replace(powers=self._powers(motion, state.v, state.v))
        # A stiff damping takes its share of the energy within this half step.
        return motion._replace(powers=self._powers(motion, (central + motion.half) / 2, damped))

    def _first_motion(
        self, state: State, tau: float, A: Equations, modified: Floats, v: Floats
    ) -> tuple[Motion, Floats]:
        """From ũ and δũ. Also the velocity on which the damping acts.

        These equations are explicit in B. The stiff form takes an implicit half step instead, and
        adds what that leaves out through N⁻¹M, which is 1 − O(τ) and removes what is stiff.
        """
        system, split, t, eps = self.system, self.system.split, state.t, tau**2 / 12
        q = self._add_products(None, (A.B, v), (A.S, modified))
        forces = [self._load(t, modified, state.v), A.K @ modified, q]
        if not A.is_mild:
            forces = [A.M @ self._predictor.solve(A.P, forces, self._fixed(t, 2))]
        u = self._shifted(A, modified, eps, forces, self._fixed(t, 2))
        load, held = self._load(t, u, state.v), self._held(t, tau, modified, v) / (tau / 2)
        B, S = A.B + A.D + split.layer_damping, A.S + split.layer_implicit
        forces = [load, self._add_products((A.K + split.layer_explicit) @ u, (B, v), (S, modified))]
        if A.is_mild:
            a, damped = self._corrector.solve(A.N - tau / 2 * A.D, forces, held), v
        else:
            solve, forces = partial(self._corrector.solve, A.N), [*forces, (tau / 2 * S) @ v]
            slow_a = solve([A.M @ solve(forces, held)], held)
            slow_v = solve([A.M @ v], v[system.fixed])
            a = solve([*forces, -tau / 2 * (B @ slow_a + S @ slow_v)], held)
            damped = v + tau / 2 * (a - slow_a)
        before, half = (self._sum((1, v), (side * tau / 2, a)) for side in (-1, 1))
        return Motion(t, tau, A, modified, before, half, u, load), damped

    def _shifted(
        self, A: Equations, x: Floats, factor: float, forces: Any, fixed: Floats | float = 0.0
    ) -> Floats:
        return self._predictor.advance(x, factor, A.P, forces, fixed, A.first_shifted)

    def _load(self, t: float, u: Floats, v: Floats) -> Floats | None:
        return self.system.whole_load(t, u, v) if self.system.has_load else None

    def _fixed(self, t: float, derivative: int) -> Floats | float:
        return self.system.prescribed(t, derivative) if self.system.fixed_values_move else 0.0

    def _held(self, t: float, tau: float, modified: Floats, v: Floats) -> Floats | float:
        """What v must gain at the Dirichlet unknowns, so that ũ reaches its next values."""
        system, fixed = self.system, self.system.fixed
        if not system.fixed_values_move:
            return 0.0
        target = system.prescribed(t + tau) - tau**2 / 12 * system.prescribed(t + tau, 2)
        # Data may end with the run, and this half step beyond it is then never taken.
        return np.nan_to_num((target - modified[fixed]) / tau - v[fixed], posinf=0, neginf=0)

    def _sum(self, *terms: Term) -> Floats:
        return combination(terms, self.system.layout.new_vector())

    def stability_limit(self, end: float) -> float:
        return self._equations.stable_step(self.limit_by_stiffness, end)

    def order_at(self, tau: float) -> int:
        A = self._equations.at(self.system.middle, tau)
        return 4 if A.is_mild and A.M.is_nodal else 2

    def _powers(self, now: Motion, v: Floats, damped: Floats) -> tuple[float, float]:
        system = self.system

        def undamped_side() -> Floats:  # it is read only at the Dirichlet unknowns
            result = system.stiffness_at(now.t) @ now.u
            result[system.fixed] += system.lumped_mass[system.fixed] * self._fixed(now.t, 2)
            return result

        loads = [] if now.load is None else [(1.0, now.load)]
        sample = Sample(1, now.t, v, loads, lambda: now.u, undamped_side)
        return budget(system, [sample._replace(damped=Multiplied(system.layout, damped))])

    @cached_property
    def _scratch(self) -> Floats:
        return np.zeros((2, self.system.layout.size))  # 0 where the budget needs no velocity

    def _next_state(self, state: State, now: Motion, then: Motion, kept_powers: int) -> State:
        system, tau = self.system, now.tau
        if system.keeps_its_energy:
            return self._state(then, state.work, state.dissipated)
        (tested, acted_on), (v, damped) = system.budget_places, self._scratch
        given = (picked(x, tested) for x in (now.u, then.u, now.before, now.half, then.half))
        _rough_velocity(into(picked(v, tested)), *given, 1 / tau)
        v[system.fixed] = self._fixed(then.t, 1)
        if then.equations.is_mild:
            damped = v
        else:
            ends = (picked(x, acted_on) for x in (then.before, then.half))
            _mean(into(picked(damped, acted_on)), *ends)
        powers = np.reshape([*self._powers(then, v, damped), *now.powers], (-1, 2))
        # The trapezoidal rule, or Adams and Moulton's of order 3.
        work, loss = tau * np.dot([[1 / 2] * 2, [5 / 12, 8 / 12, -1 / 12]][len(powers) - 2], powers)
        kept = tuple(powers[:kept_powers].ravel().tolist())
        return self._state(
            then._replace(powers=kept), state.work + float(work), state.dissipated + float(loss)
        )

    def _state(self, motion: Motion, work: float, dissipated: float) -> State:
        load = None if self.system.nonlinear_dampings else motion.load
        state = MovingState(
            self.system, self.solver, motion.t, motion.u, work, dissipated, load=load
        )
        state.motion, state.velocity = motion, partial(self._velocity, motion)
        return state

    def memory(self, state: State) -> Memory | None:
        if not isinstance(state, MovingState):
            return None
        now = state.motion
        numbers = [now.tau, float(now.equations.is_mild), *now.powers]
        return Memory([now.modified_displacement, now.before], numbers)

    def recall(self, state: State, memory: Memory) -> State:
        if len(memory.numbers) % 2:  # release d149887 had another ũ on walls, so start from u and v
            return state
        tau, is_mild, *powers = memory.numbers
        equations = self._equations.at(state.t, tau, bool(is_mild))
        motion = self._motion(state.t, tau, equations, *memory.vectors)
        return self._state(motion._replace(powers=tuple(powers)), state.work, state.dissipated)


class MovingState(State):
    """A state that knows its motion, and works out v only if asked."""

    motion: Motion
    velocity: Callable[[], Floats]

    @cached_property
    def v(self) -> Floats:
        return self.velocity()

    @cached_property
    def energy(self) -> float:
        """By a copy, as no step needs the products that it would keep."""
        return bare(self, "v", "rough_v").energy

    @cached_property
    def rough_v(self) -> Floats:
        return self.v if self.motion.damped_velocity is None else self.motion.damped_velocity


@fused
def _rough_velocity(
    earlier_u: Any, u: Any, earlier: Any, before: Any, half: Any, rate: Any
) -> list[Any]:
    """u′ as in `_velocity`, but to order 3 by backward differences."""
    jerk = half - 2 * before + earlier
    return [(half - before) * 0.5 - jerk * (1 / 6) + (u - earlier_u) * rate]


@fused
def _mean(first: Any, second: Any) -> list[Any]:
    return [(first + second) * 0.5]
