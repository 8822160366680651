"""Operators that know the terms which they are made of, and so can be differentiated."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol
from weakref import WeakKeyDictionary

from rimwave.adjoint.sensitivities import FormSensitivity
from rimwave.adjoint.tape import Tape, Variable
from rimwave.algebra.blocks import Block
from rimwave.algebra.nodal import add_products
from rimwave.algebra.operator import Multiplied, Operator, total_of
from rimwave.solvers.small_cells import LocallyImplicitNodes
from rimwave.support.arrays import Floats


class Part(Protocol):
    def pull(self, weight: float, left: Multiplied, right: Variable) -> None:
        """Adds to the gradient that of weight × leftᵀ A right, for fixed vectors."""


@dataclass(frozen=True)
class Terms:
    """Some of the case's, at one time."""

    sensitivities: tuple[FormSensitivity, ...]
    t: float

    def pull(self, weight: float, left: Multiplied, right: Variable) -> None:
        for sensitivity in self.sensitivities:
            sensitivity.add(weight, self.t, left, right.local)


class Transposes:
    """Each block's is made once, as the solvers know a matrix by its blocks."""

    def __init__(self) -> None:
        self._known: WeakKeyDictionary[Block, Block] = WeakKeyDictionary()

    def __call__(self, operator: Operator) -> Operator:
        for block in operator.terms:
            if not block.symmetric and block not in self._known:
                self._known[block] = block.transposed()
        terms = {x if x.symmetric else self._known[x]: c for x, c in operator.terms.items()}
        return Operator(operator.layout, terms)


class TapedOperator(Operator):
    """Its product with a variable is a variable."""

    def __init__(
        self, operator: Operator, parts: dict[Part, float], transposes: Transposes
    ) -> None:
        super().__init__(operator.layout, operator.terms)
        self.parts, self._transposes = {x: c for x, c in parts.items() if c}, transposes

    def __add__(self, other: Operator) -> TapedOperator:
        parts = self.parts.copy()
        for part, factor in other.parts.items() if isinstance(other, TapedOperator) else ():
            parts[part] = parts.get(part, 0.0) + factor
        return TapedOperator(super().__add__(other), parts, self._transposes)

    __radd__ = __add__

    def __sub__(self, other: Operator) -> TapedOperator:
        return self + -1.0 * other

    def __rmul__(self, factor: float) -> TapedOperator:
        parts = {x: factor * c for x, c in self.parts.items()}
        return TapedOperator(super().__rmul__(factor), parts, self._transposes)

    @cached_property
    def plain(self) -> Operator:
        return Operator(self.layout, self.terms)

    def transposed(self) -> Operator:
        return self._transposes(self.plain)

    def __matmul__(self, x: Any) -> Any:
        def backward(factor: float, adjoint: Floats) -> None:
            left = Multiplied(self.layout, adjoint) if self.parts else None
            if x.is_active and self.terms:
                x.add_adjoint(factor, self._transposed_times(adjoint, left))
            if left:
                self.pull(factor, left, x)

        is_active = bool(self.parts or (self.terms and x.is_active))
        return Variable(x.tape, lambda: self.plain @ x.value, backward, is_active)

    def _transposed_times(self, vector: Floats, multiplied: Multiplied | None) -> Any:
        transposed = self.transposed()
        if transposed.is_nodal:
            return add_products(None, (transposed, vector))
        return (
            total_of(self.layout, multiplied.shares(transposed))
            if multiplied
            else transposed @ vector
        )

    def pull(self, weight: float, left: Multiplied, right: Variable) -> None:
        for part, factor in self.parts.items():
            part.pull(weight * factor, left, right)

    def pull_values(self, tape: Tape, weight: float, left: Floats, right: Floats) -> None:
        if self.parts:
            self.pull(weight, Multiplied(self.layout, left), tape.constant(lambda: right))


@dataclass(frozen=True, eq=False)
class SmallCells:
    """K_I = K_:S (γ M + K_SS)⁻¹ K_S: of solvers/small_cells.py. S and γ change only by jumps."""

    block: LocallyImplicitNodes
    mass: TapedOperator
    stiffness: TapedOperator

    def pull(self, weight: float, left: Multiplied, right: Variable) -> None:
        y, z = map(self.block.inner_solution, (right.value, left.vector))
        self.stiffness.pull_values(right.tape, weight, left.vector, y)
        self.stiffness.pull_values(right.tape, weight, z, right.value - y)
        self.mass.pull_values(right.tape, -weight * self.block.gamma, z, y)


def solution(
    matrix: TapedOperator,
    rhs: Variable,
    fixed_values: Variable,
    solve: Callable[[Operator, Floats, Floats], Floats],
    solve_transposed: Callable[[TapedOperator, Floats], Floats],
    has_moving_ends: bool,
) -> Variable:
    """The x with matrix @ x = rhs at the free unknowns. `solve` is the last resort."""
    tape = rhs.tape
    known = tape.constant(lambda: solve(matrix.plain, rhs.value, fixed_values.value[tape.fixed]))
    held = tape.masked(fixed_values, tape.fixed, is_kept=True)

    def backward(factor: float, adjoint: Floats) -> None:
        multiplier = solve_transposed(matrix, adjoint)
        rhs.add_adjoint(factor, multiplier)
        if matrix.parts:
            matrix.pull(-factor, Multiplied(tape.layout, multiplier), known)
        if has_moving_ends:
            held.add_adjoint(factor, adjoint - matrix.transposed() @ multiplier)

    x = Variable(tape, lambda: known.value, backward)
    x.on_learning = lambda value: setattr(known, "compute", lambda: value)
    return x
