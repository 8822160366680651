"""Solves the coupled stages of a collocation method, whose matrix is I⊗M + τ a⊗B + τ² a²⊗K."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np

from rimwave.algebra.complex_operator import ComplexOperator
from rimwave.algebra.operator import Operator
from rimwave.algebra.vectors import weighted_square
from rimwave.solvers.choice import Method
from rimwave.solvers.elimination import reduced_factor
from rimwave.solvers.factor import Factor, FactorError, factorised
from rimwave.solvers.incomplete import IncompleteFactor
from rimwave.solvers.linear import LinearSolver
from rimwave.solvers.newton import NoConvergenceError, find_root
from rimwave.solvers.options import incomplete
from rimwave.support.arrays import Floats
from rimwave.support.parallel import Comm, total, total_memory
from rimwave.system.system import System

_REUSE = 1.5  # a matrix is kept until the step or the diagonal is off by about this factor
_FEWEST = 10_000  # unknowns; below, a whole factor is as quick as an incomplete one
_WORTH_ELIMINATING = 3000  # unknowns
# σ² K over M on the diagonal, up to which ours and PETSc's are quicker; measured in 2D and 3D.
_SHORT, _SHORT_FOR_PETSC = 400, 20
_DROP = 2e-4  # of an incomplete factor; an iteration over all stages is dear, so it keeps more
_FACTOR_COST = 25  # of a complex factor, in iterations


def complex_factors_fit(comm: Comm, nodes: float, dimension: int) -> bool:
    """Into half of the memory. The bytes were measured on tetrahedra of orders 3 and 4."""
    return (1500 * nodes ** (4 / 3) if dimension == 3 else 12_000 * nodes) < total_memory(comm) / 2


class _Frozen(NamedTuple):
    """B and K in the middle of a step."""

    damping: Operator
    stiffness: Operator

    @classmethod
    def at(cls, system: System, t: float) -> Self:
        return cls(system.damping(t), system.stiffness_at(t))

    def pencil(self, system: System, sigma: complex) -> ComplexOperator:
        terms = (1, system.mass), (sigma, self.damping), (sigma**2, self.stiffness)
        return ComplexOperator.of(*terms)


class StageSolver:
    def __init__(self, system: System, solver: LinearSolver, a: Floats) -> None:
        self._system, self._solver = system, solver
        layout, settings = system.layout, solver.settings
        nodes = layout.global_size - system.comm.allreduce(layout.extra_size)
        is_direct = settings.method == "direct" and not settings.petsc
        is_direct &= complex_factors_fit(system.comm, nodes, settings.dimension)
        kind = _Diagonalised if solver.suits_whole_factors or is_direct else _Swept
        self._sure = kind(system, solver, a)
        self._quick = (
            _Incomplete(system, solver, a) if _Incomplete.may_serve(system, solver) else None
        )
        self._inverse: _Diagonalised | _Swept = self._sure
        self._tau, self._wanted, self._wasted = 0.0, 0.0, 0
        self._frozen = _Frozen(Operator(system.layout), Operator(system.layout))
        self._weights = np.zeros(system.layout.size)

    def prepare(self, t: float, tau: float) -> None:
        """For the step from t. The kept matrix stays if it is close to that step's."""
        frozen, self._wanted = _Frozen.at(self._system, t + tau / 2), tau
        is_same = all(x.terms == y.terms for x, y in zip(frozen, self._frozen, strict=True))
        is_same = is_same and abs(self._tau - tau) < 1e-12 * tau
        if not is_same and (self._wasted > _FACTOR_COST or not self._is_close(frozen, tau)):
            self._renew(frozen, tau)

    def solve(
        self, residual: Callable[[Floats], Floats], guess: Floats, momentum: Floats, t: float
    ) -> Floats:
        """The stage velocities at which the residual vanishes. It is last called with those."""
        system, tau = self._system, self._wanted

        def correction(rows: Floats, _: float) -> Floats:
            self._wasted += self._inverse.is_exact and abs(self._tau / tau - 1) > 0.01
            return self._inverse.apply(rows)

        size = math.sqrt(total(system.comm, weighted_square(momentum, self._weights)))
        tolerance = self._solver.tolerance or 1e-11
        while True:
            root = find_root(
                system.comm,
                residual,
                correction,
                guess,
                self._weights,
                goal=lambda first: tolerance * max(size, first),
            )
            if root is not None:
                return root
            if self._inverse is self._sure:
                raise NoConvergenceError(t)
            self._quick = None
            self._renew(_Frozen.at(system, t + tau / 2), tau)

    def correction(self, residual: Floats) -> Floats:
        """With the kept matrix."""
        return self._inverse.apply(residual)

    def _renew(self, frozen: _Frozen, tau: float) -> None:
        self._tau, self._frozen, self._wasted = tau, frozen, 0
        self._weights = 1 / np.abs(self._diagonal(frozen))
        self._weights[self._system.fixed] = 0
        while self._solver.factors:
            self._solver.factors.pop().close()
        self._inverse = self._quick if self._quick and self._quick.suits(tau) else self._sure
        try:
            self._inverse.renew(frozen, tau)
        except FactorError:
            self._quick = None
            self._renew(frozen, tau)

    def _diagonal(self, frozen: _Frozen) -> Floats:
        return frozen.pencil(self._system, self._inverse.shift * self._tau).real.diagonal()

    def _is_close(self, frozen: _Frozen, tau: float) -> bool:
        if not 1 / _REUSE < self._tau / tau < _REUSE:
            return False
        drift = np.abs(self._diagonal(frozen) * self._weights - (self._weights > 0)).max(initial=0)
        return bool(max(self._system.comm.allgather(drift)) < _REUSE - 1)


class _Diagonalised:
    """Diagonalises the tableau, so that each eigenvalue λ, or pair of them, is one complex solve
    with M + λτ B + λ²τ² K."""

    is_exact = True
    method: Method = "direct"

    def __init__(self, system: System, solver: LinearSolver, a: Floats) -> None:
        self._system, self._solver = system, solver
        values, vectors = np.linalg.eig(a)
        kept = values.imag >= 0
        self._values = [x if x.imag else x.real for x in values[kept]]
        self._into = np.linalg.inv(vectors)[kept]
        self._back = vectors[:, kept] * np.where(values[kept].imag > 0, 2, 1)
        self.shift = float(abs(values[values.imag.argmax()]))
        self._solves: list[Callable[[Any], Any]] = []

    def _factorised(self, matrix: ComplexOperator) -> Factor:
        system, is_small = self._system, self._solver.suits_whole_factors
        factorise = partial(factorised, fixed=system.fixed, is_small=is_small)
        is_plain = system.layout.global_size < _WORTH_ELIMINATING
        if is_plain and self._solver.settings.operators != "kernels":
            return factorise(matrix)
        return reduced_factor(system, matrix, factorise, is_exact=True)

    def renew(self, frozen: _Frozen, tau: float) -> None:
        self._solves = []
        for value in self._values:
            factor = self._factorised(frozen.pencil(self._system, value * tau))
            self._solver.factors.append(factor)
            self._solves.append(factor.solve)
        self._solver.preconditioner.count_own(self.method, setups=1)

    def apply(self, residual: Floats) -> Floats:
        result = None
        for k, (value, solve) in enumerate(zip(self._values, self._solves, strict=True)):
            # A complex number is a row of two, so real products of matrices do the turning.
            into, back = (
                np.array([x.real, x.imag][: 1 + bool(value.imag)])
                for x in (self._into[k], self._back[:, k].conj())
            )
            rhs = residual.T @ into.T
            rhs[self._system.fixed] = 0
            solution = solve(rhs.view(type(value))[:, 0]).view(float).reshape(rhs.shape)
            result = back.T @ solution.T if result is None else result + back.T @ solution.T
        self._solver.preconditioner.count_own(self.method, solves=len(self._values))
        return np.asarray(result)


class _Incomplete(_Diagonalised):
    """For steps that are short beside the cells, where an incomplete factor is nearly exact."""

    method = "krylov"

    @staticmethod
    def may_serve(system: System, solver: LinearSolver) -> bool:
        settings, size = solver.settings, system.layout.global_size
        nodes = size - system.comm.allreduce(system.layout.extra_size)
        needed = 150 * size * system.cells.width * system.cells.dimension
        is_free = settings.method in (None, "krylov") and not settings.petsc
        is_large = nodes > _FEWEST or not solver.suits_whole_factors
        is_large |= settings.operators == "kernels"
        return is_free and is_large and needed < total_memory(system.comm) / 2

    @cached_property
    def _pitch(self) -> float:
        """The square of a high frequency of the usual cell."""
        system = self._system
        return system.cells.usual_peak(np.abs(system.stiffness.diagonal()) / system.mass.diagonal())

    def suits(self, tau: float) -> bool:
        most = _SHORT if self._is_own else _SHORT_FOR_PETSC
        return (self.shift * tau) ** 2 * self._pitch < most

    @property
    def _is_own(self) -> bool:
        return self._solver.settings.wants_own_factor(self._system.layout.global_size)

    def _factorised(self, matrix: ComplexOperator) -> Factor:
        system, cells = self._system, self._system.cells
        if self._is_own:
            with suppress(FactorError):
                factorise = partial(IncompleteFactor.of, system, drop=_DROP)
                return reduced_factor(system, matrix, factorise, is_exact=False)
        levels = 0 if cells.dimension == 3 else 3 if cells.width <= 6 else 1
        return factorised(matrix, system.fixed, incomplete(levels))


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

    def renew(self, frozen: _Frozen, tau: float) -> None:
        system, sigma = self._system, self.shift * tau
        self._coupling = sigma**2 * frozen.stiffness
        self._matrix = frozen.pencil(system, sigma).real

    def apply(self, residual: Floats) -> Floats:
        rows = self._to_basis @ residual
        for index in range(len(rows)):
            if index == 1:
                rows[1] -= self._coupling @ rows[0]
            rows[index] = self._solver.precondition(self._matrix, rows[index])
        return self._basis @ rows
