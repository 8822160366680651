"""The generalized-α method of Chung and Hulbert (J. Appl. Mech. 60, 1993).

It is in the form of Arnold and Brüls (Multibody Syst. Dyn. 18, 2007), where the equation holds at
the end of the step. With q for u″, and a for the acceleration of Newmark's formulas:

    u^{n+1} = uⁿ + τ vⁿ + τ² ((½ − β) aⁿ + β a^{n+1})
    v^{n+1} = vⁿ + τ ((1 − γ) aⁿ + γ a^{n+1})
    (1 − α_m) a^{n+1} + α_m aⁿ = (1 − α_f) q^{n+1} + α_f qⁿ
    M q^{n+1} + B v^{n+1} + K u^{n+1} = F^{n+1}
"""

from typing import ClassVar, NamedTuple, Self

from rimwave.algebra.operator import Operator
from rimwave.case.tables import Time
from rimwave.schemes.scheme import Memory, Scheme
from rimwave.schemes.state import State, acceleration_from, predictors_of, with_predictors
from rimwave.solvers.predictor import SolutionPredictor
from rimwave.support.arrays import Floats
from rimwave.system.budget import Sample, budget

_MOST_STRETCH = 3.0  # of a − q for a longer step; after a sliver, more would amplify rounding


class _Accelerations(NamedTuple):
    tau: float  # of the step that made them
    a: Floats
    q: Floats


class _Accelerating(State):
    accelerations: _Accelerations


class _Linear(NamedTuple):
    """A vector at the end of the step, as a function of the velocity there."""

    known: Floats
    slope: float

    def at(self, v: Floats) -> Floats:
        return self.known + self.slope * v


class GeneralizedAlpha(Scheme):
    """Order 2, A-stable and implicit in F. A step multiplies a wave that is far too fast for it
    by `spectral_radius`."""

    order = 2
    takes_drag = takes_moving_stiffness = needs_damping_at_start = has_numerical_loss = True
    spectral_radius: ClassVar[float]

    @classmethod
    def configured(cls, time: Time) -> type[Self]:
        rho = 0.8 if time.spectral_radius is None else time.spectral_radius
        phase_error = (11 * rho**2 - 14 * rho + 11) / (24 * (1 + rho) ** 2)
        own = {"spectral_radius": rho, "phase_error": phase_error, "__module__": __name__}
        return type(cls.__name__, (cls,), own)

    def step(self, state: State, tau: float) -> State:
        system, rho, t, fixed = self.system, self.spectral_radius, state.t + tau, self.system.fixed
        alpha_m, alpha_f = (2 * rho - 1) / (rho + 1), rho / (rho + 1)
        gamma, beta = 1 / 2 + alpha_f - alpha_m, (1 + alpha_f - alpha_m) ** 2 / 4
        old_a, old_q = self._accelerations(state, tau)
        a = _Linear(-(state.v / tau + (1 - gamma) * old_a) / gamma, 1 / (gamma * tau))
        u = _Linear(
            state.u + tau * state.v + tau**2 * ((1 / 2 - beta) * old_a + beta * a.known),
            tau**2 * beta * a.slope,
        )
        q = _Linear(
            ((1 - alpha_m) * a.known + alpha_m * old_a - alpha_f * old_q) / (1 - alpha_f),
            (1 - alpha_m) / (1 - alpha_f) * a.slope,
        )
        for derivative, x in ((0, u), (2, q)):
            x.known[fixed] = system.prescribed(t, derivative) - x.slope * system.prescribed(t, 1)
        v, predictor = self._velocity(state, t, u, q)
        new = _Accelerations(tau, a.at(v), q.at(v))
        return with_predictors(self._next_state(state, u.at(v), v, new, old_q), [predictor])

    def _accelerations(self, state: State, tau: float) -> tuple[Floats, Floats]:
        """a lags behind q by a share of the step, so a step of another length rescales that."""
        if isinstance(state, _Accelerating):
            last, a, q = state.accelerations
            return q + min(tau / last, _MOST_STRETCH) * (a - q), q
        system, t = self.system, state.t
        force = system.whole_load(t, state.u, state.v) - system.damping(t) @ state.v - state.elastic
        q = acceleration_from(state, force)
        return q, q

    def _velocity(
        self, state: State, t: float, u: _Linear, q: _Linear
    ) -> tuple[Floats, SolutionPredictor]:
        system, (predictor,) = self.system, predictors_of(state, 1)
        M, K, scale = system.mass, system.stiffness_at(t), 1 / q.slope
        matrix = M + scale * system.damping(t) + scale * u.slope * K
        known = -scale * (M @ q.known + K @ u.known)
        if not system.load_depends_on_solution:
            known += scale * system.load(t, state.u)
            return self.solver.solve_next(matrix, known, system.prescribed(t, 1), predictor)

        def right_side(v: Floats) -> Floats:
            return known + scale * system.whole_load(t, u.at(v), v)

        def slope(v: Floats) -> Operator:
            in_u = u.slope * system.load_jacobian(t, u.at(v))
            return scale * (in_u + system.nonlinear_damping_jacobian(t, u.at(v), v, u.slope, 1))

        guess = state.v.copy()
        guess[system.fixed] = system.prescribed(t, 1)
        v = self.solver.solve_nonlinear(matrix, right_side, slope, guess, known, state.t)
        return v, predictor.after(v)

    def _next_state(
        self, state: State, u: Floats, v: Floats, new: _Accelerations, old_q: Floats
    ) -> State:
        system, tau, middle = self.system, new.tau, state.t + new.tau / 2
        mean_u, mean_v, mean_q = (state.u + u) / 2, (state.v + v) / 2, (old_q + new.q) / 2
        ends = (state.t, state.u, state.v), (state.t + tau, u, v)
        sample = Sample(
            tau,
            middle,
            mean_v,
            [(0.5, system.whole_load(*x)) for x in ends] if system.has_load else [],
            lambda: mean_u,
            lambda: system.mass @ mean_q + system.stiffness_at(middle) @ mean_u,
        )
        result = state.advanced(tau, u, v=v, budget=budget(system, [sample], state.t))
        # Its own loss is what Newmark's formulas differ by from the trapezoidal rule.
        kinetic = system.physical(mean_v), system.mass @ (v - state.v - tau * mean_q)
        elastic = u - state.u - tau * mean_v, system.physical_stiffness_at(middle) @ mean_u
        result.numerical_loss -= system.dot(*kinetic) + system.dot(*elastic)
        return _with(result, new)

    def memory(self, state: State) -> Memory | None:
        if not isinstance(state, _Accelerating):
            return None
        return Memory(list(state.accelerations[1:]), [state.accelerations.tau])

    def recall(self, state: State, memory: Memory) -> State:
        return _with(state, _Accelerations(memory.numbers[0], *memory.vectors))


def _with(state: State, accelerations: _Accelerations) -> State:
    result = object.__new__(_Accelerating)
    vars(result).update(vars(state), accelerations=accelerations)
    return result
