"""Sums of vectors, each in one pass over memory."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.linalg.blas import daxpy

from rimwave.algebra.layout import Selection
from rimwave.kernels.pointwise import Picked, Sum, fused, into
from rimwave.support.arrays import Floats

type Term = tuple[float, Floats]

_WORTH_A_LOOP = 4000  # entries; below, a call costs more than the passes that it saves
_MOST_AT_ONCE = 8


def add_multiple(target: Floats, places: Selection, factor: float, values: Floats) -> None:
    """target[places] += factor * values."""
    if isinstance(places, slice) and len(values):
        daxpy(values, target[places], a=factor)
    elif not isinstance(places, slice) and len(values) > _WORTH_A_LOOP:
        entries = Picked(target, places)
        _sum_of_products(into(entries), 1.0, entries, float(factor), values)
    else:
        target[places] += factor * values


@fused
def _sum_of_products(*terms: Any) -> list[Any]:
    return [sum(a * b for a, b in zip(terms[::2], terms[1::2], strict=True))]


def combination(terms: Sequence[Term], out: Floats) -> Floats:
    """Writes the sum of factor * vector into `out`, which is none of those vectors."""
    at_once = terms[: _MOST_AT_ONCE if len(out) > _WORTH_A_LOOP else 1]
    if len(at_once) > 1:
        _sum_of_products(into(out), *[x for a, b in at_once for x in (float(a), b)])
    elif at_once:
        np.multiply(*at_once[0], out=out)
    else:
        out[:] = 0
    for factor, vector in terms[len(at_once) :] if len(out) else []:
        daxpy(vector, out, a=factor)
    return out


def weighted_square(vector: Floats, weights: Floats) -> float:
    """This rank's term in the sum of weights * vector²."""
    return float(_weighted_square(into(), vector, weights)[0])


@fused
def _weighted_square(vector: Any, weights: Any) -> list[Any]:
    return [Sum(weights * vector * vector)]
