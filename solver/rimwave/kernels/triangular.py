"""One rank's incomplete factor, by the loops in triangular.c."""

from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rimwave.kernels.build import ffi, function, native_lanes
from rimwave.support.arrays import Indices

_ARGUMENTS = {
    "factorise": "int(*)(int32_t, void*, void*, void*, void*, void*, void*, double, int64_t, "
    "void*, void*, void*, void*)",
    "find_levels": "void(*)(int32_t, void*, void*)",
    "pack": "void(*)(int32_t, void*, void*, void*, void*)",
    "substitute": "void(*)(int64_t, void*, void*)",
    "gather": "void(*)(int32_t, void*, void*, void*, void*)",
}
_MOST_PADDING = 0.1  # rows side by side may take so many more slots than rows one by one


class _Shape(NamedTuple):
    """Of a piece, and so of the library that is compiled for it."""

    is_complex: bool
    lanes: int = 1
    depth: int = 8

    def call(self, name: str, *arguments: Any) -> Any:
        pointers = [ffi.from_buffer(x) if isinstance(x, np.ndarray) else x for x in arguments]
        return function(_source(self), name, _ARGUMENTS[name])(*pointers)

    def pieces_for(self, lengths: Indices, slots: Indices) -> Indices:
        """How many each group of rows needs."""
        by_slot = np.zeros(-(-(slots.max(initial=0) + 1) // self.lanes) * self.lanes, int)
        by_slot[slots] = -(-lengths // self.depth)
        return by_slot.reshape(-1, self.lanes).max(axis=1)


@cache
def _source(shape: _Shape) -> str:
    sizes = zip(("COMPLEX", "LANES", "DEPTH"), shape, strict=True)
    text = Path(__file__).with_suffix(".c").read_text("utf-8")
    return "".join(f"#define {name} {int(x)}\n" for name, x in sizes) + text


class _Triangles:
    """The scaled matrix is about diag(pivots) (1 + lower) (1 + upper)."""

    def __init__(self, matrix: Any, order: Indices, drop: float) -> None:
        size, shape = len(order), _Shape(np.iscomplexobj(matrix))
        single = np.complex64 if shape.is_complex else np.float32
        room = 2 * matrix.nnz + 40 * size  # it takes no memory until it is written
        self.sides = [
            (np.zeros(size + 1, np.int64), np.empty(room, np.int32), np.empty(room, single))
            for _ in range(2)
        ]
        self.addresses = np.array([[x.ctypes.data for x in side] for side in self.sides], np.uintp)
        self.places = np.argsort(order).astype(np.int32)
        self.scales = np.abs(matrix.diagonal()) ** -0.5
        self.inverse_pivots = np.full(size, np.nan, matrix.dtype)
        rows = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32), matrix.data
        given = size, *rows, order.astype(np.int32), self.places, self.scales
        for threshold in drop * 3.0 ** np.arange(8):
            work = np.zeros(size, matrix.dtype), np.zeros(size // 64 + 1, np.uint64)
            results = self.addresses, self.inverse_pivots
            if shape.call("factorise", *given, threshold, room, *results, *work):
                break
        self.lengths = [np.diff(starts) for starts, *_ in self.sides]

    def slots_by_level(self, lanes: int) -> Indices:
        """Each group of so many slots holds rows of one level, and of about one length."""
        size = len(self.places)
        _Shape(False).call("find_levels", size, self.addresses, levels := np.zeros(size, np.int32))
        rows, counts = np.lexsort((*self.lengths, levels)), np.bincount(levels)
        gaps = np.r_[0, np.cumsum(-counts % lanes)]
        slots = np.empty(size, int)
        slots[rows] = np.arange(size) + gaps[levels[rows]]
        return slots


class IncompleteLU:
    """Of a SciPy matrix in CSR form, which is eliminated in the given order.

    Entries below `drop` are left out, once the diagonal is scaled to 1. The first `own` rows are
    those whose solution is wanted.
    """

    def __init__(self, matrix: Any, order: Indices, drop: float, own: int) -> None:
        with np.errstate(all="ignore"):
            triangles = _Triangles(matrix, order, drop)
            entering = triangles.scales * triangles.inverse_pivots[triangles.places]
        self.is_finite = bool(np.isfinite(entering).all())
        if not self.is_finite:
            return
        self._shape, slots = _arrangement(triangles, np.iscomplexobj(matrix))
        self._pieces, count = _packed(triangles, self._shape, slots)
        slots = slots[triangles.places].astype(np.int32)
        self._work = np.zeros(count, matrix.dtype)
        self._sources, self._entering = np.zeros(count, np.int32), np.zeros(count, matrix.dtype)
        self._sources[slots[:own]], self._entering[slots[:own]] = np.arange(own), entering[:own]
        self._others = slots[own:], entering[own:]
        self._leaving = slots[:own], triangles.scales[:own].astype(matrix.dtype)

    def solve(self, rhs: Any, others: Any, result: Any) -> None:
        """`rhs` and `result` are contiguous, at the own rows. `others` is the rest of the side."""
        call, work, (slots, scales) = self._shape.call, self._work, self._others
        if not len(rhs) == len(result) == len(self._leaving[0]):
            raise ValueError(f"a vector has {len(rhs)} entries, and needs {len(self._leaving[0])}")
        if len(rhs):
            call("gather", len(work), self._sources, self._entering, rhs, work)
            work[slots] = scales * others
            call("substitute", len(self._pieces), self._pieces, work)
            call("gather", len(result), *self._leaving, work, result)


def _arrangement(triangles: _Triangles, is_complex: bool) -> tuple[_Shape, Indices]:
    """Rows go side by side where the levels are wide and the rows short, as they are in 2D."""
    plain = _Shape(is_complex), np.arange(len(triangles.places))
    if is_complex or not len(triangles.places):
        return plain
    wide = _Shape(False, native_lanes(), 2), triangles.slots_by_level(native_lanes())
    one_by_one, side_by_side = (
        shape.lanes * shape.depth * sum(shape.pieces_for(x, slots).sum() for x in triangles.lengths)
        for shape, slots in (plain, wide)
    )
    return wide if side_by_side < (1 + _MOST_PADDING) * one_by_one else plain


def _packed(triangles: _Triangles, shape: _Shape, slots: Indices) -> tuple[Any, int]:
    """The lower triangle's pieces from the first row on, and then the upper one's from the last.

    Also the number of slots.
    """
    lower, upper = (shape.pieces_for(x, slots) for x in triangles.lengths)
    firsts = np.cumsum(np.r_[0, lower, upper[::-1]])
    words = 1 + shape.lanes * shape.depth * (2 + shape.is_complex)
    pieces, groups = np.zeros((firsts[-1], words), np.int32), slots // shape.lanes
    for side, at in zip(triangles.addresses, (groups, 2 * len(lower) - 1 - groups), strict=True):
        shape.call("pack", len(slots), side, slots.astype(np.int32), firsts[at], pieces)
    return pieces, len(lower) * shape.lanes
