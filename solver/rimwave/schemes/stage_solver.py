"""Solves the coupled stages of a collocation method with one real matrix, M + σ B + σ² K."""

from collections.abc import Callable

import numpy as np

from rimwave.algebra.operator import Operator
from rimwave.equations.system import System
from rimwave.linear.anderson import NoConvergenceError, find_root
from rimwave.linear.solver import LinearSolver
from rimwave.schemes.state import State
from rimwave.support.arrays import Floats

_REUSE = 1.5  # the matrix is kept until the step or the diagonal is off by about this factor


class StageSolver:
    """The stages' matrix is I⊗M + τ a⊗B + τ² a²⊗K, and a² has a complex pair of eigenvalues μ.

    In the basis e, (a²/|μ| − 1) e of their plane, the first column of a² is |μ| (1, 1). Putting
    |μ| (0, 1) for its second gives a triangular preconditioner that is exact for both the slowest
    and, after two sweeps, the fastest waves. A third, real eigenvalue is close to |μ|.
    """

    def __init__(self, system: System, solver: LinearSolver, a: Floats) -> None:
        self._system = system
        self._solver = solver
        values, vectors = np.linalg.eig(a @ a)
        pair = int(values.imag.argmax())
        self._shift = abs(values[pair]) ** 0.5
        e = vectors[:, pair].real
        reals = [vectors[:, k].real for k in np.flatnonzero(values.imag == 0)]
        self._basis = np.column_stack([e, a @ a @ e / self._shift**2 - e, *reals])
        self._to_basis = np.linalg.inv(self._basis)
        self._matrix = Operator(system.layout)
        self._sigma = 0.0
        self._weights = np.zeros(system.layout.size)

    def solve(
        self, residual: Callable[[Floats], Floats], guess: Floats, state: State, tau: float
    ) -> Floats:
        """The stage velocities at which the residual vanishes. It is last called with those."""
        self._renew(state.t + tau / 2, self._shift * tau)
        (size,) = self._solver.norms(self._matrix, state.momentum)
        tolerance = self._solver.tolerance or 1e-11
        root = find_root(
            self._system.comm,
            residual,
            self._correction,
            guess,
            self._weights,
            goal=lambda first: tolerance * max(size, first),
        )
        if root is None:
            raise NoConvergenceError(state.t)
        return root

    def _renew(self, t: float, sigma: float) -> None:
        system = self._system
        damping = system.damping(t)
        if 1 / _REUSE < self._sigma / sigma < _REUSE:
            kept = system.mass + self._sigma * damping + self._sigma**2 * system.stiffness
            drift = np.abs(kept.diagonal() * self._weights - (self._weights > 0)).max(initial=0)
            if max(system.comm.allgather(drift)) < _REUSE - 1:
                return
        self._sigma = sigma
        self._matrix = system.mass + sigma * damping + sigma**2 * system.stiffness
        self._weights = 1 / np.abs(self._matrix.diagonal())
        self._weights[system.fixed] = 0

    def _correction(self, residual: Floats) -> Floats:
        rows = self._to_basis @ residual
        for index in range(len(rows)):
            if index == 1:
                rows[1] -= self._sigma**2 * self._system.stiffness @ rows[0]
            rows[index] = self._solver.precondition(self._matrix, rows[index])
        return self._basis @ rows
