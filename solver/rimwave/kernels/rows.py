"""A sparse matrix that reads and adds at places of long vectors, by the loop in rows.c."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from rimwave.kernels.build import BuildError, doubles, ffi, function
from rimwave.support.arrays import Floats, Indices

_MATRIX = "int64_t, int32_t*, int64_t*, int32_t*, double*"


class PlacedRows:
    def __init__(self, matrix: Any, rows: Indices, columns: Indices) -> None:
        matrix = sparse.csr_array(matrix)
        filled = np.flatnonzero(np.diff(matrix.indptr))
        self._rows, self._entries = rows[filled].astype(np.int32), matrix.data
        self._starts = np.r_[matrix.indptr[filled], matrix.nnz].astype(np.int64)
        self._columns = columns.astype(np.int32)[matrix.indices]
        self._lengths = self._columns.max(initial=-1) + 1, self._rows.max(initial=-1) + 1
        source = Path(__file__).with_suffix(".c").read_text("utf-8")
        try:
            self._add = function(source, "add_rows", f"void(*)({_MATRIX}, double{', double*' * 3})")
            self._form = function(source, "form", f"double(*)({_MATRIX}, double*, double*)")
        except BuildError:
            self._add = self._form = None
        self._arguments = [
            len(filled),
            ffi.from_buffer("int32_t[]", self._rows),
            ffi.from_buffer("int64_t[]", self._starts),
            ffi.from_buffer("int32_t[]", self._columns),
            doubles(self._entries),
        ]

    def add_product(
        self, factor: float, x: Floats, y: Floats, scales: Floats | None = None
    ) -> None:
        """y += factor * scales * (A x)."""
        vectors = self._buffers(x, y)
        if self._add is None:
            product = factor * self._product(x)
            y[self._rows] += product if scales is None else scales[self._rows] * product
        else:
            by_row = ffi.NULL if scales is None else doubles(scales)
            self._add(*self._arguments, factor, by_row, *vectors)

    def form(self, y: Floats, x: Floats) -> float:
        """yᵀ A x."""
        vectors = self._buffers(x, np.ascontiguousarray(y, float))
        if self._form is None:
            return float(y[self._rows] @ self._product(x))
        return float(self._form(*self._arguments, *vectors))

    def _buffers(self, x: Floats, y: Floats) -> list[Any]:
        if len(x) < self._lengths[0] or len(y) < self._lengths[1]:
            raise ValueError("a vector is too short")
        return [doubles(np.ascontiguousarray(x, float)), doubles(y)]

    def _product(self, x: Floats) -> Floats:
        parts = self._entries, self._columns, self._starts
        return sparse.csr_array(parts, (len(self._rows), len(x))) @ x
