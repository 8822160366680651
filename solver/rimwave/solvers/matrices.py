"""Operators as PETSc matrices."""

from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from rimwave.algebra.layout import Layout
from rimwave.algebra.operator import Operator
from rimwave.support.arrays import Indices, Mask


def empty_matrix(layout: Layout) -> Any:
    matrix = PETSc.Mat().create(layout.comm)
    matrix.setSizes([(layout.size, layout.global_size)] * 2)
    matrix.setType("aij")
    return matrix


def assemble(matrix: Any, operator: Operator, fixed: Indices) -> None:
    fill(matrix, own_rows(operator, fixed))


class _Products:
    """What PETSc asks of a matrix with no entries. Fixed unknowns keep only the diagonal."""

    def __init__(self, operator: Operator, fixed: Indices) -> None:
        self._operator, self._fixed, self._diagonal = operator, fixed, operator.diagonal()

    def mult(self, _: Any, vector: Any, result: Any) -> None:
        given, fixed = vector.array_r, self._fixed
        (free := self._operator.layout.new_vector())[:] = given
        free[fixed] = 0
        product = self._operator @ free
        product[fixed] = self._diagonal[fixed] * given[fixed]
        result.array_w[:] = product

    def getDiagonal(self, _: Any, result: Any) -> None:
        result.array_w[:] = self._diagonal


def unassembled(operator: Operator, fixed: Indices) -> Any:
    """A PETSc matrix for methods that need only products and the diagonal."""
    layout = operator.layout
    sizes = [(layout.size, layout.global_size)] * 2
    return PETSc.Mat().createPython(sizes, _Products(operator, fixed), layout.comm).setUp()


def own_rows(operator: Operator, fixed: Indices, wanted: Mask | None = None) -> Any:
    """With global columns, or the `wanted` ones. Those that are `fixed` keep only the diagonal."""
    layout = operator.layout
    marks = np.zeros(layout.size)
    marks[fixed] = 1
    is_fixed, numbers = layout.with_ghosts(marks) > 0, layout.global_numbers()

    local = operator.local_matrix(wanted)
    rows = np.repeat(np.arange(layout.local_size, dtype=np.int32), np.diff(local.indptr))
    if is_fixed.any():
        local.data[(is_fixed[rows] | is_fixed[local.indices]) & (rows != local.indices)] = 0
    columns = numbers.astype(PETSc.IntType)[local.indices]
    local = sparse.csr_array(
        (local.data, columns, local.indptr), (len(numbers), layout.global_size)
    )

    own, ghosts = local[layout.owned], layout.halo.ghosts
    if not layout.halo.is_empty:
        own = own + _at_owners(layout, numbers[ghosts], local[ghosts].tocoo())
    return own


def fill(matrix: Any, own: Any) -> None:
    own.eliminate_zeros()
    own.sort_indices()
    matrix.setPreallocationCSR(
        (own.indptr.astype(PETSc.IntType), own.indices.astype(PETSc.IntType, copy=False), own.data)
    )
    matrix.assemble()


def _at_owners(layout: Layout, rows: Indices, entries: Any) -> Any:
    """Has PETSc take the rows of ghosts to their owners. Returns those that arrive here."""
    carrier = empty_matrix(layout)
    carrier.setPreallocationCOO(
        *(x.astype(PETSc.IntType) for x in (rows[entries.row], entries.col))
    )
    carrier.setValuesCOO(entries.data)
    starts, columns, values = carrier.getValuesCSR()
    carrier.destroy()
    return sparse.csr_array((values, columns, starts), shape=(layout.size, layout.global_size))
