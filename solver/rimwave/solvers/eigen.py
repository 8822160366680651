"""The dominant invariant subspace of a linear map, by SLEPc, with repeated eigenvalues complete."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

import numpy as np
from petsc4py import PETSc

from rimwave.support.arrays import Floats
from rimwave.support.errors import InputError
from rimwave.support.parallel import Comm, total

_TOLERANCE, _ROUGH, _MOST_RESTARTS = 1e-9, 0.01, 40


class DenseModesError(Exception):
    """The largest eigenvalues are too close together to converge."""


def require_slepc() -> None:
    try:
        import_module("slepc4py.SLEPc")
    except ImportError:
        raise InputError(
            "modes need slepc4py, which this build of DOLFINx lacks. Add it: conda's slepc4py, or "
            "Spack's py-fenics-dolfinx+slepc4py."
        ) from None


class Subspace:
    """A Krylov space finds one vector of an eigenspace. So each search deflates those before it."""

    def __init__(self, comm: Comm, size: int, apply: Callable[[Floats], Floats]) -> None:
        self._comm, self._apply = comm, apply
        self.basis: Floats = np.empty((0, size))  # orthonormal rows; this rank's part of them
        self._random = np.random.default_rng(comm.rank)

    def mult(self, _: Any, x: Any, y: Any) -> None:
        """As PETSc calls a shell matrix."""
        y.array[:] = self._deflated(self._apply(x.array_r))

    def _deflated(self, vector: Floats) -> Floats:
        for _ in range(2 * bool(len(self.basis))):
            vector = vector - total(self._comm, self.basis @ vector) @ self.basis
        return vector

    def largest_left(self) -> float:
        """An upper estimate of the modulus of the eigenvalues that are not yet found."""
        with self._solved(1, 16, _ROUGH) as solver:
            return float(abs(solver.getEigenvalue(0))) * (1 + 2 * _ROUGH)

    def extend(self, count: int) -> float:
        """By about `count` vectors. Returns the largest modulus of an eigenvalue that is new."""
        with self._solved(count, max(2 * count, 60), _TOLERANCE) as solver:
            vectors = solver.getInvariantSubspace()
            self.basis = np.vstack([self.basis, *(x.array_r for x in vectors)])
            for vector in vectors:
                vector.destroy()
            return float(max(abs(solver.getEigenvalue(k)) for k in range(len(vectors))))

    @contextmanager
    def _solved(self, count: int, room: int, tolerance: float) -> Iterator[Any]:
        from slepc4py import SLEPc

        sizes = self.basis.shape[1], PETSc.DECIDE
        shell = PETSc.Mat().createPython((sizes, sizes), self, comm=self._comm)
        shell.setUp()
        start, solver = shell.createVecRight(), SLEPc.EPS().create(self._comm)
        try:
            start.array[:] = self._deflated(self._apply(self._random.normal(size=(sizes[0],))))
            solver.setOperators(shell)
            solver.setProblemType(SLEPc.EPS.ProblemType.NHEP)
            solver.setDimensions(count, min(room, shell.getSize()[0]))
            solver.setTolerances(tolerance, _MOST_RESTARTS)
            solver.setInitialSpace(start)
            solver.solve()
            if not solver.getConverged():
                raise DenseModesError
            yield solver
        finally:
            for made in (solver, start, shell):
                made.destroy()
