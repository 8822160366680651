"""Solves with a matrix that needs no Krylov method: node by node, and in small clusters.

It knows no physics. A matrix may have nodal blocks between any fields, blocks that go one way (see
system/split.py), and a multiple of the small cells' K_I.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from rimwave.algebra.blocks import Block
from rimwave.algebra.nodal import own_entries
from rimwave.algebra.operator import Operator
from rimwave.kernels.pointwise import fused, into, parts_of
from rimwave.kernels.rows import PlacedRows
from rimwave.solvers.factor import ClusterFactor
from rimwave.solvers.small_cells import LocallyImplicitNodes
from rimwave.support.arrays import Floats, Indices, Mask
from rimwave.support.parallel import total
from rimwave.system.system import System

_SETTLED = 1e-8  # a last change on the small cells; it leaves a small part of itself as error
_MOST_REFINEMENTS = 5  # beyond, the matrix has changed by over 1%, and gets a new factor

type Forces = list[Floats | None]  # the first, less all the others; None is 0


class _Elimination(NamedTuple):
    """Gaussian elimination of the extra unknowns at all nodes at once, with u last."""

    terms: dict[Block, float]  # those that hold an extra unknown
    places: Indices
    shifts: Floats  # the pivots there, less the diagonal
    forward: list[PlacedRows]
    back: list[PlacedRows]


_NO_ELIMINATION = _Elimination({}, np.empty(0, int), np.empty(0), [], [])


class LocalSolver:
    """It keeps what it can of the last matrix, so use it for one that changes slowly."""

    def __init__(self, system: System) -> None:
        self._system, self._layout = system, system.layout
        self._terms: dict[Block, float] = {}
        self._elimination = _NO_ELIMINATION
        self._inverse = np.empty(0)  # of the pivots; 0 at the fixed unknowns
        self._one_way, self._first_pushed = Operator(system.layout), 0
        self._small_cells: _Woodbury | None = None

    def solve(self, matrix: Operator, forces: Forces, fixed_values: Floats | float = 0.0) -> Floats:
        return self._solution(matrix, forces, fixed_values, only_u=False)

    def _solution(
        self, matrix: Operator, forces: Forces, fixed_values: Floats | float, only_u: bool
    ) -> Floats:
        self._set_up(matrix)
        (x,) = _scaled(self._layout.new_vector, None, 1.0, self._inverse, *forces)
        x[self._system.fixed] = fixed_values
        if self._one_way.terms:
            part = slice(self._first_pushed, None)
            _scaled(into(x[part]), *parts_of(part, x, -1.0, self._inverse, self._one_way @ x))
        self._sweep(x, back=not only_u or bool(self._small_cells or self._layout.views))
        if self._small_cells:
            near = self._small_cells.near
            x[near] = self._small_cells.corrected(x[near])
        return x

    def advance(
        self,
        start: Floats,
        factor: float,
        matrix: Operator,
        forces: Forces,
        fixed_values: Floats | float = 0.0,
        first: int = 0,
    ) -> Floats:
        """start + factor * solve(...), from the entry `first` on. A diagonal takes one pass."""
        self._set_up(matrix)
        part, fixed = slice(first, None), self._system.fixed
        if is_coupled := self._one_way.terms or self._elimination.terms:  # alike on all ranks
            result = self._solution(matrix, forces, fixed_values, first == self._layout.extra_size)
            given = [start, factor, 1.0, result]
        else:
            result, given = self._layout.new_vector(), [start, factor, self._inverse, *forces]
        _scaled(into(result[part]), *parts_of(part, *given))
        result[:first] = start[:first]
        result[fixed] = start[fixed] + factor * fixed_values
        if self._small_cells and not is_coupled:
            near = self._small_cells.near
            result[near] = start[near] + self._small_cells.corrected(result[near] - start[near])
        return result

    def pivots(self, matrix: Operator) -> Floats:
        """The diagonal once the extra unknowns are eliminated, but for the small cells."""
        self._set_up(matrix)
        return np.divide(1, self._inverse, out=0 * self._inverse, where=self._inverse != 0)

    def _sweep(self, x: Floats, back: bool = True) -> Floats:
        for sweep in self._elimination.forward + self._elimination.back * back:
            sweep.add_product(-1.0, x, x, self._inverse)
        return x

    def _response(self, marked: Floats, places: Indices) -> Floats:
        """The solution for a right side, at some places. The small cells are left out."""
        if self._elimination.terms:
            return self._sweep(self._inverse * marked)[places]
        return self._inverse[places] * marked[places]

    def _set_up(self, matrix: Operator) -> None:
        if _is_same(matrix.terms, self._terms):
            return
        layout, self._terms = self._layout, {}
        nodal = {block: c for block, c in matrix.terms.items() if block.is_nodal}
        entries = {block: own_entries(layout, block) for block in nodal}
        if any(test != trial for block in nodal for test, trial in block.links):
            # Across a sheet one u is eliminated for another, which takes its whole pivot.
            plain = None if layout.views else {(layout.u.name,) * 2}
            extra = {x: c for x, c in nodal.items() if x.links != plain}
            if not _is_same(extra, self._elimination.terms):
                self._elimination = _eliminated(Operator(layout, extra), self._system.fixed)
        else:
            self._elimination = _NO_ELIMINATION
        diagonal = [x for block, c in nodal.items() for x in (float(c), entries[block].diagonal)]
        (self._inverse,) = _reciprocal(layout.new_vector, *diagonal)
        _, places, shifts, *_ = self._elimination
        self._inverse[places] = 1 / (1 / self._inverse[places] + shifts)
        self._inverse[self._system.fixed] = 0

        rest = {block: c for block, c in matrix.terms.items() if not block.is_nodal}
        cells = next((x for x in rest if isinstance(x, LocallyImplicitNodes)), None)
        if cells:
            responses = [self._response(marked, cells.near) for marked, _ in cells.by_field]
            self._small_cells = _Woodbury(
                self._system, cells, rest.pop(cells), responses, self._small_cells
            )
        else:
            self._small_cells = None
        pushes_only_u = all(test == layout.u.name for x in rest for test, _ in x.links)
        self._first_pushed = layout.extra_size * pushes_only_u
        self._one_way, self._terms = Operator(layout, rest), matrix.terms


def _is_same(first: dict[Block, float], second: dict[Block, float]) -> bool:
    """A step is a difference of times, so after a million of them rounding changes it by 1e-10."""
    return first == second or (
        first.keys() == second.keys()
        and all(abs(c - second[x]) <= 1e-9 * abs(c) for x, c in first.items())
    )


def _eliminated(operator: Operator, fixed: Indices) -> _Elimination:
    layout = operator.layout
    whole = sum(c * own_entries(layout, block).matrix for block, c in operator.terms.items())
    entries = sparse.coo_array(whole)
    is_coupling = entries.row != entries.col
    places = np.union1d(entries.row[is_coupling], entries.col[is_coupling]).astype(int)
    matrix, is_left = sparse.csr_array(entries)[places][:, places], np.ones(len(places), dtype=bool)
    diagonal, pivots = matrix.diagonal(), matrix.diagonal()
    forward: list[Any] = []
    back: list[Any] = []

    def next_ones() -> Mask:
        """The extra unknowns, and then each free u that is still linked to another."""
        if (is_extra := is_left & (places < layout.extra_size)).any():
            return is_extra
        rows, columns = matrix.nonzero()
        return np.isin(np.arange(len(places)), rows[rows != columns]) & ~np.isin(places, fixed)

    while (is_extra := next_ones()).any():
        # Unknowns with no link between them go together.
        rows, columns = matrix.nonzero()
        waits = np.maximum(rows, columns)[is_extra[rows] & is_extra[columns] & (rows != columns)]
        is_extra[waits] = False
        is_left &= ~is_extra
        now, later = sparse.diags_array(1.0 * is_extra), sparse.diags_array(1.0 * is_left)
        lower, upper = later @ matrix @ now, now @ matrix @ later
        inverse = sparse.diags_array(is_extra / np.where(is_extra, pivots, 1))
        matrix = later @ matrix @ later - lower @ inverse @ upper
        pivots[is_left] = matrix.diagonal()[is_left]
        forward.append(lower)
        back.insert(0, upper)
    sweeps = ([PlacedRows(x, places, places) for x in way if x.nnz] for way in (forward, back))
    return _Elimination(operator.terms, places, pivots - diagonal, *sweeps)


class _Woodbury:
    """Turns a solution with D into one with D + c K_I, by a solve on the small cells alone."""

    def __init__(
        self,
        system: System,
        cells: LocallyImplicitNodes,
        c: float,
        responses: list[Floats],
        earlier: "_Woodbury | None",
    ) -> None:
        """`responses` are D⁻¹ times a vector of ones at `near`, for each field that K_I reaches."""
        self._comm, self._cells, self._c = system.comm, cells, c
        self.near = cells.near
        self._responses = responses
        self.terms: dict[Block, float] = {cells: c}
        self._is_exact = True
        if earlier and _is_same(earlier.terms, self.terms):  # its factor is close, and is refined
            self.factor: ClusterFactor = earlier.factor
            self._is_exact = False
        else:
            self.factor = self._factorised()

    def _response(self, y: Any) -> Any:
        """D⁻¹ K_:S y, for a vector y."""
        pairs = zip(self._responses, self._cells.by_field, strict=True)
        return sum(response * (rows @ y) for response, (_, rows) in pairs)

    def _factorised(self) -> ClusterFactor:
        cells, pairs = self._cells, zip(self._responses, self._cells.by_field, strict=True)
        shape = (len(cells.near),) * 2
        response = sum(sparse.diags_array(x, shape=shape) @ rows for x, (_, rows) in pairs)
        return cells.factorised(cells.core / self._c + cells.reach_transposed @ response)

    def corrected(self, given: Floats) -> Floats:
        """From and to the values at `near`."""
        cells, x, y = self._cells, given, np.zeros(self._cells.core.shape[0])
        for _ in range(_MOST_REFINEMENTS):
            change = self.factor.solve(cells.reach_transposed @ x - cells.core @ y / self._c)
            y, x = y + change, x - self._response(change)
            left, size = (0, 0) if self._is_exact else total(self._comm, [change @ change, y @ y])
            if not left > _SETTLED**2 * size:
                return x
        self.factor, self._is_exact = self._factorised(), True
        return self.corrected(given)


@fused
def _scaled(start: Any, factor: Any, inverse: Any, force: Any, *resisting: Any) -> list[Any]:
    return [start + factor * inverse * (force - sum(resisting))]


@fused
def _reciprocal(*terms: Any) -> list[Any]:
    return [1 / sum(a * b for a, b in zip(terms[::2], terms[1::2], strict=True))]
