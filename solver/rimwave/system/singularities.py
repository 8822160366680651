"""Locates the poles and the jumps of a formula, at this rank's points."""

import numpy as np

from rimwave.fem.data import Datum
from rimwave.formula.intervals import Bounds, enclosures
from rimwave.formula.parser import SOLUTION
from rimwave.support.arrays import Floats

type Values = dict[str, Floats]

_FAR, _NEAR, _STEEP = 1e-2, 1e-5, 300  # between these distances, 1/x^0.83 grows by so much
_SAMPLED_NODES = 50


def may_change_sign(datum: Datum, start: float, end: float) -> bool:
    """With any solution, from `start` to `end`."""
    box: dict[str, Bounds] = dict.fromkeys(SOLUTION, (np.float64(-1e30), np.float64(1e30)))
    box |= {name: (x, x) for name, x in datum.points.items()}
    box |= {"t": (np.float64(start), np.float64(end))}
    low, high = enclosures(datum.expression, box)[datum.expression]
    return bool(np.any(~((low >= 0) | (high <= 0))))


def pole_between(datum: Datum, denominator: Datum, first: Values, last: Values) -> str | None:
    """Where the formula is unbounded on the straight line between two sets of arguments."""
    before, after = (np.ravel(denominator(**x)) for x in (first, last))
    if not len(places := np.flatnonzero(before * after < 0)):
        return None
    datum, denominator = (datum.part(x.expression, places) for x in (datum, denominator))
    first, last = ({n: x[places] if x.ndim else x for n, x in y.items()} for y in (first, last))

    def at(share: Floats) -> Values:
        return {name: first[name] + share * (last[name] - first[name]) for name in first}

    def values(formula: Datum, share: Floats) -> Floats:
        return formula.along(at(share))

    before, after = before[places], after[places]
    low, high, root = 0 * before, 0 * before + 1, before / (before - after)
    for _ in range(30):  # bisection, from a secant's root, which is exact in the usual case
        if (np.abs(found := values(denominator, root)) < 1e-3 * _NEAR * np.abs(before)).all():
            break
        low, high = np.where(found * before > 0, [root, high], [low, root])
        root = (low + high) / 2
    far, near = (np.abs(values(datum, root * (1 - x))) for x in (_FAR, _NEAR))
    is_pole = near > _STEEP * far
    rounded = {name: x.round(12) + 0.0 for name, x in at(root).items()}
    return datum.where(is_pole, rounded) if is_pole.any() else None


def jump_between(datum: Datum, first: Values, last: Values) -> tuple[float, str] | None:
    """The size and the place of the largest jump on straight lines between sets of arguments.

    It narrows down the steepest stretch of each line, and sees whether its rise stays.
    """
    ends = {n: np.reshape(np.broadcast_arrays(first[n], last[n]), (2, -1, 1)) for n in first}
    count = int(np.broadcast(*(x[0] for x in ends.values())).size)
    low, width, found = np.zeros(count), 1.0, []

    def at(shares: Floats) -> Values:
        return {name: a + shares * (b - a) for name, (a, b) in ends.items()}

    for _ in range(7):
        trials = low[:, None] + np.linspace(0, width, 33)
        with np.errstate(all="ignore"):
            rises = np.diff(np.nan_to_num(Datum(datum.key, datum.expression).along(at(trials))))
        # Less the usual rise, so that a steep but smooth part does not hide a jump.
        rises = np.abs(rises - np.median(rises, axis=1, keepdims=True))
        low, width = trials[np.arange(count), rises.argmax(axis=1)], width / 32
        found.append(rises.max(axis=1))
    sizes = found[-1] * (found[-1] > np.maximum(0.9 * found[-2], 1e-9 * found[0]))
    if not sizes.any():
        return None
    line, names = sizes.argmax(), sorted(datum.variables & ends.keys())
    spans = {name: np.broadcast_to(b - a, (count, 1))[line, 0] for name, (a, b) in ends.items()}
    place = {name: x[line, 0] for name, x in at(low[:, None]).items()}
    rounded = (round(place[n] / spans[n], 8) * spans[n] + 0.0 for n in names if spans[n])
    moved = [name for name in names if spans[name]]
    return float(sizes[line]), ", ".join(
        f"{n} = {x:.6g}" for n, x in zip(moved, rounded, strict=True)
    )


def some_of(values: Values) -> Values:
    """At a few of their points."""
    columns = dict(zip(values, map(np.ravel, np.broadcast_arrays(*values.values())), strict=True))
    return {name: x[:: 1 + len(x) // _SAMPLED_NODES] for name, x in columns.items()}
