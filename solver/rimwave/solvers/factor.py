"""A kept factor of a real or complex matrix: PETSc's over all ranks, or SuperLU's by clusters."""

import itertools
from typing import Any, Protocol

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from rimwave.algebra.complex_operator import ComplexOperator
from rimwave.solvers.matrices import own_rows
from rimwave.solvers.options import by_mumps, has_mumps, with_more_workspace
from rimwave.support.arrays import Indices
from rimwave.support.errors import ComputationError, NotFiniteError
from rimwave.support.parallel import Comm, Route, together

_serial_numbers = itertools.count()


class FactorError(ComputationError):
    """The matrix is singular, or its factor too large."""


class Factor(Protocol):
    def solve(self, rhs: Any) -> Any: ...

    def close(self) -> None: ...


def factorised(
    matrix: ComplexOperator,
    fixed: Indices,
    options: dict[str, Any] | None = None,
    is_small: bool = False,
) -> Factor:
    """`options` are those of a PETSc preconditioner. Without them the factor is exact.

    A small matrix is quicker in complex arithmetic on one rank than in real blocks on all.
    """
    layout, rows = matrix.real.layout, own_rows(matrix.real, fixed)
    if not matrix.is_real:
        rows = rows + 1j * own_rows(matrix.imaginary, fixed)
    if not is_small and (options or has_mumps()):
        return _PetscFactor(layout.comm, rows, matrix.is_real and matrix.real.is_symmetric, options)
    entries, numbers = rows.tocoo(), layout.global_numbers()[layout.owned]
    return ClusterFactor(layout.comm, entries.data, numbers[entries.row], entries.col, numbers)


class _PetscFactor:
    """PETSc is real, so a complex entry is a block of 2 by 2."""

    def __init__(
        self, comm: Comm, rows: Any, is_symmetric: bool, options: dict[str, Any] | None
    ) -> None:
        self._type, self._matrix = rows.dtype, _in_blocks(rows, comm)
        self._x, self._rhs = self._matrix.createVecs()
        self._factor = PETSc.PC().create(comm)
        self._factor.setOptionsPrefix(f"rimwave_factor{next(_serial_numbers)}_")
        trial: dict[str, Any] | None = options or by_mumps(is_symmetric)
        while trial and max(comm.allgather(self._set_up(trial))):
            if not (trial := with_more_workspace(trial, self._factor)):
                self.close()
                raise FactorError(
                    "a matrix cannot be factored: it is singular, or too large for the memory. "
                    "Change --near a little, or coarsen the mesh."
                )

    def _set_up(self, options: dict[str, Any]) -> int:
        """Returns PETSc's reason for a failure, or 0."""
        factor, database = self._factor, PETSc.Options(self._factor.getOptionsPrefix())
        for name, value in options.items():
            database[name] = value
        factor.reset()
        factor.setType("none")  # or it would keep its earlier settings
        factor.setOperators(self._matrix)
        factor.setFromOptions()
        factor.setUp()
        factor.setUpOnBlocks()
        for name in options:
            database.delValue(name)
        return int(factor.getFailedReason())

    def solve(self, rhs: Any) -> Any:
        result = np.empty(len(rhs), self._type)
        self._rhs.placeArray(np.ascontiguousarray(rhs, self._type).view(float))
        self._x.placeArray(result.view(float))
        self._factor.apply(self._rhs, self._x)
        self._rhs.resetArray()
        self._x.resetArray()
        return result

    def close(self) -> None:
        for made in (self._factor, self._matrix, self._x, self._rhs):
            made.destroy()


def _in_blocks(rows: Any, comm: Any) -> Any:
    rows = sparse.csr_array(rows)
    rows.eliminate_zeros()
    rows.sort_indices()
    values, width = rows.data, 2 if rows.dtype == complex else 1
    if width == 2:
        values = np.column_stack([values.real, -values.imag, values.imag, values.real]).ravel()
    matrix = PETSc.Mat().create(comm)
    matrix.setSizes([tuple(width * count for count in rows.shape)] * 2, width)
    matrix.setType("baij" if width == 2 else "aij")
    matrix.setPreallocationCSR(
        (*(x.astype(PETSc.IntType) for x in (rows.indptr, rows.indices)), values)
    )
    matrix.assemble()
    return matrix


class ClusterFactor:
    """Of a matrix whose unknowns fall into clusters with no link between them. One rank takes each.

    Each rank gives some entries, and some terms of the right side at the unknowns `numbers`. Those
    add up over the ranks. It gets the solution at the same unknowns.
    """

    def __init__(
        self, comm: Comm, entries: Any, rows: Indices, columns: Indices, numbers: Indices
    ) -> None:
        from scipy.sparse.linalg import splu  # slow to import

        known, places = np.unique(np.r_[rows, columns, numbers], return_inverse=True)
        first, second, given = np.split(places, [len(rows), 2 * len(rows)])
        ranks = _lowest_in_cluster(comm, known, first, second) % comm.size
        route, self._route = Route(comm, ranks[first]), Route(comm, ranks[given])
        entries, *ends = map(route.there, (entries, known[first], known[second]))
        members, where = np.unique(ends, return_inverse=True)
        self._places = np.searchsorted(members, self._route.there(known[given]))
        count = len(self._places)
        self._sum = sparse.csr_array(
            (np.ones(count), (self._places, np.arange(count))), (len(members), count)
        )
        matrix = sparse.csc_array((entries, where.reshape(2, -1)), (len(members),) * 2)
        self._type = matrix.dtype
        with together(comm):
            try:
                self._factor = splu(
                    matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.01, options={"SymmetricMode": True}
                )
            except RuntimeError:
                raise NotFiniteError("the matrix of a step is singular") from None

    def solve(self, rhs: Any) -> Any:
        whole = self._sum @ self._route.there(np.asarray(rhs, self._type))
        return self._route.back((self._factor.solve(whole) if len(whole) else whole)[self._places])

    def close(self) -> None:
        pass


def _lowest_in_cluster(comm: Comm, numbers: Indices, first: Indices, second: Indices) -> Indices:
    """For each of some numbers, the lowest that its links lead to on any rank."""
    if comm.size == 1:
        return 0 * numbers
    from scipy.sparse.csgraph import connected_components

    links = sparse.coo_array((np.ones(len(first)), (first, second)), (len(numbers),) * 2)
    pieces, route = connected_components(links, directed=False)[1], Route(comm, numbers % comm.size)
    same, lowest = np.unique(route.there(numbers), return_inverse=True)[1], numbers

    def least(groups: Indices, values: Indices) -> Indices:
        found = np.full(len(groups), np.iinfo(np.int64).max)
        np.minimum.at(found, groups, values)
        return found[groups]

    while True:
        before, lowest = lowest, route.back(least(same, route.there(least(pieces, lowest))))
        if not comm.allreduce(int((lowest != before).sum())):
            return lowest
