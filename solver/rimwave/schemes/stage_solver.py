"""Solves the coupled stages of a collocation method, whose matrix is I⊗M + τ a⊗B + τ² a²⊗K."""

import math
from collections.abc import Callable

import numpy as np

from rimwave.algebra.operator import Operator
from rimwave.equations.system import System
from rimwave.linear.anderson import NoConvergenceError, find_root
from rimwave.linear.solver import LinearSolver
from rimwave.linear.whole import WholeFactor
from rimwave.schemes.state import State
from rimwave.support.arrays import Floats

_REUSE = 1.5  # a matrix is kept until the step or the diagonal is off by about this factor
_FACTOR_COST = 25  # of a complex factor, in iterations


class StageSolver:
    def __init__(self, system: System, solver: LinearSolver, a: Floats) -> None:
        self._system, self._solver = system, solver
        self._inverse = (_Factored if solver.suits_whole_factors else _Swept)(system, solver, a)
        self._tau, self._wasted = 0.0, 0
        self._damping = Operator(system.layout)
        self._weights = np.zeros(system.layout.size)

    def solve(
        self, residual: Callable[[Floats], Floats], guess: Floats, state: State, tau: float
    ) -> Floats:
        """The stage velocities at which the residual vanishes. It is last called with those."""
        system, damping = self._system, self._system.damping(state.t + tau / 2)
        is_same = abs(self._tau - tau) < 1e-12 * tau and damping.terms == self._damping.terms
        if not is_same and (self._wasted > _FACTOR_COST or not self._is_close(damping, tau)):
            self._tau, self._damping, self._wasted = tau, damping, 0
            self._weights = 1 / np.abs(self._diagonal(damping))
            self._weights[system.fixed] = 0
            self._inverse.renew(damping, tau)

        def correction(rows: Floats) -> Floats:
            self._wasted += self._inverse.is_exact and abs(self._tau / tau - 1) > 0.01
            return self._inverse.apply(rows)

        size = math.sqrt(system.dot(state.momentum * self._weights, state.momentum))
        tolerance = self._solver.tolerance or 1e-11
        root = find_root(
            system.comm,
            residual,
            correction,
            guess,
            self._weights,
            goal=lambda first: tolerance * max(size, first),
        )
        if root is None:
            raise NoConvergenceError(state.t)
        return root

    def _diagonal(self, damping: Operator) -> Floats:
        system, sigma = self._system, self._inverse.shift * self._tau
        return (system.mass + sigma * damping + sigma**2 * system.stiffness).diagonal()

    def _is_close(self, damping: Operator, tau: float) -> bool:
        if not 1 / _REUSE < self._tau / tau < _REUSE:
            return False
        drift = np.abs(self._diagonal(damping) * self._weights - (self._weights > 0)).max(initial=0)
        return bool(max(self._system.comm.allgather(drift)) < _REUSE - 1)


class _Factored:
    """Along the eigenvectors of a the stages part. Each eigenvalue λ, or pair, takes one solve with
    M + λτ B + λ²τ² K."""

    is_exact = True

    def __init__(self, system: System, solver: LinearSolver, a: Floats) -> None:
        self._system, self._solver = system, solver
        values, vectors = np.linalg.eig(a)
        kept = values.imag >= 0
        self._values = [x if x.imag else x.real for x in values[kept]]
        self._into = np.linalg.inv(vectors)[kept]
        self._back = vectors[:, kept] * np.where(values[kept].imag > 0, 2, 1)
        self.shift = float(abs(values[values.imag.argmax()]))
        self._is_free = np.ones(system.layout.size, dtype=bool)
        self._is_free[system.fixed] = False
        self._free = np.flatnonzero(self._is_free) if len(system.fixed) else slice(None)
        self._constant = system.mass.local_matrix(), system.stiffness.local_matrix()

    def renew(self, damping: Operator, tau: float) -> None:
        (M, K), B = self._constant, damping.local_matrix()
        self._factors = [
            WholeFactor(self._system.layout, M + x * tau * B + (x * tau) ** 2 * K, self._is_free)
            for x in self._values
        ]
        self._solver.inverse.count_direct(setups=1)

    def apply(self, residual: Floats) -> Floats:
        rows = self._into @ residual[:, self._free]
        for row, value, factor in zip(rows, self._values, self._factors, strict=True):
            row[:] = factor.solve(row if value.imag else row.real)
        self._solver.inverse.count_direct(solves=len(rows))
        result = np.zeros(residual.shape)
        result[:, self._free] = (self._back @ rows).real
        return result


class _Swept:
    """With PETSc and one real matrix, M + σ B + σ² K.

    a² has a complex pair of eigenvalues μ. In the basis e, (a²/|μ| − 1) e of their plane, the first
    column of a² is |μ| (1, 1). Putting |μ| (0, 1) for its second gives a triangular preconditioner
    that is exact for both the slowest and, after two sweeps, the fastest waves. A third, real
    eigenvalue is close to |μ|.
    """

    is_exact = False

    def __init__(self, system: System, solver: LinearSolver, a: Floats) -> None:
        self._system, self._solver = system, solver
        values, vectors = np.linalg.eig(a @ a)
        pair = int(values.imag.argmax())
        self.shift = float(abs(values[pair]) ** 0.5)
        e = vectors[:, pair].real
        reals = [vectors[:, k].real for k in np.flatnonzero(values.imag == 0)]
        self._basis = np.column_stack([e, a @ a @ e / self.shift**2 - e, *reals])
        self._to_basis = np.linalg.inv(self._basis)

    def renew(self, damping: Operator, tau: float) -> None:
        system, sigma = self._system, self.shift * tau
        self._coupling = sigma**2 * system.stiffness
        self._matrix = system.mass + sigma * damping + self._coupling

    def apply(self, residual: Floats) -> Floats:
        rows = self._to_basis @ residual
        for index in range(len(rows)):
            if index == 1:
                rows[1] -= self._coupling @ rows[0]
            rows[index] = self._solver.precondition(self._matrix, rows[index])
        return self._basis @ rows
