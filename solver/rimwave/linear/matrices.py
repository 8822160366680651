"""Operators as assembled PETSc matrices."""

from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from rimwave.algebra.layout import Layout
from rimwave.algebra.operator import Operator
from rimwave.support.arrays import Indices


def empty_matrix(layout: Layout) -> Any:
    matrix = PETSc.Mat().create(layout.comm)
    matrix.setSizes([(layout.size, layout.global_size)] * 2)
    matrix.setType("aij")
    return matrix


def assemble(matrix: Any, operator: Operator, fixed: Indices) -> None:
    """Fill a matrix anew. In the rows and columns `fixed` only the diagonal is kept."""
    layout = operator.layout
    is_fixed = np.zeros(layout.size, dtype=bool)
    is_fixed[fixed] = True
    is_fixed, numbers = layout.with_ghosts(is_fixed), layout.global_numbers()

    local = operator.local_matrix()
    rows = np.repeat(np.arange(layout.local_size, dtype=np.int32), np.diff(local.indptr))
    if is_fixed.any():
        local.data[(is_fixed[rows] | is_fixed[local.indices]) & (rows != local.indices)] = 0
    columns = numbers.astype(PETSc.IntType)[local.indices]
    local = sparse.csr_array(
        (local.data, columns, local.indptr), (len(numbers), layout.global_size)
    )

    # The rows of ghosts go to their owners.
    parcels: list[Any] = [None] * layout.comm.size
    for link in layout.halo.links:
        parcels[link.rank] = local[link.ghosts]
    parcels = layout.comm.alltoall(parcels)
    own = local[layout.owned]
    for link in layout.halo.links:
        entries = parcels[link.rank].tocoo()
        where = (link.shared[entries.row] - layout.owned.start).astype(np.int32), entries.col
        own = own + sparse.csr_array((entries.data, where), shape=own.shape)
    own.eliminate_zeros()
    own.sort_indices()
    matrix.setPreallocationCSR(
        (own.indptr.astype(PETSc.IntType), own.indices.astype(PETSc.IntType, copy=False), own.data)
    )
    matrix.assemble()
