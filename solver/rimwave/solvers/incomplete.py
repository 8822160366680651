"""Restricted additive Schwarz, with an incomplete factor that keeps entries by their size.

At small steps the inverse decays fast away from the diagonal, so with a little overlap this is
nearly exact. PETSc's own factor, which keeps entries by their level, is its plain twin.
"""

from contextlib import ExitStack
from typing import Any, Self

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from rimwave.algebra.complex_operator import ComplexOperator
from rimwave.kernels.build import BuildError
from rimwave.kernels.triangular import IncompleteLU
from rimwave.solvers.factor import FactorError
from rimwave.solvers.matrices import assemble, empty_matrix
from rimwave.support.parallel import total
from rimwave.system.system import System

_SHORT_ROW, _LONG_ROW = 18, 60  # entries; a layer of overlap is the wider, the longer they are
_DROP = 3e-4  # one application then gains three digits
_DROP_IN_3D = 4e-3  # on cells of low order, where more fill costs more than it gains


class IncompleteFactor:
    """Of a PETSc matrix, or of the real and imaginary parts of one."""

    def __init__(self, system: System, parts: list[Any], drop: float | None = None) -> None:
        """`drop` is the size below which an entry is left out, beside a diagonal of 1."""
        comm, self._new_vector = system.comm, system.layout.new_vector
        first, stop = parts[0].getOwnershipRange()
        lengths = np.diff(parts[0].getValuesCSR()[0])
        entries, rows = total(comm, [lengths[lengths > 1].sum(), (lengths > 1).sum()])
        row = entries / max(rows, 1)
        layers = 3 if row < _SHORT_ROW else 2 if row < _LONG_ROW else 1
        drop = drop or (_DROP_IN_3D if system.cells.dimension == 3 and row < _LONG_ROW else _DROP)
        beyond = _overlap(parts[0], layers) if comm.size > 1 else np.empty(0, int)
        matrix, order = _rows_and_columns(parts, np.r_[first:stop, beyond])
        self._others, self._forest = np.zeros(len(beyond), matrix.dtype), None
        try:
            self._factor = IncompleteLU(matrix, order, drop, stop - first)
            has_failed = not self._factor.is_finite
        except BuildError:
            has_failed = True
        if comm.allreduce(has_failed, MPI.LOR):
            raise FactorError("an incomplete factor cannot be compiled, or has a pivot of 0")
        if comm.size > 1:
            firsts = parts[0].getOwnershipRanges()
            owners = np.searchsorted(firsts, beyond, side="right") - 1
            remote = np.column_stack([owners, beyond - firsts[owners]]).astype(PETSc.IntType)
            self._forest = PETSc.SF().create(comm)
            self._forest.setGraph(stop - first, None, remote.ravel())
            self._forest.setUp()

    @classmethod
    def of(cls, system: System, matrix: ComplexOperator, drop: float | None = None) -> Self:
        parts = []
        with ExitStack() as stack:
            for operator in [matrix.real, matrix.imaginary][: 2 - matrix.is_real]:
                parts.append(part := empty_matrix(system.layout))
                stack.callback(part.destroy)
                assemble(part, operator, system.fixed)
            return cls(system, parts, drop)

    def solve(self, rhs: Any) -> Any:
        rhs = np.ascontiguousarray(rhs, self._others.dtype)
        result = np.empty_like(rhs) if np.iscomplexobj(rhs) else self._new_vector()
        if self._forest:
            unit = MPI.C_DOUBLE_COMPLEX if np.iscomplexobj(rhs) else MPI.DOUBLE
            self._forest.bcastBegin(unit, rhs, self._others, MPI.REPLACE)
            self._forest.bcastEnd(unit, rhs, self._others, MPI.REPLACE)
        self._factor.solve(rhs, self._others, result)
        return result

    def close(self) -> None:
        if self._forest:
            self._forest.destroy()


def _overlap(matrix: Any, layers: int) -> Any:
    """The other ranks' rows within so many steps of this rank's."""
    first, stop = matrix.getOwnershipRange()
    rows = _index_set(np.arange(first, stop))
    matrix.increaseOverlap(rows, layers)
    found = np.sort(rows.getIndices())
    rows.destroy()
    return found[(found < first) | (found >= stop)]


def _rows_and_columns(parts: list[Any], numbers: Any) -> tuple[Any, Any]:
    """The square matrix on these, and an order of its rows that keeps its band narrow."""
    chosen, found = _index_set(numbers), []
    for part in parts:
        (local,) = part.createSubMatrices(chosen) if part.comm.size > 1 else (part,)
        starts, columns, values = local.getValuesCSR()
        found.append(sparse.csr_array((values, columns, starts), shape=(len(numbers),) * 2))
        if local is not part:
            local.destroy()
    chosen.destroy()
    matrix = found[0] if len(found) == 1 else found[0] + 1j * found[1]
    from scipy.sparse.csgraph import reverse_cuthill_mckee  # slow to import

    return matrix, reverse_cuthill_mckee(matrix, True) if len(numbers) else numbers


def _index_set(numbers: Any) -> Any:
    return PETSc.IS().createGeneral(numbers.astype(PETSc.IntType), comm=PETSc.COMM_SELF)
