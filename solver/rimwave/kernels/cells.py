"""Lays cells out in batches for the loop in cells.c."""

import copy
from dataclasses import dataclass, replace
from functools import cache, cached_property
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np

from rimwave.formula.matrices import entry_pairs
from rimwave.kernels.build import doubles, ffi, function, native_lanes
from rimwave.kernels.symmetry import Classes, along_axes
from rimwave.support.arrays import Floats, Indices

type Geometry = Literal["square", "per cell", "per point"]

_SIGNATURE = (
    "void(*)(int64_t, int32_t*, double*, double*, double*, int32_t*, double, double*, double*)"
)
_MANY_NODES = 40
_STRETCH = 256  # entries that are cleared at once
_MOST_SLOTS = 1.5  # for each node; P2 has 1.6, and is quicker without classes


@dataclass(frozen=True, eq=False)
class Basis:
    """The shape functions, or their slopes, at the points of a quadrature rule."""

    table: Floats  # [part, point, node]
    weights: Floats
    line_values: Floats | None = None  # of a tensor cell, as [point, node] along one axis
    line_slopes: Floats | None = None  # as [point, point]
    classes: Classes | None = None  # of a tetrahedron
    values: Floats | None = None  # [point, node], if the form has them on one side: advection
    is_transposed: bool = False  # whether that side is the trial function's

    @property
    def is_at_nodes(self) -> bool:
        values = self.line_values
        return values is not None and np.allclose(values, np.eye(len(values)), atol=1e-12)

    @cached_property
    def condensed(self) -> "Basis":
        """For simplices with one metric, which need only as many points as the table has rank."""
        if self.line_values is not None or self.values is not None:
            return self
        weighted = np.hstack(list(self.table * np.sqrt(self.weights)[:, None]))
        _, sizes, rows = np.linalg.svd(weighted, full_matrices=False)
        rows = (sizes[:, None] * rows)[sizes > 1e-13 * sizes[0]]
        table = rows.reshape(len(rows), len(self.table), -1).swapaxes(0, 1)
        return replace(self, table=table, weights=np.ones(len(rows)))

    def classes_for(self, geometry: Geometry) -> Classes | None:
        if not self.classes or len(self.classes.slots) > _MOST_SLOTS * self.table.shape[-1]:
            return None
        return self.classes if geometry == "per cell" or self.classes.slopes is not None else None

    def squares(self) -> Floats:
        """What a metric adds to the diagonal, as [point, entry, node]."""
        table, weights = self.table, self.weights[:, None, None]
        if self.values is not None:
            return weights * np.stack(list(table * self.values), 1)
        pairs = entry_pairs(len(table))
        return weights * np.stack([(2 - (a == b)) * table[a] * table[b] for a, b in pairs], 1)

    def packed(self, geometry: Geometry) -> Floats:
        if self.line_values is None or self.line_slopes is None:
            flat = self.table.reshape(-1, self.table.shape[-1])
            if self.values is not None:
                trial, test = (self.values, flat) if self.is_transposed else (flat, self.values)
                return np.r_[trial.T.ravel(), test.ravel()]
            if geometry == "per cell" and len(self.table) == 1:
                return (flat.T * self.weights @ flat).ravel()
            return np.r_[flat.T.ravel(), flat.ravel()]
        if geometry == "square":
            weights = self.weights[: len(self.line_slopes)]
            return _by_parity(self.line_slopes.T * weights @ self.line_slopes / weights[:, None])
        tables = self.line_values, self.line_slopes, self.line_values.T, self.line_slopes.T
        return np.concatenate(list(map(_by_parity, tables)))


def _by_parity(table: Floats) -> Floats:
    """Its first rows, for the sums and then the differences of a line's mirrored entries."""
    half, rest = len(table) // 2, (len(table) + 1) // 2
    even, odd = ((table + sign * table[:, ::-1])[:rest] / 2 for sign in (1, -1))
    return np.r_[even[:, :rest].ravel(), odd[:, :half].ravel()]


def _source(basis: Basis, dimension: int, geometry: Geometry, nodes: int, lanes: int) -> str:
    parts, points, _ = basis.table.shape
    sizes = {
        "LANES": lanes,
        "DIM": dimension,
        "NODES": nodes,
        "POINTS": points,
        "SLOPES": parts > 1,
    }
    sizes |= {"LINE": 0 if basis.line_values is None else len(basis.line_values)}
    sizes |= {"AT_NODES": basis.is_at_nodes, "PER_POINT": geometry == "per point"}
    sizes |= {
        "SQUARE": geometry == "square",
        "CLASSES": bool(basis.classes_for(geometry)),
    }
    sizes |= {"RUNS": _has_runs(basis, nodes)}
    sizes |= {"ADVECTION": 0 if basis.values is None else -1 if basis.is_transposed else 1}
    return "".join(f"#define {name} {int(x)}\n" for name, x in sizes.items()) + _loop()


def _has_runs(basis: Basis, nodes: int) -> bool:
    return basis.line_values is not None and nodes > _MANY_NODES


@cache
def _loop() -> str:
    return Path(__file__).with_suffix(".c").read_text()


class CellLoop:
    """Cells with one kind of geometry. `metrics` is [cell, point or 1, entry]."""

    def __init__(
        self,
        basis: Basis,
        dimension: int,
        geometry: Geometry,
        nodes: Indices,
        metrics: Floats,
        lanes: int | None = None,
    ) -> None:
        self._kind, self._count = (basis, dimension, geometry), len(nodes)
        basis = basis.condensed if geometry == "per cell" else basis
        self._lanes = lanes = lanes or native_lanes()
        self._nodes = _batched(nodes, lanes, np.int32, nodes[-1])
        self._metrics = _batched(metrics, lanes, np.float64, 0.0)
        slots, tables = self._nodes, [self._metrics, basis.packed(geometry), basis.weights.copy()]
        if classes := basis.classes_for(geometry):
            slots, table = np.ascontiguousarray(slots[:, classes.slots]), classes.table
            if geometry == "per point" and classes.slopes is not None:
                metrics, table = metrics[:, classes.point_slots], classes.slopes.copy()
                tables[2] = basis.weights[classes.point_slots]
            tables[:2] = _batched(along_axes(metrics), lanes, np.float64, 0.0), table
        source = _source(basis, dimension, geometry, slots.shape[1], lanes)
        self._apply = function(source, "apply", _SIGNATURE)
        self._find_runs: Any = _has_runs(basis, slots.shape[1]) and function(
            source, "find_runs", "int64_t(*)(int64_t, void*, void*, void*)"
        )
        self._tables = list(map(doubles, tables))
        self.use_slots(slots)

    def use_slots(self, slots: Any) -> None:
        self._slots, self._reached = slots, dict[int, Any]()
        listed = self._in_runs(slots) if self._find_runs else slots
        self._arguments = [len(slots), ffi.from_buffer("int32_t[]", listed), *self._tables]

    def _in_runs(self, slots: Any) -> Any:
        by_place = np.argsort(slots[..., 0]).astype(np.int32)
        listed = np.empty(slots.size + by_place.size + len(slots), np.int32)
        length = self._find_runs(len(slots), *map(ffi.from_buffer, (slots, by_place, listed)))
        return listed[:length]

    def moved_to(self, places: Indices) -> Self:
        """A loop for products in which the vectors have each node at its place."""
        moved = copy.copy(self)
        moved.use_slots(places.astype(np.int32)[self._slots])
        return moved

    def transposed(self) -> Self:
        basis, dimension, geometry = self._kind
        if basis.values is None:
            return self
        cells, basis = np.arange(self._count), replace(basis, is_transposed=not basis.is_transposed)
        nodes, metrics = (self._rows(x, cells) for x in (self._nodes, self._metrics))
        return type(self)(basis, dimension, geometry, nodes, metrics, self._lanes)

    def add_product(self, factor: float, x: Floats, y: Floats) -> None:
        """y += factor A x, for two contiguous arrays."""
        self._apply(*self._arguments, ffi.NULL, factor, doubles(x), doubles(y))

    def set_product(self, factor: float, x: Floats, y: Floats, in_order: int) -> None:
        """y = factor A x. It is quickest if the cells meet the first `in_order` nodes in turn."""
        if in_order not in self._reached:
            tops = self._slots.max(axis=(1, 2), where=self._slots < in_order, initial=-1)
            stretches = np.minimum((np.maximum.accumulate(tops) | _STRETCH - 1) + 1, in_order)
            self._reached[in_order] = ffi.from_buffer("int32_t[]", stretches)
        reached = self._reached[in_order]
        y[reached[len(reached) - 1] :] = 0
        self._apply(*self._arguments, reached, factor, doubles(x), doubles(y))

    def _rows(self, batched: Any, cells: Indices) -> Any:
        return batched[cells // self._lanes, ..., cells % self._lanes]

    def add_diagonal(self, y: Floats) -> None:
        squares = self._kind[0].squares()
        if self._metrics.shape[1] == 1:
            squares = squares.sum(axis=0, keepdims=True)
        squares = squares.reshape(-1, squares.shape[-1])
        for cells in np.array_split(np.arange(self._count), 1 + self._nodes.size // 500_000):
            values = self._rows(self._metrics, cells).reshape(len(cells), len(squares)) @ squares
            np.add.at(y, self._rows(self._nodes, cells).ravel(), values.ravel())

    def columns(self, wanted: Any) -> list[tuple[Any, Any, Any]]:
        """The entries, rows and columns of A at the nodes that a mask marks, with repeats."""
        found, width = [], self._nodes.shape[1]
        for place in range(width):
            cells = np.flatnonzero(wanted[self._nodes[:, place].ravel()[: self._count]])
            if len(cells):
                apart = np.arange(len(cells) * width).reshape(-1, width)
                x, y = 1.0 * (apart.ravel() % width == place), np.zeros(apart.size)
                self._alike(apart, self._rows(self._metrics, cells)).add_product(1.0, x, y)
                nodes, entries = self._rows(self._nodes, cells), y.reshape(-1, width)
                kept = np.abs(entries) > 1e-13 * np.abs(entries[:, place, None])
                found.append((entries[kept], nodes[kept], nodes[np.nonzero(kept)[0], place]))
        return found

    def _alike(self, nodes: Indices, metrics: Floats) -> Self:
        return type(self)(*self._kind, nodes, metrics, self._lanes)


def _batched(rows: Any, lanes: int, kind: type, padding: Any) -> Any:
    """[cell, ...] as [batch, ..., lane], on a boundary of the cache's lines."""
    whole, rest = divmod(len(rows), lanes)
    shape = whole + bool(rest), *rows.shape[1:], lanes
    space: Any = np.empty(int(np.prod(shape)) + 16, kind)
    start = -space.ctypes.data % 64 // space.itemsize
    result = space[start : start + len(space) - 16].reshape(shape)
    by_cell = np.moveaxis(result, -1, 1)
    by_cell[:whole] = rows[: whole * lanes].reshape(whole, lanes, *rows.shape[1:])
    if rest:
        by_cell[whole, :rest], by_cell[whole, rest:] = rows[whole * lanes :], padding
    return result
