"""Matrices as sums of multiples of blocks that are set up once.

`M + tau / 2 * B` therefore adds a few numbers and no matrices, and a block that is part of several
operators multiplies a remembered vector only once.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from rimwave.algebra.blocks import Block, MatrixBlock
from rimwave.algebra.layout import Layout, Selection
from rimwave.algebra.vectors import Term, add_multiple, combination
from rimwave.support.arrays import Floats

type Share = tuple[Selection, float, Floats]  # factor * values, at these places of a local vector


def total_of(layout: Layout, shares: list[Share], plus: Sequence[Term] = ()) -> Floats:
    """The sum of all ranks' shares, and of some multiples of whole vectors."""
    result, own, first = layout.new_local(), layout.owned, layout.u_start
    wide = [(factor, values) for places, factor, values in shares if isinstance(places, slice)]
    if not plus or layout.size == layout.local_size - first == own.stop:
        result[:first] = 0
        combination([*wide, *plus], result[first:])
    else:  # own and ghost entries have different terms
        count, extra = own.stop - first, layout.extra_size
        result[: own.start] = 0
        combination([(c, x[:extra]) for c, x in plus], result[own.start : first])
        terms = [(c, x[:count]) for c, x in wide] + [(c, x[extra:]) for c, x in plus]
        combination(terms, result[first : own.stop])
        combination([(c, x[count:]) for c, x in wide], result[own.stop :])
    for places, factor, values in shares:
        if not isinstance(places, slice):
            add_multiple(result, places, factor, values)
    return layout.summed(result)


def product_of(layout: Layout, block: Block, values: Floats) -> Floats:
    """`block.product`, in memory that is at hand."""
    if isinstance(block, MatrixBlock) or not isinstance(block.rows, slice):
        return block.product(values)
    result = layout.new_local()[block.rows]
    block.set_product(1.0, values, result)
    return result


class Multiplied:
    """A vector whose product with each block is worked out once."""

    def __init__(self, layout: Layout, vector: Floats) -> None:
        self.vector, self._layout = vector, layout
        self.local, self._products = layout.recall(vector)

    def product(self, block: Block) -> Floats:
        if (known := self._products.get(name := block.name_of_product)) is None:
            known = self._products[name] = product_of(self._layout, block, block.read(self.local))
        return known

    def shares(self, operator: Operator) -> list[Share]:
        """Those of operator @ vector."""
        return [(block.rows, c, self.product(block)) for block, c in operator.terms.items()]

    def share_of_form(self, left: Floats, operator: Operator) -> float:
        """This rank's term in the sum leftᵀ A vector, where `left` is a local vector."""
        known = self._products
        return sum(
            c * float(np.dot(left[x.rows], known[x.name_of_product]))
            if x.name_of_product in known
            else c * x.share_of_form(left, self.local)
            for x, c in operator.terms.items()
        )


class Operator:
    """A distributed matrix. It can be added, scaled, and applied to a vector with `@`."""

    __array_ufunc__ = None  # a NumPy scalar times an operator is an operator
    __slots__ = ("layout", "terms")

    def __init__(self, layout: Layout, terms: dict[Block, float] | None = None) -> None:
        self.layout = layout
        self.terms = terms or {}
        if not all(self.terms.values()):
            self.terms = {block: factor for block, factor in self.terms.items() if factor}

    def __add__(self, other: Operator) -> Operator:
        terms = self.terms.copy()
        for block, factor in other.terms.items():
            terms[block] = terms.get(block, 0.0) + factor
        return Operator(self.layout, terms)

    def __sub__(self, other: Operator) -> Operator:
        return self + -1.0 * other

    def __rmul__(self, factor: float) -> Operator:
        return Operator(self.layout, {block: factor * c for block, c in self.terms.items()})

    def __matmul__(self, vector: Floats) -> Floats:
        if not self.terms:
            return np.zeros(len(vector))
        if self.layout.remembers(vector):
            return self.times(vector)
        return self.layout.summed(self.local_product(self.layout.with_ghosts(vector)))

    def times(self, vector: Floats, *plus: Term) -> Floats:
        """self @ vector, plus some multiples of other vectors, in one pass."""
        return total_of(self.layout, Multiplied(self.layout, vector).shares(self), plus)

    def local_product(self, local: Floats) -> Floats:
        """This rank's share of the product with a local vector."""
        result = self.layout.new_local()
        wide = [x for x in self.terms if isinstance(x.rows, slice)]
        first = wide[0] if wide else None
        result[: self.layout.u_start if first else None] = 0
        alike = [x for x in wide if first and first.family and x.family == first.family]
        if first and len(alike) > 1:  # as with memory: one product serves for all
            terms = [(self.terms[x], x.read(local)) for x in alike]
            values = combination(terms, self.layout.new_local()[: first.size])
            first.set_product(1.0, values, result[first.rows])
        elif first:
            first.set_product(self.terms[first], local[first.columns], result[first.rows])
        for block, factor in self.terms.items():
            if block is not first and block not in alike:
                block.add_local(factor, local, result)
        return result

    def share_of_square(self, vector: Floats) -> float:
        """This rank's term in the sum vectorᵀ A vector."""
        multiplied = Multiplied(self.layout, vector)
        return multiplied.share_of_form(multiplied.local, self)

    @property
    def is_symmetric(self) -> bool:
        return all(block.symmetric for block in self.terms)

    @property
    def is_nodal(self) -> bool:
        """Whether it couples only unknowns at the same node, as with lumping."""
        return all(block.is_nodal for block in self.terms)

    def transposed(self) -> Operator:
        return Operator(self.layout, {x.transposed(): factor for x, factor in self.terms.items()})

    def diagonal(self) -> Floats:
        return total_of(self.layout, [(b.rows, c, b.main_diagonal) for b, c in self.terms.items()])

    def local_matrix(self, columns: Any = None) -> Any:
        """This rank's cells' share, as one SciPy matrix on local vectors, or some columns of it."""
        size = self.layout.local_size
        result = sparse.csr_array((size, size))
        family, matrix = None, result
        for block, factor in sorted(
            self.terms.items(), key=lambda term: term[0].on_wall, reverse=True
        ):
            if columns is not None:
                matrix = block.some_columns(columns[block.columns])
            elif not block.family or block.family != family:
                family, matrix = block.family, block.matrix
            result = result + factor * _placed(matrix, block, size)
        return result


def _placed(matrix: Any, block: Block, size: int) -> Any:
    """At a block's places in local vectors."""
    if block.size == size and isinstance(block.rows, slice) and isinstance(block.columns, slice):
        return sparse.csr_array(matrix)
    places, entries = np.arange(size, dtype=np.int32), matrix.tocoo()
    where = places[block.rows][entries.row], places[block.columns][entries.col]
    return sparse.csr_array((entries.data, where), shape=(size, size))
