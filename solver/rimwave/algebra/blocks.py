"""The matrix of one rank's cells in one region, however it is kept."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from rimwave.algebra.layout import Selection
from rimwave.algebra.vectors import add_multiple
from rimwave.kernels.pointwise import Sum, fused, into, picked
from rimwave.kernels.rows import PlacedRows
from rimwave.support.arrays import Floats, Mask


class Block(ABC):
    """`rows` and `columns` are the places of the region's `size` nodes in local vectors."""

    is_nodal = False  # whether it couples only unknowns at the same node
    is_matrix_free = False  # whether `matrix` has to assemble
    on_wall = False
    own_entries: Any = None  # nodal.py keeps them here
    family: object = None  # blocks that share it are one matrix, between other fields
    links: frozenset[tuple[str, str]] = frozenset()  # the fields of its rows and of its columns

    def __init__(self, rows: Selection, columns: Selection, size: int, symmetric: bool) -> None:
        self.rows, self.columns, self.size, self.symmetric = rows, columns, size, symmetric

    @property
    @abstractmethod
    def matrix(self) -> Any:
        """In SciPy's CSR form."""

    @abstractmethod
    def product(self, values: Floats) -> Floats: ...

    @property
    def name_of_product(self) -> object:
        """Blocks of a family have one product, if they read the same field."""
        return self._name_in_family if self.family else self

    @cached_property
    def _name_in_family(self) -> object:
        return self.family, *(trial for _, trial in self.links)

    def set_product(self, factor: float, values: Floats, result: Floats) -> None:
        np.multiply(factor, self.product(values), out=result)

    def add_local(self, factor: float, local: Floats, result: Floats) -> None:
        """result += factor A local, for two local vectors."""
        add_multiple(result, self.rows, factor, self.product(self.read(local)))

    def read(self, local: Floats) -> Floats:
        """The entries of a local vector at its columns."""
        return local[self._stretches[1]]

    @cached_property
    def _stretches(self) -> list[Selection]:
        """Its rows and its columns, as slices where that saves a copy."""
        return [
            slice(x[0], x[-1] + 1)
            if not isinstance(x, slice) and len(x) and (np.diff(x) == 1).all()
            else x
            for x in (self.rows, self.columns)
        ]

    @cached_property
    def main_diagonal(self) -> Floats:
        """Zero for a block that couples one field to another."""
        return self.matrix.diagonal() * (self.rows == self.columns)

    def some_columns(self, wanted: Mask) -> Any:
        """The matrix with the others left empty."""
        return (self.matrix @ sparse.diags_array(1.0 * wanted, shape=(self.size,) * 2)).tocoo()

    def transposed(self) -> "Block":
        if self.symmetric:
            return self
        block = self._with_sides_swapped()
        block.is_nodal, block.on_wall = self.is_nodal, self.on_wall
        block.links = frozenset((trial, test) for test, trial in self.links)
        return block

    def _with_sides_swapped(self) -> "Block":
        return MatrixBlock(self.matrix.T, self.columns, self.rows)

    def share_of_form(self, left: Floats, right: Floats) -> float:
        """leftᵀ A right, for two local vectors."""
        return float(np.dot(left[self._stretches[0]], self.product(self.read(right))))


class MatrixBlock(Block):
    def __init__(
        self, matrix: Any, rows: Selection, columns: Selection, symmetric: bool = False
    ) -> None:
        super().__init__(rows, columns, matrix.shape[0], symmetric)
        self._matrix = matrix
        self._placed: PlacedRows | None = None

    @property
    def matrix(self) -> Any:
        return self._matrix

    def product(self, values: Floats) -> Floats:
        return self._matrix @ values

    def add_local(self, factor: float, local: Floats, result: Floats) -> None:
        self._placed_in(local).add_product(factor, local, result)

    def share_of_form(self, left: Floats, right: Floats) -> float:
        return self._placed_in(right).form(left, right)

    def _placed_in(self, local: Floats) -> PlacedRows:
        if self._placed is None:
            places = np.arange(len(local))
            self._placed = PlacedRows(self._matrix, places[self.rows], places[self.columns])
        return self._placed


class NodalBlock(Block):
    """A diagonal matrix, within one field or from one to another."""

    is_nodal = True

    def __init__(
        self, entries: Floats, rows: Selection, columns: Selection, symmetric: bool
    ) -> None:
        super().__init__(rows, columns, len(entries), symmetric)
        self.entries = entries

    @property
    def matrix(self) -> Any:
        return sparse.csr_array(sparse.diags_array(self.entries, shape=(self.size,) * 2))

    @cached_property
    def main_diagonal(self) -> Floats:
        return self.entries if self.symmetric else self.entries * (self.rows == self.columns)

    def product(self, values: Floats) -> Floats:
        return self.entries * values

    def _with_sides_swapped(self) -> Block:
        return NodalBlock(self.entries, self.columns, self.rows, symmetric=False)

    def set_product(self, factor: float, values: Floats, result: Floats) -> None:
        _added(into(result), None, float(factor), self.entries, values)

    def add_local(self, factor: float, local: Floats, result: Floats) -> None:
        rows, columns = self._stretches
        sums = picked(result, rows)
        _added(into(sums), sums, float(factor), self.entries, picked(local, columns))

    def share_of_form(self, left: Floats, right: Floats) -> float:
        ends = map(picked, (left, right), self._stretches)
        return float(_form(into(), self.entries, *ends)[0])


@fused
def _form(entries: Any, left: Any, right: Any) -> list[Any]:
    return [Sum(entries * left * right)]


@fused
def _added(start: Any, factor: Any, entries: Any, values: Any) -> list[Any]:
    return [start + factor * entries * values]


class ScaledColumns(Block):
    """Another block times a diagonal matrix, as in the Jacobian of a source."""

    def __init__(self, block: Block, scales: Floats, columns: Selection) -> None:
        super().__init__(block.rows, columns, block.size, symmetric=False)
        self._block, self._scales = block, scales

    @property
    def matrix(self) -> Any:
        matrix = self._block.matrix
        scaled = matrix.data * self._scales[matrix.indices], matrix.indices, matrix.indptr
        return sparse.csr_array(scaled, shape=matrix.shape)

    @cached_property
    def main_diagonal(self) -> Floats:
        return self._block.main_diagonal * self._scales * np.all(self.rows == self.columns)

    def product(self, values: Floats) -> Floats:
        return self._block.product(self._scales * values)

    def _with_sides_swapped(self) -> Block:
        return _ScaledRows(self, self._block, self._scales)


class _ScaledRows(Block):
    """The transpose of those, where the other block is symmetric."""

    def __init__(self, original: ScaledColumns, block: Block, scales: Floats) -> None:
        super().__init__(original.columns, original.rows, block.size, symmetric=False)
        self._original = ScaledColumns(block, scales, original.columns)
        self._block, self._scales = block, scales

    @property
    def matrix(self) -> Any:
        return sparse.csr_array(self._original.matrix.T)

    @property
    def main_diagonal(self) -> Floats:
        return self._original.main_diagonal

    def product(self, values: Floats) -> Floats:
        return self._scales * self._block.product(values)
