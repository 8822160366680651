"""Symmetric matrices, as their distinct entries: the diagonal, and then those above it by rows.

A single entry stands for that multiple of the identity.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from rimwave.formula.expression import ZERO, Expression
from rimwave.support.arrays import Floats


def entry_pairs(size: int) -> list[tuple[int, int]]:
    return [(a, a) for a in range(size)] + list(itertools.combinations(range(size), 2))


def size_of(entries: Sequence[Any]) -> int:
    return math.isqrt(2 * len(entries))


def rows_of[T](entries: Sequence[T]) -> list[list[T]]:
    size = size_of(entries)
    at = dict(zip(entry_pairs(size), entries, strict=True))
    return [[at[min(a, b), max(a, b)] for b in range(size)] for a in range(size)]


def applied(entries: Sequence[Any], vector: Sequence[Any]) -> list[Any]:
    if len(entries) == 1:
        return [entries[0] * x for x in vector]
    return [dot(row, vector) for row in rows_of(entries)]


def dot(left: Sequence[Any], right: Sequence[Any]) -> Any:
    return sum(a * b for a, b in zip(left, right, strict=True))


def along(entries: Sequence[Expression], unit: Sequence[Expression]) -> Expression:
    """n·C n."""
    if len(entries) == 1:
        return entries[0]
    return dot(unit[: size_of(entries)], applied(entries, unit[: size_of(entries)]))


def mean_diagonal(entries: Sequence[Expression]) -> Expression:
    return sum(entries[: size_of(entries)], ZERO) / size_of(entries)


def leading_minors(entries: Sequence[Expression]) -> list[Expression]:
    """All are positive if the matrix is positive definite."""

    def determinant(rows: list[list[Expression]]) -> Expression:
        if len(rows) == 1:
            return rows[0][0]
        minors = ([row[:k] + row[k + 1 :] for row in rows[1:]] for k in range(len(rows)))
        return sum(((-1) ** k * rows[0][k] * determinant(x) for k, x in enumerate(minors)), ZERO)

    rows = rows_of(entries)
    return [determinant([row[:k] for row in rows[:k]]) for k in range(1, len(rows) + 1)]


def principal_values(entries: Sequence[Floats]) -> Floats:
    """The eigenvalues at each point, rising along the last axis."""
    if len(entries) == 1:
        return entries[0][..., None]
    matrices = np.array(rows_of(np.broadcast_arrays(*entries)))
    return np.linalg.eigvalsh(np.moveaxis(matrices, (0, 1), (-2, -1)))
