"""Solves the linear systems of a time scheme, whose matrix may change a little at every step."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from rimwave.arrays import Floats
from rimwave.errors import NotFiniteError
from rimwave.linear.choice import Choice, CostModel
from rimwave.linear.inverse import DivergedError, KeptInverse, Method
from rimwave.linear.series import Series
from rimwave.parallel import total, total_memory
from rimwave.system.operator import Operator
from rimwave.system.system import System

_MOST_ROUNDS = 40
_SLACK = 2.0  # PETSc measures the residual in a norm of its own


@dataclass(frozen=True)
class SolverSettings:
    method: Method | None = None  # None chooses
    tolerance: float | None = None  # None ties it to the error of time stepping
    petsc: dict[str, Any] = field(default_factory=dict)
    dimension: int = 2  # these two guide the choice
    expected_solves: float = 100

    def for_mass_matrix(self) -> Self:
        return replace(self, method="krylov", petsc={})


class LinearSolver:
    """PETSc works on a kept copy of the matrix, and the true matrix checks and corrects its work.

    The copy is renewed only when corrections have cost as much as renewing it. A damping that
    changes in time therefore needs no matrix addition and no new factor in a step.
    """

    def __init__(self, system: System, settings: SolverSettings) -> None:
        self.settings = settings
        self.method: Method = settings.method or "krylov"
        self.solves = self.iterations = self.rebuilds = 0
        self._system = system
        self._inverse = KeptInverse(system, settings.petsc)
        self._memory = total_memory(system.comm)
        automatic = settings.method is None and not settings.petsc
        self._choice = Choice(settings.expected_solves) if automatic else None
        self._series: dict[Hashable, Series] = {}
        self._kept: Operator | None = None
        self._weights = np.empty(0)
        self._fresh_rounds: list[int] = []
        self._wasted = 0.0

    def solve(
        self,
        matrix: Operator,
        rhs: Floats,
        fixed_values: Floats | float = 0.0,
        *,
        series: Hashable = 0,
    ) -> Floats:
        """The x with matrix @ x = rhs at the free unknowns and x = fixed_values at the others.

        The first guess continues the earlier solutions of the same `series`; give each stage of a
        step its own. The result is read-only, and its products with operators cost almost nothing.
        """
        if matrix.is_diagonal:
            return self._divide(matrix, rhs, fixed_values)
        self._prepare(matrix)
        if series not in self._series:
            # On a small mesh two more digits cost little, and make restarts all but exact.
            loosest = 2e-8 if self._system.layout.global_size > 100_000 else 1e-10
            self._series[series] = Series(len(rhs), loosest)
        past = self._series[series]
        x = past.solutions.predict()
        x[self._system.fixed] = fixed_values
        if self._system.fixed_values_move or not past.solutions:
            residual = rhs - matrix @ x
        else:
            residual = past.products.shortfall(rhs)
        (left,) = self._norms(residual)
        if past.review_is_due():
            size, change = self._norms(rhs, rhs - past.products.latest)
            past.review(size or left, change, self.settings.tolerance)
        x, product = self._correct(matrix, rhs, x, residual, left, past.goal)
        past.solutions.append(x)
        past.products.append(product)
        return x

    def improve(self, matrix: Operator, rhs: Floats, guess: Floats, tolerance: float) -> Floats:
        """Solve from a guess, which also gives the fixed values, to a relative residual."""
        if matrix.is_diagonal:
            return self._divide(matrix, rhs, guess[self._system.fixed])
        self._prepare(matrix)
        residual = rhs - matrix @ guess
        size, left = self._norms(rhs, residual)
        return self._correct(matrix, rhs, guess.copy(), residual, left, tolerance * (size or left))[0]

    def precondition(self, matrix: Operator, rhs: Floats) -> Floats:
        """A rough solution, for an outer iteration. It is 0 at the fixed unknowns."""
        if self._kept is None or self._kept.terms != matrix.terms:
            self._rebuild(matrix)
        rhs = rhs.copy()
        rhs[self._system.fixed] = 0
        x, cost = self._apply(matrix, rhs, 0.02)
        self._review(matrix, cost, rounds=1, digits=1.7)
        return x

    def norm(self, matrix: Operator, vector: Floats) -> float:
        """Of a residual at the free unknowns, weighted so that units and cell sizes cancel."""
        self._prepare(matrix)
        return self._norms(vector)[0]

    def close(self) -> None:
        self._inverse.close()

    def _norms(self, *vectors: Floats) -> list[float]:
        squares = [float(np.dot(vector * self._weights, vector)) for vector in vectors]
        norms = np.sqrt(total(self._system.comm, squares))
        if not np.isfinite(norms).all():
            raise NotFiniteError("a linear system is not finite")
        return list(norms.tolist())

    def _divide(self, matrix: Operator, rhs: Floats, fixed_values: Floats | float) -> Floats:
        x = rhs / matrix.diagonal()
        x[self._system.fixed] = fixed_values
        return x

    def _correct(
        self, matrix: Operator, rhs: Floats, x: Floats, residual: Floats, left: float, goal: float
    ) -> tuple[Floats, Floats]:
        """Correct x until the true residual is small. Returns x and matrix @ x."""
        first, cost, rounds = left, 0.0, 0
        while True:
            if left > goal:
                residual[self._system.fixed] = 0
                correction, spent = self._apply(matrix, residual, max(goal / left, 1e-13))
                correction += x
                x, cost, rounds = correction, cost + spent, rounds + 1
            self._system.layout.remember(x)
            product = matrix @ x
            residual = rhs - product
            before, (left,) = left, self._norms(residual)
            if left <= _SLACK * goal:
                break
            if left > 0.3 * before > 0.3 * goal and self._is_stale(matrix):
                self._rebuild(matrix)
            elif left > 0.9 * before > 0.9 * goal and rounds > 2 or rounds > _MOST_ROUNDS:
                if left < 1e-7 * self._norms(rhs)[0] + 1e-10 * first:
                    break  # as good as rounding allows
                raise DivergedError(
                    "a linear solve diverged: its residual does not fall. Use a smaller time.step "
                    'or solver.method = "direct", and check any options under [solver.petsc].'
                )
        if rounds:
            self._review(matrix, cost, rounds, math.log10(first / goal) if first > goal else 0)
        return x, product

    def _apply(self, matrix: Operator, residual: Floats, reduction: float) -> tuple[Floats, float]:
        while True:
            try:
                correction, iterations = self._inverse.solve(residual, reduction)
            except DivergedError:
                self._norms(residual)
                if not (self._choice and (other := self._choice.after_failure(self._model))):
                    raise
                self.method = other
                self._rebuild(matrix)
            else:
                self.iterations += iterations
                return correction, self._model.solve(self.method, iterations)

    def _review(self, matrix: Operator, cost: float, rounds: int, digits: float) -> None:
        """Renew the kept matrix, or change the method, if that has come to pay."""
        self.solves += 1
        if len(self._fresh_rounds) < 2:
            self._fresh_rounds.append(rounds)
        elif rounds > max(self._fresh_rounds):
            self._wasted += self._model.solve(self.method, 1) * (rounds - max(self._fresh_rounds))
        method = self._choice.review(self._model, cost, digits) if self._choice else self.method
        worn_out = self._wasted > self._model.setup(self.method) and self._is_stale(matrix)
        if method != self.method or worn_out:
            self.method = method
            self._rebuild(matrix)

    def _is_stale(self, matrix: Operator) -> bool:
        return self._kept is None or self._kept.terms != matrix.terms

    def _prepare(self, matrix: Operator) -> None:
        if self._kept is None:
            self._rebuild(matrix)

    def _rebuild(self, matrix: Operator) -> None:
        system = self._system
        self._weights = 1 / np.abs(matrix.diagonal())
        self._norms(self._weights * 0)
        self._weights[system.fixed] = 0
        self._inverse.rebuild(matrix, self.method)
        self._model = CostModel(
            system.layout.global_size,
            self._inverse.entries,
            self.settings.dimension,
            matrix.is_symmetric,
            self._memory,
        )
        self._kept, self._fresh_rounds, self._wasted = matrix, [], 0.0
        self.rebuilds += 1
