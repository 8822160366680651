"""Solves the linear systems of a time scheme, whose matrix may change a little at every step."""

import math
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from rimwave.algebra.operator import Operator
from rimwave.algebra.vectors import Term, combination, weighted_square
from rimwave.kernels.pointwise import Sum, fused, into
from rimwave.solvers.factor import Factor
from rimwave.solvers.local import LocalSolver
from rimwave.solvers.newton import NoConvergenceError, find_root
from rimwave.solvers.petsc import DivergedError
from rimwave.solvers.preconditioner import RefinementPass, ReusedPreconditioner
from rimwave.solvers.predictor import SolutionPredictor
from rimwave.solvers.settings import SolverSettings
from rimwave.solvers.small_cells import has_small_cells
from rimwave.solvers.spectrum import Spectrum
from rimwave.support.arrays import Floats
from rimwave.support.errors import NotFiniteError
from rimwave.support.parallel import total
from rimwave.system.split import is_local
from rimwave.system.system import System

_MOST_ROUNDS = 300
_SWEEP_GAIN = 8.0  # what one application of the preconditioner can be trusted to gain
_SLACK = 2.0  # PETSc measures the residual in a norm of its own


class LinearSolver:
    """PETSc works on a kept copy of the matrix. The true matrix checks and corrects its work."""

    def __init__(
        self, system: System, settings: SolverSettings, spectrum: Spectrum | None = None
    ) -> None:
        self.settings = settings
        self.spectrum: Spectrum = spectrum or Spectrum(
            system, lambda x: self.improve(system.mass, x, None, 1e-4)
        )
        self.preconditioner = ReusedPreconditioner(system, settings)
        self._system, self._new = system, system.layout.new_vector
        self._series: dict[Hashable, SolutionPredictor] = {}  # for schemes of users
        self.tolerance = settings.tolerance  # None ties it to the error of time stepping
        self._weighed_at = -1
        self._weights = np.empty(0)
        self._local = LocalSolver(system)
        # On a small mesh two more digits cost little, and make restarts all but exact.
        self._loosest = 2e-8 if system.layout.global_size > 100_000 else 1e-10
        self._touches_up = False  # whether solves have been ending with one more sweep
        self.factors: list[Factor] = []  # a scheme's own, which are closed with the solver

    @property
    def suits_whole_factors(self) -> bool:
        """Whether the problem is so small that each rank had best factorise all of it."""
        settings, layout = self.settings, self._system.layout
        most = (4_000 if settings.dimension == 3 else 40_000) * (2 if layout.comm.size == 1 else 1)
        return (
            settings.method in (None, "direct")
            and not settings.petsc
            and layout.global_size - layout.comm.allreduce(layout.extra_size)
            <= most  # walls add no fill
        )

    def aim_at(self, tolerance: float) -> None:
        """Set the relative residual, unless the case has."""
        self.tolerance = self.settings.tolerance or tolerance

    def forget(self) -> None:
        """Drop what earlier solves have taught, as they belong to a step that was rejected."""
        self._series.clear()
        self._weighed_at = -1
        self.preconditioner.forgive()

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
        predictor = self._series.get(series, SolutionPredictor())
        x, self._series[series] = self.solve_next(matrix, rhs, fixed_values, predictor)
        return x

    def solve_next(
        self, matrix: Operator, rhs: Floats, fixed_values: Floats | float, past: SolutionPredictor
    ) -> tuple[Floats, SolutionPredictor]:
        """The same, from the caller's own predictor. Also the predictor that follows."""
        if is_local(matrix):
            self._system.layout.remember(x := self._local.solve(matrix, [rhs], fixed_values))
            return x, SolutionPredictor((x, *past.solutions[:1]))
        self._weigh_by(matrix)
        guess, expected = past.solution, past.product
        if self._system.fixed_values_move or not expected:
            x = combination(guess, self._new())
            x[self._system.fixed] = fixed_values
            guess, expected = [(1, x)], [(1.0, matrix @ x)]
        residual, left = self._residual(rhs, *expected)
        if past.review_is_due(left, self._weighed_at):
            size, change = self._norms(rhs, rhs - past.products[0] if past.products else rhs)
            past = past.reviewed(
                size or left, change, self._weighed_at, self.tolerance, self._loosest
            )
        x, product = self._correct(matrix, rhs, guess, residual, left, past.goal, fixed_values)
        return x, past.after(x, product)

    def solve_nonlinear(
        self,
        matrix: Operator,
        right_side: Callable[[Floats], Floats],
        slope: Callable[[Floats], Operator],
        guess: Floats,
        typical_side: Floats,
        t: float,
    ) -> Floats:
        """The x with matrix @ x = right_side(x), which is last called with it, in the step from t.

        `slope` is the derivative of the right side. The guess has the fixed values.
        """

        def residual(x: Floats) -> Floats:
            self._system.layout.remember(x)
            return (-1 * matrix).times(x, (1, right_side(x)))

        def correction(r: Floats, fall: float) -> Floats:
            r[self._system.fixed] = 0
            if not is_local(matrix) and (swept := self.preconditioner.sweep(r)) is not None:
                return swept  # `residual` will check it
            return self.improve(matrix, r, None, max(fall / _SLACK, 1e-6))

        def newton_step(x: Floats, r: Floats, fall: float) -> Floats:
            jacobian = matrix - slope(x)
            if has_small_cells(matrix) and not is_local(jacobian):  # it cannot be assembled
                jacobian = matrix
            return self.improve(jacobian, r, None, max(fall / _SLACK, 1e-6))

        self._weigh_by(matrix)
        (size,), tolerance = self._norms(typical_side), _SLACK * (self.tolerance or 1e-10)
        root = find_root(
            self._system.comm,
            residual,
            correction,
            guess,
            self._weights,
            lambda first: tolerance * (size or first),
            newton_step,
        )
        if root is None:
            raise NoConvergenceError(t)
        return root

    def improve(
        self, matrix: Operator, rhs: Floats, guess: Floats | None, tolerance: float
    ) -> Floats:
        """Solve to a relative residual, from 0 or from a guess that has the fixed values."""
        if is_local(matrix):
            fixed_values = 0.0 if guess is None else guess[self._system.fixed]
            return self._local.solve(matrix, [rhs], fixed_values)
        self._weigh_by(matrix)
        (size,) = self._norms(rhs)
        if guess is None:
            return self._correct(matrix, rhs, [], rhs.copy(), size, tolerance * size, 0.0)[0]
        residual, left = self._residual(rhs, (1, matrix @ guess))
        goal, fixed_values = tolerance * (size or left), guess[self._system.fixed]
        return self._correct(matrix, rhs, [(1, guess)], residual, left, goal, fixed_values)[0]

    def precondition(self, matrix: Operator, rhs: Floats) -> Floats:
        """A rough solution, for an outer iteration. It is 0 at the fixed unknowns."""
        if not self.preconditioner.is_for(matrix):
            self.preconditioner.renew(matrix)
        rhs = rhs.copy()
        rhs[self._system.fixed] = 0
        x, done = self.preconditioner.apply(matrix, rhs, 0.02, checked=False)
        self.preconditioner.after_solve(matrix, [done], digits=1.7)
        return x

    def close(self) -> None:
        self.preconditioner.close()
        while self.factors:
            self.factors.pop().close()

    def _weigh_by(self, matrix: Operator) -> None:
        if self._weighed_at != self.preconditioner.setups:  # the weights age with the kept matrix
            self._weighed_at, self._weights = (
                self.preconditioner.setups,
                1 / np.abs(matrix.diagonal()),
            )
            self._weights[self._system.fixed] = 0

    def _norms(self, *vectors: Floats) -> list[float]:
        """Of residuals at the free unknowns, weighted so that units and cell sizes cancel."""
        return self._roots([weighted_square(x, self._weights) for x in vectors])

    def _residual(self, rhs: Floats, *product: Term) -> tuple[Floats, float]:
        terms = (x for factor, vector in product for x in (float(factor), vector))
        residual, square = _difference(self._new, self._weights, rhs, *terms)
        return residual, self._roots([square])[0]

    def _roots(self, squares: list[float]) -> list[float]:
        if self._system.comm.size > 1:
            squares = total(self._system.comm, squares).tolist()
        if not math.isfinite(sum(squares)):
            raise NotFiniteError("a linear system is not finite")
        return list(map(math.sqrt, squares))

    def _correct(
        self,
        matrix: Operator,
        rhs: Floats,
        guess: list[Term],
        residual: Floats,
        left: float,
        goal: float,
        fixed_values: Floats | float,
    ) -> tuple[Floats, Floats]:
        """Correct a guess until its true residual is small. Returns x and matrix @ x."""
        first, rounds = left, list[RefinementPass]()
        for _ in range(_MOST_ROUNDS):
            before = left
            if before > goal:
                goal, first = goal or 1e-10 * left, max(first, left)
                residual[self._system.fixed] = 0
                reduction = max(goal / left, 1e-13)
                is_touch_up = len(rounds) == 1 and reduction > 0.5 / _SWEEP_GAIN
                if self._touches_up and not rounds:
                    reduction = min(_SWEEP_GAIN * reduction, 0.1)
                correction, done = self.preconditioner.apply(
                    matrix, residual, reduction, True, is_touch_up
                )
                rounds.append(done)
                guess = [*guess, (1, correction)]
            x = combination(guess, self._new())
            x[self._system.fixed] = fixed_values
            guess = [(1, x)]
            self._system.layout.remember(x)
            product = matrix @ x
            (left,) = self._roots(_square_of_difference(into(), self._weights, rhs, product))
            if left <= _SLACK * goal:
                break
            residual = combination([(1, rhs), (-1, product)], self._new())
            if not rounds:  # the residual of the guess was itself a guess
                continue
            stalled = left > 0.3 * before
            if stalled and left < 1e-13 * sum(self._norms(rhs, matrix.diagonal() * x)):
                break  # as good as rounding allows
            digits = math.log10(first / left), math.log10(first / goal)
            self.preconditioner.after_round(matrix, rounds, left / before, *digits)
        else:
            raise DivergedError("its residual falls too slowly")
        if rounds:
            self._touches_up = [x.swept for x in rounds] == [False, True]
            self.preconditioner.after_solve(matrix, rounds, math.log10(first / goal))
        return x, product


@fused
def _difference(weights: Any, rhs: Any, *terms: Any) -> list[Any]:
    residual = rhs - sum(a * b for a, b in zip(terms[::2], terms[1::2], strict=True))
    return [residual, Sum(weights * residual**2)]


@fused
def _square_of_difference(weights: Any, rhs: Any, product: Any) -> list[Any]:
    return [Sum(weights * (rhs - product) ** 2)]
