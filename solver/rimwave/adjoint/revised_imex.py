"""schemes/revised_imex.py on the tape, and with it the leapfrog."""

from typing import Any

from rimwave.adjoint.operators import TapedOperator
from rimwave.adjoint.system import TapedSystem
from rimwave.adjoint.tape import Variable
from rimwave.adjoint.twin import Record, TapedState, Twin
from rimwave.schemes.leapfrog import Leapfrog
from rimwave.schemes.revised_imex import RevisedImex
from rimwave.schemes.state import State, Step, bare
from rimwave.support.arrays import Floats


class RevisedImexTwin(Twin):
    def __init__(self, system: TapedSystem, scheme: RevisedImex) -> None:
        super().__init__(system, scheme)
        self._solve_transposed = system.new_transposed_solver()

    def vectors(self, with_velocity: bool) -> int:
        return 2 + with_velocity

    def record(self, state: State, with_velocity: bool) -> Record:
        return Record(bare(state, "momentum", *["v"] * with_velocity))

    def first(self, t: float, u: Variable, v: Variable) -> TapedState:
        return TapedState(t, u, lambda: v, [u, self.system.mass @ v, self.system.load(t, u)])

    def leaves(self, record: Record) -> TapedState:
        state, leaf = record.state, self.tape.leaf
        carried = [leaf(lambda: state.u), leaf(lambda: state.momentum), leaf(lambda: state.load)]
        return self._state(state, *carried)

    def _state(self, known: State, u: Variable, momentum: Variable, load: Variable) -> TapedState:
        def velocity() -> Variable:
            return self.system.by_mass(momentum, self.system.prescribed(known.t, 1)).learn(known.v)

        return TapedState(known.t, u, velocity, [u, momentum, load])

    def step(self, state: TapedState, step: Step, after: Record) -> TapedState:
        system, add, t, tau = self.system, self.tape.sum, state.t, step.tau
        (u, momentum, load), middle = state.carried, t + tau / 2
        M, B, K = system.mass, system.damping(middle), system.stiffness_at(middle)
        S = tau**2 / 4 * self._implicit_stiffness(K, tau)
        matrix, known = M + tau / 2 * B + S, (after.state.u - u.value) / tau

        def drag(v: Variable) -> Variable | None:
            return system.drag(middle, u + tau / 2 * v, v) if system.nonlinear_dampings else None

        def first_line(unknowns: list[Variable]) -> list[Variable]:
            (v,) = unknowns
            forces = (-tau / 2, load), (tau / 2, K @ u), (-tau / 2, drag(v))
            return [add((1, matrix @ v), (-1, momentum), *forces)]

        def solve_transposed(sides: list[Floats]) -> list[Floats]:
            if not system.system.nonlinear_dampings:
                return [self._solve_transposed(matrix.plain, sides[0])]
            midpoint = middle, u.value + tau / 2 * known, known
            slope = system.system.nonlinear_damping_jacobian(*midpoint, tau**2 / 4, tau / 2)
            return [self._solve_transposed.less(matrix.plain, slope, sides[0], t)]

        held = (system.prescribed(t + tau) - u) / tau
        (half,) = self.tape.root(
            [known], first_line, [held], solve_transposed, system.has_moving_ends
        )
        end = add((1, u), (tau, half)).learn(after.state.u)
        end_load = system.load(t + tau, end)
        forces = (tau / 2, end_load), (-tau / 2, K @ end), (tau / 2, drag(half))
        return self._state(
            after.state, end, add((1, (M - tau / 2 * B + S) @ half), *forces), end_load
        )

    def _implicit_stiffness(self, K: TapedOperator, tau: float) -> TapedOperator:
        if not isinstance(self.scheme, Leapfrog):
            return K
        system = self.system
        springs: Any = system.split.implicit + system.split.layer_implicit
        return springs + system.small_cells_for(tau, 2) if system.is_local else springs
