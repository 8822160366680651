"""Blocks that a kernel multiplies by. UFL's matrix is assembled only if something asks for it."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from rimwave.algebra.blocks import Block
from rimwave.algebra.layout import Selection
from rimwave.fem.forms import Integrand, advection, diffusion, product
from rimwave.fem.rules import Rule, Values, duals, measures, part_of
from rimwave.fem.space import Region
from rimwave.formula.matrices import applied, dot, entry_pairs
from rimwave.kernels.cells import Basis, CellLoop, Geometry
from rimwave.kernels.symmetry import classes_of
from rimwave.support.arrays import Floats, Indices, Mask

_EQUAL = 1e-9


class KernelBlock(Block):
    is_matrix_free = True

    def __init__(
        self,
        loops: list[CellLoop],
        region: Region,
        rows: Selection,
        columns: Selection,
        symmetric: bool,
        assemble: Callable[[], Any],
    ) -> None:
        super().__init__(rows, columns, region.size, symmetric)
        self._loops, self._region, self._assemble = loops, region, assemble
        self._owned: int = region.function_space.dofmap.index_map.size_local
        self._matrix, self._assemblies = None, 0

    @property
    def matrix(self) -> Any:
        """It is collective. Most runs ask once or twice, so it is kept only from the third time."""
        matrix = self._assemble() if self._matrix is None else self._matrix
        self._assemblies += 1
        self._matrix = matrix if self._assemblies > 2 else None
        return matrix

    @cached_property
    def main_diagonal(self) -> Floats:
        result = np.zeros(self.size)
        for loop in self._loops:
            loop.add_diagonal(result)
        return result if self.symmetric else result * (self.rows == self.columns)

    def set_product(self, factor: float, values: Floats, result: Floats) -> None:
        values = np.ascontiguousarray(values, float)
        if not len(values) == len(result) == self.size:
            raise ValueError(f"a vector has {len(values)} entries, and needs {self.size}")
        if not self._loops:
            result[:] = 0
        for loop in self._loops[:1]:
            loop.set_product(factor, values, result, self._owned)
        for loop in self._loops[1:]:
            loop.add_product(factor, values, result)

    def product(self, values: Floats) -> Floats:
        result = np.empty(self.size)
        self.set_product(1.0, values, result)
        return result

    def add_local(self, factor: float, local: Floats, result: Floats) -> None:
        if not self.symmetric:  # the loops read and write the same places
            super().add_local(factor, local, result)
            return
        part = self.rows if isinstance(self.rows, slice) else slice(None)
        values = np.ascontiguousarray(local[part], float)
        if len(local) != len(result):
            raise ValueError(f"a vector has {len(local)} entries, and needs {len(result)}")
        for loop in self._local_loops:
            loop.add_product(factor, values, result[part])

    def _with_sides_swapped(self) -> Block:
        loops, assemble = [loop.transposed() for loop in self._loops], self._assemble
        return KernelBlock(
            loops, self._region, self.columns, self.rows, False, lambda: assemble().T.tocsr()
        )

    @cached_property
    def _local_loops(self) -> list[CellLoop]:
        if isinstance(self.rows, slice):
            return self._loops
        return [loop.moved_to(self.rows) for loop in self._loops]

    def some_columns(self, wanted: Mask) -> Any:
        found = [part for loop in self._loops for part in loop.columns(wanted)]
        empty = np.zeros(0), np.zeros(0, np.int32), np.zeros(0, np.int32)
        entries, *where = map(np.concatenate, zip(empty, *found, strict=True))
        return sparse.coo_array((entries, where), shape=(self.size, self.size))


def cell_loops(
    rule: Rule, form: Integrand, entries: Sequence[Values], lanes: int | None = None
) -> list[CellLoop]:
    """From the entries of the form's coefficient. Cells store only the geometry they need."""
    region = rule.region
    basis, node_order, point_order = _basis(rule, form)
    width = len(basis.table) if form is advection else len(entry_pairs(len(basis.table)))
    is_even, entries = rule.is_affine, list(map(rule.weighted, entries))
    for values in filter(np.ndim, entries):
        is_even = is_even & (np.ptp(values, axis=1) == 0)

    def metrics_of(cells: Indices, points: Indices) -> Floats:
        result = np.empty((len(cells), len(points), width))
        start = 0
        for some in rule.batches(cells):
            metrics = _metrics(rule.tangents(some), form, [part_of(x, some) for x in entries])
            result[start : start + len(some)] = (
                metrics[:, points] if metrics.shape[1] > 1 else metrics
            )
            start += len(some)
        return result

    even, uneven = np.flatnonzero(is_even), np.flatnonzero(~is_even)
    metrics, dimension = metrics_of(even, point_order[:1]), region.cell.dimension
    is_square = np.zeros(len(even), dtype=bool)
    if form is diffusion and basis.is_at_nodes:
        skew = np.abs(metrics[:, 0, dimension:]).max(axis=1)
        is_square = skew <= _EQUAL * metrics[:, 0, :dimension].min(axis=1)
        metrics[is_square, :, dimension:] = 0
    kinds: dict[Geometry, tuple[Indices, Floats]] = {
        "square": (even[is_square], metrics[is_square]),
        "per cell": (even[~is_square], metrics[~is_square]),
        "per point": (uneven, metrics_of(uneven, point_order)),
    }
    return [
        CellLoop(basis, dimension, kind, region.cell_unknowns[cells][:, node_order], data, lanes)
        for kind, (cells, data) in kinds.items()
        if len(cells)
    ]


def _metrics(tangents: Floats, form: Integrand, entries: list[Values]) -> Floats:
    if form is product:
        return (measures(tangents) * entries[0])[..., None]
    rows = [list(np.moveaxis(x, -1, 0)) for x in np.moveaxis(duals(tangents), -2, 0)]
    if form is advection:
        products = [dot(row, entries) for row in rows]
    else:
        fluxes = [applied(entries, row) for row in rows]
        products = [dot(rows[a], fluxes[b]) for a, b in entry_pairs(len(rows))]
    return measures(tangents)[..., None] * np.stack(products, -1)


def _basis(rule: Rule, form: Integrand) -> tuple[Basis, Indices, Indices]:
    """Also the order of the nodes and of the points: on a tensor cell, along x first."""
    element, is_simplex = rule.region.element, rule.region.cell.is_simplex
    nodes, points = (
        np.arange(len(x)) if is_simplex else np.lexsort(x.round(9).T)
        for x in (element.points, rule.reference)
    )
    table = element.tabulate(1, rule.reference[points])[:, :, nodes, 0]
    values, weights = table[0] if form is advection else None, rule.weights[points]
    table = table[:1] if form is product else table[1:]
    if is_simplex:
        has_classes = form is diffusion and len(table) == 3
        classes = (
            classes_of(element.points, rule.reference, table, weights) if has_classes else None
        )
        return Basis(table, weights, classes=classes, values=values), nodes, points
    count = rule.region.order + 1
    along, at = element.points[nodes[:count], 0], rule.reference[points[:count], 0]
    lines = _on_a_line(along, at, 0), _on_a_line(at, at, 1)
    return Basis(table, weights, *lines, values=values), nodes, points


def _on_a_line(nodes: Floats, points: Floats, derivative: int) -> Floats:
    """The Lagrange polynomials of some nodes, or their slopes, as [point, node]."""
    legendre = np.polynomial.legendre
    series = np.linalg.inv(legendre.legvander(2 * nodes - 1, len(nodes) - 1))
    return legendre.legval(2 * points - 1, legendre.legder(series, derivative, 2)).T
