"""schemes/leapfrog4.py on the tape. The scheme's own code runs, with other primitives."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from rimwave.adjoint.operators import TapedOperator, solution
from rimwave.adjoint.system import TapedSystem
from rimwave.adjoint.tape import Variable
from rimwave.adjoint.twin import Record, TapedState, Twin
from rimwave.algebra.operator import Multiplied, Operator
from rimwave.schemes.leapfrog4 import Leapfrog4, Motion, MovingState
from rimwave.schemes.state import State, Step, bare
from rimwave.solvers.local import LocalSolver
from rimwave.solvers.modified_equation import (
    LARGEST_SHARE,
    Compliance,
    Equations,
    ModifiedEquations,
    WallResponse,
    wall_forces,
)
from rimwave.support.arrays import Floats


class Leapfrog4Twin(Twin):
    def __init__(self, system: TapedSystem, scheme: Leapfrog4) -> None:
        super().__init__(system, scheme)
        self._taped = _TapedLeapfrog4(system, scheme)

    def vectors(self, with_velocity: bool) -> int:
        return 4 + self.system.has_load

    def record(self, state: State, with_velocity: bool) -> Record:
        """A copy, as the run's own state will gain vectors."""
        if not isinstance(state, MovingState):
            return Record(bare(state, "v"))
        kept = MovingState(self.system.system, self.scheme.solver, state.t, state.u)
        kept.motion, kept.velocity = state.motion, state.velocity
        return Record(kept)

    def first(self, t: float, u: Any, v: Any) -> TapedState:
        return TapedState(
            t, u, lambda: v, [u, v], State(self._taped.system, self.scheme.solver, t, u, v=v)
        )

    def leaves(self, record: Record) -> TapedState:
        assert isinstance(record.state, MovingState)
        known = record.state.motion
        if known.load is None:
            known = known._replace(load=np.zeros(len(known.u)))
        vectors = {x: self.tape.leaf(partial(getattr, known, x)) for x in _CARRIED}
        return self._taped.taped_state(self._taped.state_like(known, vectors))

    def step(self, state: TapedState, step: Step, after: Record) -> TapedState:
        result = self._taped.step(state.details, step.tau)
        assert isinstance(result, MovingState)
        assert isinstance(after.state, MovingState)
        result.t = step.end
        for name in _CARRIED[:-1]:
            getattr(result.motion, name).learn(getattr(after.state.motion, name))
        return self._taped.taped_state(result)

    def finish(self) -> None:
        self._taped.compliance.finish()


_CARRIED = "modified_displacement", "before", "half", "u", "load"


class _TapedLeapfrog4(Leapfrog4):
    system: Any

    def __init__(self, system: TapedSystem, scheme: Leapfrog4) -> None:
        self.system, self.solver, self._tape = system, scheme.solver, system.tape
        own, self._has_extra_fields = vars(scheme), len(system.layout.unknown_fields) > 1
        self._predictor: Any = _TapedLocalSolver(system, own["_predictor"])
        self._corrector: Any = _TapedLocalSolver(system, own["_corrector"])
        self.compliance = _TapedCompliance(system, own["_equations"].compliance)
        spectrum: Any = _TapedSpectrum(system)
        self._equations = ModifiedEquations(self.system, spectrum)
        self._equations.compliance = self.compliance.at

    def state_like(self, known: Motion, vectors: dict[str, Any]) -> Any:
        equations = self._equations.at(known.t, known.tau, known.equations.is_mild)
        return self._state(known._replace(equations=equations, **vectors), 0.0, 0.0)

    def taped_state(self, state: Any) -> TapedState:
        carried = [getattr(state.motion, x) for x in _CARRIED]
        return TapedState(state.t, state.u, lambda: state.v, carried, state)

    def _add_products(self, result: Any, *pairs: tuple[Operator, Any]) -> Any:
        products = [(1.0, A @ x) for A, x in pairs if isinstance(A, TapedOperator)]
        return self._tape.sum((1, result), *products) if products else result

    def _shifted(self, A: Equations, x: Any, factor: float, forces: Any, fixed: Any = 0.0) -> Any:
        if A.is_mild or not self._has_extra_fields:
            return self._predictor.advance(x, factor, A.P, forces, fixed)
        shift = self._predictor.solve(A.P, forces, fixed)
        return x + factor * self._tape.masked(shift, slice(A.first_shifted), is_kept=False)

    def _sum(self, *terms: Any) -> Any:
        return self._tape.sum(*terms)

    def _load(self, t: float, u: Any, v: Any) -> Any:
        return self.system.whole_load(t, u, v)

    def _fixed(self, t: float, derivative: int) -> Any:
        return self.system.prescribed(t, derivative)

    def _held(self, t: float, tau: float, modified: Any, v: Any) -> Any:
        system = self.system
        if not system.fixed_values_move:
            return self._tape.zero()
        target = system.prescribed(t + tau) - tau**2 / 12 * system.prescribed(t + tau, 2)
        gain = (target - modified) / tau - v
        return self._tape.masked(gain, np.flatnonzero(~np.isfinite(target.value)), is_kept=False)

    def _powers(self, now: Motion, v: Floats, damped: Floats) -> tuple[float, float]:
        return 0.0, 0.0


class _TapedLocalSolver:
    def __init__(self, system: TapedSystem, forward: LocalSolver) -> None:
        self._system, self._forward = system, forward
        self._transposed = system.new_transposed_solver()

    def solve(self, matrix: TapedOperator, forces: list[Any], fixed_values: Any = 0.0) -> Variable:
        tape = self._system.tape
        return solution(
            matrix,
            tape.sum((1, forces[0]), *((-1, x) for x in forces[1:])),
            fixed_values if isinstance(fixed_values, Variable) else tape.zero(),
            lambda A, rhs, values: self._forward.solve(A, [rhs], values),
            lambda A, rhs: self._transposed(A.plain, rhs),
            self._system.has_moving_ends,
        )

    def advance(
        self, start: Variable, factor: float, matrix: TapedOperator, forces: Any, fixed: Any
    ) -> Variable:
        x = self.solve(matrix, forces, fixed)
        result = start + factor * x
        if matrix.parts:
            result.on_learning = lambda value: x.learn((value - start.value) / factor)
        return result


class _TapedSpectrum:
    def __init__(self, system: TapedSystem) -> None:
        self.small_cells_for = system.small_cells_for
        self.nodal_rates = system.solver.spectrum.nodal_rates


class _TapedCompliance:
    """W of solvers/modified_equation.py. Its adjoint is summed for as long as τ stays."""

    def __init__(self, system: TapedSystem, plain: Any) -> None:
        self.system, self._plain = system, plain
        self._tau, self._adjoint = 0.0, np.zeros(system.layout.size)

    def at(self, tau: float) -> _ComplianceAt:
        return _ComplianceAt(self, self._plain(tau), tau)

    def add_adjoint(self, tau: float, adjoint: Floats) -> None:
        if tau != self._tau:
            self.finish()
        self._tau = tau
        self._adjoint += adjoint

    def finish(self) -> None:
        """`WallResponse.of`, backwards."""
        system, tape, tau, adjoint = self.system, self.system.tape, self._tau, self._adjoint
        if not tau:
            return
        self._tau, self._adjoint = 0.0, np.zeros(len(adjoint))
        inverse, push, stiffness, share, W = WallResponse.of(system.system, tau)
        of_divisor = -(W**2) * adjoint  # W = 1/(M − ε K), unless the share is clipped
        is_free = (share > 0) & (share < LARGEST_SHARE)
        of_force = np.divide(-(tau**2) / 12 * of_divisor, push, out=0 * push, where=is_free)
        K = system.split.explicit
        assert isinstance(K, TapedOperator)
        K.pull_values(tape, 1, of_force, push)
        of_push = K.transposed() @ of_force - of_force * stiffness
        of_mass = of_divisor * np.where(is_free, 1, 1 - share) - of_push * push * inverse
        system.mass.pull_values(tape, 1, of_mass, np.ones(len(push)))
        for velocity, force in wall_forces(system.system):
            B = system.damping(system.middle)
            B.pull_values(tape, 1, of_push * inverse * np.sign(force), velocity)


@dataclass(frozen=True, eq=False)
class _ComplianceAt:
    sums: _TapedCompliance
    plain: Compliance
    tau: float

    def between(self, left: TapedOperator, right: TapedOperator) -> TapedOperator:
        system = self.sums.system
        W_matters = left.terms and right.terms and (system.mass.parts or system.stiffness.parts)
        part = _Between(self, left, right) if left.parts or right.parts or W_matters else None
        is_void = not (left.terms or right.terms)
        return system.with_part(self.plain.between(left, right), None if is_void else part)


@dataclass(frozen=True, eq=False)
class _Between:
    """first W last."""

    compliance: _ComplianceAt
    first: TapedOperator
    last: TapedOperator

    def pull(self, weight: float, left: Multiplied, right: Variable) -> None:
        compliance, tape, W = self.compliance, right.tape, self.compliance.plain.diagonal
        x, y = self.first.transposed() @ left.vector, self.last.plain @ right.value
        compliance.sums.add_adjoint(compliance.tau, weight * x * y)
        self.first.pull(weight, left, tape.constant(lambda: W * y))
        if self.last.parts:
            self.last.pull(weight, Multiplied(tape.layout, W * x), right)
