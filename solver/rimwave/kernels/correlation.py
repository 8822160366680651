"""Sums over time of products of two fields at quadrature points, by the loop in correlation.c."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from rimwave.kernels.build import BuildError, ffi, function
from rimwave.support.arrays import Floats, Indices

_PAIRS = 8
_SIGNATURE = "void(*)(int64_t, int64_t, int64_t, void*, void*, double*, double*)"

ffi.cdef(
    "typedef struct { int64_t parts; int32_t *starts, *columns; double *entries; "
    f"int32_t *places; double *fields[{_PAIRS}]; }} correlation_side;"
)


class Side(NamedTuple):
    table: Floats  # [part, point, node]: a field's value, or its slopes
    places: Indices  # [cell, node]: where a vector holds the field


class Correlation:
    """Σ weight × left_a × right_b, as [cell, point, a, b]. The vectors are kept, not copied."""

    def __init__(self, left: Side, right: Side, is_compiled: bool = True) -> None:
        self._sides = left, right
        shape = len(left.places), left.table.shape[1], len(left.table), len(right.table)
        self._sums, self._waiting = np.zeros(shape), list[tuple[float, Floats, Floats]]()
        source = Path(__file__).with_suffix(".c").read_text("utf-8")
        try:
            self._loop = function(source, "correlate", _SIGNATURE) if is_compiled else None
        except BuildError:
            self._loop = None
        self._arrays = list(map(_arrays_of, self._sides))

    def add(self, weight: float, left: Floats, right: Floats) -> None:
        self._waiting.append((weight, left, right))
        if len(self._waiting) == _PAIRS:
            self._flush()

    def take(self) -> Floats:
        """The sums, which start again from 0."""
        self._flush()
        sums, self._sums = self._sums, np.zeros(self._sums.shape)
        return sums

    def _flush(self) -> None:
        waiting, self._waiting = self._waiting, []
        if self._loop and waiting:
            self._in_c(waiting + [(0.0, *waiting[0][1:])] * (_PAIRS - len(waiting)))
            return
        for weight, *vectors in waiting:
            left, right = (
                np.einsum("apn,cn->cpa", side.table, x[side.places])
                for side, x in zip(self._sides, vectors, strict=True)
            )
            self._sums += weight * left[..., None] * right[..., None, :]

    def _in_c(self, pairs: list[tuple[float, Floats, Floats]]) -> None:
        assert self._loop
        weights, *vectors = zip(*pairs, strict=True)
        fields = [
            [ffi.from_buffer("double[]", np.ascontiguousarray(x)) for x in y] for y in vectors
        ]
        structs = [
            ffi.new("correlation_side*", [len(side.table), *arrays, own])
            for side, arrays, own in zip(self._sides, self._arrays, fields, strict=True)
        ]
        sizes = *self._sides[0].places.shape, self._sums.shape[1]
        self._loop(*sizes, *structs, list(weights), ffi.from_buffer("double[]", self._sums))


def _arrays_of(side: Side) -> list[Any]:
    """Without its zeros, the table of a spectral element is as short as sum factorisation."""
    rows = side.table.swapaxes(0, 1).reshape(-1, side.table.shape[2])
    matrix = sparse.csr_array(rows * (np.abs(rows) > 1e-13 * np.abs(rows).max()))
    starts, columns, places = (
        ffi.from_buffer("int32_t[]", np.ascontiguousarray(x, np.int32))
        for x in (matrix.indptr, matrix.indices, side.places)
    )
    return [starts, columns, ffi.from_buffer("double[]", matrix.data), places]
