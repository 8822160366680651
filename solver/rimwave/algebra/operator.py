"""Matrices as sums of multiples of blocks that are assembled once.

`M + tau / 2 * B` therefore adds a few numbers and no matrices, and a block that is part of several
operators multiplies a remembered vector only once.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg.blas import daxpy

from rimwave.algebra.layout import Layout, Selection
from rimwave.support.arrays import Floats


@dataclass(frozen=True, eq=False)
class Block:
    """The matrix of this rank's cells in one region, and its place in local vectors."""

    matrix: Any
    rows: Selection
    columns: Selection
    symmetric: bool = False
    diagonal: bool = False

    @cached_property
    def main_diagonal(self) -> Floats:
        """Zero for a block that couples one field to the other."""
        return self.matrix.diagonal() * np.all(self.rows == self.columns)

    def product(self, values: Floats) -> Floats:
        return self.main_diagonal * values if self.diagonal else self.matrix @ values


def add_multiple(target: Floats, places: Selection, factor: float, values: Floats) -> None:
    """target[places] += factor * values, in one pass where it can be."""
    if isinstance(places, slice) and len(values):
        daxpy(values, target[places], a=factor)
    else:
        target[places] += factor * values


def combination(*terms: tuple[float, Floats]) -> Floats:
    """The sum of factor * vector, with no temporary vectors."""
    result = terms[0][0] * terms[0][1]
    for factor, vector in terms[1:]:
        add_multiple(result, slice(None), factor, vector)
    return result


type Share = tuple[Selection, float, Floats]  # factor * values, at these places of a local vector


def total_of(layout: Layout, shares: list[Share]) -> Floats:
    """The vector that is the sum of all ranks' shares."""
    shares = sorted(shares, key=lambda share: not isinstance(share[0], slice))
    result = np.empty(layout.local_size)
    if shares and isinstance(shares[0][0], slice):  # the bulk, which can be written and not added
        places, factor, values = shares.pop(0)
        result[: layout.local_size - len(values)] = 0
        np.multiply(factor, values, out=result[places])
    else:
        result[:] = 0
    for share in shares:
        add_multiple(result, *share)
    return layout.summed(result)


class Operator:
    """A distributed matrix. It can be added, scaled, and applied to a vector with `@`."""

    __array_ufunc__ = None  # a NumPy scalar times an operator is an operator

    def __init__(self, layout: Layout, terms: dict[Block, float] | None = None) -> None:
        self.layout = layout
        self.terms = {block: factor for block, factor in (terms or {}).items() if factor}

    def __add__(self, other: Operator) -> Operator:
        sums = {block: self.terms.get(block, 0.0) + c for block, c in other.terms.items()}
        return Operator(self.layout, self.terms | sums)

    def __sub__(self, other: Operator) -> Operator:
        return self + -1.0 * other

    def __rmul__(self, factor: float) -> Operator:
        return Operator(self.layout, {block: factor * c for block, c in self.terms.items()})

    def __matmul__(self, vector: Floats) -> Floats:
        return total_of(self.layout, self._shares(vector)[1])

    def share_of_square(self, vector: Floats) -> float:
        """This rank's term in the sum vectorᵀ A vector."""
        local, shares = self._shares(vector)
        return sum(factor * float(np.dot(local[rows], values)) for rows, factor, values in shares)

    def _shares(self, vector: Floats) -> tuple[Floats, list[Share]]:
        local, products = self.layout.recall(vector)
        for block in self.terms:
            if block not in products:
                products[block] = block.product(local[block.columns])
        return local, [(block.rows, c, products[block]) for block, c in self.terms.items()]

    @property
    def is_symmetric(self) -> bool:
        return all(block.symmetric for block in self.terms)

    @property
    def is_diagonal(self) -> bool:
        return all(block.diagonal for block in self.terms)

    def transposed(self) -> Operator:
        terms = {
            block if block.symmetric else Block(block.matrix.T, block.columns, block.rows): factor
            for block, factor in self.terms.items()
        }
        return Operator(self.layout, terms)

    def diagonal(self) -> Floats:
        return total_of(self.layout, [(b.rows, c, b.main_diagonal) for b, c in self.terms.items()])

    def local_matrix(self) -> Any:
        """This rank's cells' share, as one SciPy matrix on local vectors."""
        size = self.layout.local_size
        places = np.arange(size, dtype=np.int32)
        result = sparse.csr_array((size, size))
        for block, factor in sorted(self.terms.items(), key=lambda term: term[0].matrix.nnz):
            entries = block.matrix.tocoo()
            where = places[block.rows][entries.row], places[block.columns][entries.col]
            result = result + sparse.csr_array((factor * entries.data, where), shape=(size, size))
        return result
