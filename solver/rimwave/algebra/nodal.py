"""Blocks that couple only the unknowns at one node, as lumping makes them."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from typing import Any

import numpy as np
from scipy import sparse

from rimwave.algebra.blocks import Block, MatrixBlock, NodalBlock
from rimwave.algebra.layout import Layout
from rimwave.algebra.operator import Operator
from rimwave.kernels.pointwise import fused, into
from rimwave.kernels.rows import PlacedRows
from rimwave.support.arrays import Floats
from rimwave.support.parallel import route_to_holders

_DENSE = 0.3  # of a diagonal; a sparse row reads 24 bytes for an entry, and a dense one 8


def merged(layout: Layout, terms: Mapping[Block, float]) -> dict[Block, float]:
    """The same sum with at most two nodal blocks, so that a product makes few passes."""
    nodal = [x for x in terms if x.is_nodal]
    result = {block: factor for block, factor in terms.items() if not block.is_nodal}
    bulk = [x for x in nodal if not x.on_wall and x.links == {(layout.u.name,) * 2}]
    for group in (bulk, [x for x in nodal if x not in bulk]):
        if len(group) < 2:
            result |= {block: terms[block] for block in group}
            continue
        if all(x.symmetric for x in group):
            diagonal = np.zeros(layout.local_size)
            for x in group:
                diagonal[x.rows] += terms[x] * x.main_diagonal
            places = layout.u.places if group is bulk else np.flatnonzero(diagonal)
            block: Block = NodalBlock(diagonal[places], places, places, symmetric=True)
        else:
            block = _coupling(Operator(layout, {x: terms[x] for x in group}).local_matrix())
        block.links = frozenset().union(*(x.links for x in group))
        block.on_wall = all(x.on_wall for x in group)
        result[block] = 1.0
    return result


def _coupling(matrix: Any) -> Block:
    """Of a nodal matrix on local vectors."""
    places = np.union1d(*matrix.nonzero()).astype(np.int64)
    block = MatrixBlock(matrix[places][:, places], places, places)
    block.is_nodal = True
    return block


@dataclass(frozen=True)
class OwnEntries:
    """A nodal block, summed over the ranks. One rank owns all the unknowns of a node."""

    diagonal: Floats
    couplings: Any  # the other entries, in SciPy's COO form

    @property
    def matrix(self) -> Any:
        shape = self.couplings.shape
        return sparse.csr_array(self.couplings + sparse.diags_array(self.diagonal, shape=shape))

    @cached_property
    def is_dense(self) -> bool:
        return bool(np.count_nonzero(self.diagonal) > _DENSE * len(self.diagonal))

    @cached_property
    def sparse_part(self) -> PlacedRows | None:
        """All but a dense diagonal."""
        matrix, every = self.couplings if self.is_dense else self.matrix, len(self.diagonal)
        return PlacedRows(matrix, np.arange(every), np.arange(every)) if matrix.nnz else None


def own_entries(layout: Layout, block: Block) -> OwnEntries:
    """It is collective the first time."""
    if block.own_entries is None:
        operator, shape = Operator(layout, {block: 1.0}), (layout.size,) * 2
        couplings = sparse.coo_array(shape)
        if any(test != trial for test, trial in block.links):
            entries, numbers = operator.local_matrix().tocoo(), layout.global_numbers()
            rows, columns = numbers[entries.row], numbers[entries.col]
            apart = rows != columns
            route, first = route_to_holders(layout.comm, layout.size, rows[apart])
            where = [route.there(x[apart]) - first for x in (rows, columns)]
            couplings = sparse.coo_array((route.there(entries.data[apart]), where), shape=shape)
            couplings.sum_duplicates()
        block.own_entries = OwnEntries(operator.diagonal(), couplings)
    return block.own_entries


def add_products(result: Floats | None, *pairs: tuple[Operator, Floats]) -> Floats | None:
    """Adds each operator times its vector, where None is 0. Nodal blocks need no ghosts."""
    terms = [(block, float(c), vector) for x, vector in pairs for block, c in x.terms.items()]
    if not terms:
        return result
    layout = pairs[0][0].layout
    nodal = [(own_entries(layout, x), c, vector) for x, c, vector in terms if x.is_nodal]
    dense = [y for x, c, vector in nodal if x.is_dense for y in (c, x.diagonal, vector)]
    wide = [term for term in terms if not term[0].is_nodal]
    if wide and not layout.halo.is_empty:
        (shares := layout.new_local())[:] = 0
        for _, group in groupby(wide, lambda term: id(term[2])):
            blocks = list(group)
            local = layout.with_ghosts(blocks[0][2])
            for block, c, _ in blocks:
                block.add_local(c, local, shares)
        dense, wide = [*dense, 1.0, 1.0, layout.summed(shares)], []
    total = layout.new_vector() if result is None else result
    if dense:
        _plus(into(total), result, *dense)
    elif result is None:
        total[:] = 0
    for block, c, vector in wide:
        block.add_local(c, vector, total)
    for entries, c, vector in nodal:
        if entries.sparse_part:
            entries.sparse_part.add_product(c, vector, total)
    return total


@fused
def _plus(start: Any, *terms: Any) -> list[Any]:
    triples = zip(terms[::3], terms[1::3], terms[2::3], strict=True)
    return [start + sum(a * b * c for a, b, c in triples)]


def nodal_product(layout: Layout, left: Block, weights: Floats, right: Block) -> Block:
    """Of two nodal blocks, with a diagonal matrix between them. It is collective."""
    first, last, start = own_entries(layout, left), own_entries(layout, right), layout.owned.start
    if left.symmetric and right.symmetric:  # so both are diagonal
        diagonal, places = first.diagonal * weights * last.diagonal, start + np.arange(layout.size)
        block: Block = NodalBlock(diagonal, places, places, symmetric=True)
        block.own_entries = OwnEntries(diagonal, first.couplings)
    else:
        between = sparse.diags_array(weights, shape=(layout.size,) * 2)
        entries = (first.matrix @ between @ last.matrix).tocoo()
        where = entries.row + start, entries.col + start
        block = _coupling(sparse.csr_array((entries.data, where), (layout.local_size,) * 2))
    block.links = frozenset(
        (a, d) for a, b in left.links for c, d in right.links if b == c or layout.views
    )
    return block
