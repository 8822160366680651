"""Solves with the transpose of a step's matrix."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from rimwave.algebra.operator import Operator
from rimwave.solvers.linear import LinearSolver
from rimwave.solvers.local import LocalSolver
from rimwave.solvers.newton import NoConvergenceError, find_root
from rimwave.solvers.predictor import SolutionPredictor
from rimwave.solvers.small_cells import has_small_cells
from rimwave.support.arrays import Floats
from rimwave.system.split import is_local
from rimwave.system.system import System


class TransposedSolver:
    """For one matrix that changes slowly. Its solutions are 0 at the fixed unknowns."""

    def __init__(
        self,
        system: System,
        forward: LinearSolver,
        new_solver: Callable[[], LinearSolver],
        transposes: Callable[[Operator], Operator],
    ) -> None:
        self._forward, self._new_solver, self._transposes = forward, new_solver, transposes
        self._system = system
        self._local, self._predictor = LocalSolver(system), SolutionPredictor()

    def __call__(self, matrix: Operator, rhs: Floats) -> Floats:
        if is_local(matrix):
            return self._locally(matrix, rhs)
        # A symmetric matrix is served by the preconditioner that the run has made.
        solver = self._forward if matrix.is_symmetric else self._own_solver
        x, self._predictor = solver.solve_next(self._transposes(matrix), rhs, 0.0, self._predictor)
        return x

    def less(self, matrix: Operator, slope: Operator, rhs: Floats, t: float) -> Floats:
        """With matrix − slope, in the step from t."""
        if not has_small_cells(matrix) or is_local(matrix - slope):
            return self(matrix - slope, rhs)
        A, system = self._transposes(matrix - slope), self._system
        weights = 1 / np.abs(matrix.diagonal())
        weights[system.fixed] = 0
        root = find_root(
            system.comm,
            lambda x: rhs - A @ x,
            lambda residual, _: self._locally(matrix, residual),
            np.zeros(len(rhs)),
            weights,
            goal=lambda first: 1e-11 * first,
        )
        if root is None:
            raise NoConvergenceError(t)
        return root

    @cached_property
    def _own_solver(self) -> LinearSolver:
        return self._new_solver()

    def _locally(self, matrix: Operator, rhs: Floats) -> Floats:
        """The blocks that go one way (see system/split.py) now act after the nodal ones."""
        terms = {x: c for x, c in matrix.terms.items() if x.links and not x.is_nodal}
        one_way = Operator(matrix.layout, terms)
        nodal = self._transposes(matrix - one_way if terms else matrix)
        x = self._local.solve(nodal, [rhs])
        return self._local.solve(nodal, [rhs, self._transposes(one_way) @ x]) if terms else x
