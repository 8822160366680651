"""Vectors that remember how they were made, so that adjoints can flow back through a step.

A value is worked out only if a derivative needs it, and a step tells the tape those that the run
has found already. So recording a step takes no solve, and mostly no product.
"""

from __future__ import annotations

import heapq
import itertools
from collections.abc import Callable, Sequence
from copy import copy
from functools import cached_property

import numpy as np

from rimwave.algebra.layout import Layout
from rimwave.algebra.vectors import Term, combination
from rimwave.support.arrays import Floats, Indices

type Backward = Callable[[float, Floats], None]  # it gets the adjoint as a factor and a vector


class Tape:
    def __init__(self, layout: Layout, fixed: Indices) -> None:
        self.layout, self.fixed = layout, fixed
        self.has_fixed = bool(layout.comm.allreduce(len(fixed)))
        self.serial_numbers = itertools.count()
        self._waiting: list[tuple[int, Callable[[], None]]] = []

    def constant(self, value: Callable[[], Floats]) -> Variable:
        return Variable(self, value, None, is_active=False)

    def leaf(self, value: Callable[[], Floats]) -> Variable:
        """An input, which keeps its adjoint."""
        return Variable(self, value, None)

    def zero(self) -> Variable:
        return self.constant(lambda: np.zeros(self.layout.size))

    def sum(self, *terms: tuple[float, Variable | None]) -> Variable:
        """None is 0."""
        given = [(float(c), x) for c, x in terms if x is not None and c]

        def value() -> Floats:
            return combination([(c, x.value) for c, x in given], self.layout.new_vector())

        def backward(factor: float, adjoint: Floats) -> None:
            for c, x in given:
                x.add_adjoint(factor * c, adjoint)

        return Variable(self, value, backward, any(x.is_active for _, x in given))

    def masked(self, x: Variable, places: Indices | slice, is_kept: bool) -> Variable:
        """With zeros at some places, or if those are kept at all others."""

        def mask(vector: Floats) -> Floats:
            result = np.zeros(len(vector)) if is_kept else vector.copy()
            result[places] = vector[places] if is_kept else 0
            return result

        return Variable(
            self, lambda: mask(x.value), lambda c, y: x.add_adjoint(c, mask(y)), x.is_active
        )

    def root(
        self,
        known: Sequence[Floats],
        residuals: Callable[[list[Variable]], list[Variable]],
        fixed_values: Sequence[Variable],
        solve_transposed: Callable[[list[Floats]], Sequence[Floats]],
        has_moving_ends: bool,
    ) -> list[Variable]:
        """The vectors, already known, at which the residuals vanish at the free unknowns.

        `solve_transposed` inverts the transposed Jacobian there. `has_moving_ends` says whether
        the fixed values depend on anything that is differentiated.
        """
        # What the residuals leave of the adjoint is 0, but at the fixed unknowns.
        unknowns = [self.masked(x, self.fixed, is_kept=True) for x in fixed_values]
        for x, value in zip(unknowns, known, strict=True):
            x.value, x.is_active = value, has_moving_ends
        equations, sides = residuals(unknowns), dict[int, Floats]()

        def solve() -> None:
            found = [sides.get(k, np.zeros(self.layout.size)) for k in range(len(known))]
            for k, multiplier in enumerate(solve_transposed(found)):
                equations[k].add_adjoint(-1.0, multiplier)
                unknowns[k].add_adjoint(1.0, found[k])

        place = next(self.serial_numbers)  # after the residuals, and before the results

        def result(k: int) -> Variable:
            def backward(factor: float, adjoint: Floats) -> None:
                if not sides:
                    self.schedule(place, solve)
                sides[k] = adjoint if factor == 1 else factor * adjoint

            return Variable(self, lambda: known[k], backward)

        return list(map(result, range(len(known))))

    def schedule(self, serial_number: int, action: Callable[[], None]) -> None:
        heapq.heappush(self._waiting, (-serial_number, action))

    def backward(self) -> None:
        """Passes every adjoint on, from the latest variable to the first."""
        while self._waiting:
            heapq.heappop(self._waiting)[1]()


class Variable:
    __array_ufunc__ = None

    def __init__(
        self,
        tape: Tape,
        compute: Callable[[], Floats],
        backward: Backward | None,
        is_active: bool = True,
    ) -> None:
        """One that is not active depends on nothing that is differentiated."""
        self.tape, self.compute, self.backward, self.is_active = tape, compute, backward, is_active
        self._serial_number = next(tape.serial_numbers)
        self.adjoint: list[Term] = []
        self.on_learning: Callable[[Floats], object] | None = None

    @cached_property
    def value(self) -> Floats:
        return self.compute()

    @cached_property
    def local(self) -> Floats:
        return self.tape.layout.with_ghosts(self.value)

    def learn(self, value: Floats) -> Variable:
        """Its value, as the run found it."""
        self.value = value
        if self.on_learning:
            self.on_learning(value)
        return self

    def add_adjoint(self, factor: float, vector: Floats) -> None:
        if self.is_active:
            if not self.adjoint:
                self.tape.schedule(self._serial_number, self._pass_on)
            self.adjoint.append((factor, vector))

    def _pass_on(self) -> None:
        if len(self.adjoint) > 1:
            self.adjoint = [(1.0, combination(self.adjoint, self.tape.layout.new_vector()))]
        if self.backward:
            self.backward(*self.adjoint.pop())

    def __add__(self, other: Variable) -> Variable:
        return self.tape.sum((1, self), (1, other))

    def __sub__(self, other: Variable) -> Variable:
        return self.tape.sum((1, self), (-1, other))

    def __rmul__(self, factor: float) -> Variable:
        return self.tape.sum((factor, self))

    def __truediv__(self, divisor: float) -> Variable:
        return self.tape.sum((1 / divisor, self))

    def __getitem__(self, fixed: Indices) -> Variable:
        """On the tape, the values at the fixed unknowns are a whole vector. Only those are read."""
        return self

    def __setitem__(self, fixed: Indices, values: Variable) -> None:
        """It must not have been used yet."""
        if self.tape.has_fixed:
            free, held = (
                self.tape.masked(copy(self), fixed, False),
                self.tape.masked(values, fixed, True),
            )
            self.__dict__ = vars(free + held)
