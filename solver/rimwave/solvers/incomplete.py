"""Restricted additive Schwarz, with an incomplete factor that keeps entries by their size.

At small steps the inverse decays fast away from the diagonal, so with a little overlap this is
nearly exact. PETSc's own factor, which keeps entries by their level, is its plain twin.
"""

import math
from contextlib import ExitStack
from typing import Any, Self

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from rimwave.algebra.complex_operator import ComplexOperator
from rimwave.algebra.layout import Layout
from rimwave.kernels.build import BuildError
from rimwave.kernels.triangular import IncompleteLU
from rimwave.solvers.factor import FactorError
from rimwave.solvers.matrices import assemble, empty_matrix
from rimwave.support.arrays import Indices
from rimwave.support.parallel import total

# Entries in a row, layers of overlap, and the size from which the factor keeps an entry. These were
# the quickest on P2 triangles, P2 tetrahedra and order-4 hexahedra.
_BY_ROW = ((18, 3, 2e-3), (60, 2, 4e-3), (math.inf, 1, 3e-4))


class IncompleteFactor:
    """Of a PETSc matrix, or of the real and imaginary parts of one."""

    def __init__(self, layout: Layout, parts: list[Any], most_drop: float = 1.0) -> None:
        comm, self._new_vector = layout.comm, layout.new_vector
        first, stop = parts[0].getOwnershipRange()
        lengths = np.diff(parts[0].getValuesCSR()[0])
        entries, rows = total(comm, [lengths[lengths > 1].sum(), (lengths > 1).sum()])
        row = entries / max(rows, 1)
        _, layers, drop = next(x for x in _BY_ROW if row < x[0])
        beyond = _overlap(parts[0], layers) if comm.size > 1 else np.empty(0, int)
        matrix, order = _rows_and_columns(parts, np.r_[first:stop, beyond])
        self._others, self._forest = np.zeros(len(beyond), matrix.dtype), None
        try:
            self._factor = IncompleteLU(matrix, order, min(drop, most_drop), stop - first)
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
    def of(cls, matrix: ComplexOperator, fixed: Indices, most_drop: float = 1.0) -> Self:
        layout, parts = matrix.real.layout, []
        with ExitStack() as stack:
            for operator in [matrix.real, matrix.imaginary][: 2 - matrix.is_real]:
                parts.append(part := empty_matrix(layout))
                stack.callback(part.destroy)
                assemble(part, operator, fixed)
            return cls(layout, parts, most_drop)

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
