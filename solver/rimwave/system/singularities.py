"""Locates the poles and the jumps of a formula, at this rank's points."""

import numpy as np

from rimwave.fem.data import Datum
from rimwave.formula.intervals import Bounds, enclosures
from rimwave.formula.parser import SOLUTION
from rimwave.support.arrays import Floats

type Values = dict[str, Floats]

_FAR, _NEAR, _STEEP = 1e-2, 1e-5, 300  # between these distances, 1/x^0.83 grows by so much
_SAMPLED_NODES = 50


def may_change_sign(datum: Datum, end: float) -> bool:
    """With any solution, from t = 0 to `end`."""
    box: dict[str, Bounds] = dict.fromkeys(SOLUTION, (np.float64(-1e30), np.float64(1e30)))
    box |= {name: (x, x) for name, x in datum.points.items()}
    box |= {"t": (np.float64(0), np.float64(end))}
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


def jump_near(datum: Datum, values: Values, name: str, reach: float) -> float | None:
    """Narrows down the steepest stretch of a few nodes' formula, and sees if its rise stays."""
    places = np.arange(len(values[name]))[:: 1 + len(values[name]) // _SAMPLED_NODES]
    count, found = 33, []
    datum = datum.part(datum.expression, places.repeat(count))
    values = {n: x[places].repeat(count) if x.ndim else x for n, x in values.items()}
    low, width = np.full(len(places), -0.9876 * reach), 2 * reach
    for _ in range(7):
        trials = low[:, None] + np.linspace(0, width, count)
        with np.errstate(all="ignore"):
            results = datum.along(values | {name: trials.ravel()}).reshape(trials.shape)
        # Less the usual rise, so that a steep but smooth part does not hide a jump.
        rises = np.diff(np.nan_to_num(results))
        rises = np.abs(rises - np.median(rises, axis=1, keepdims=True))
        low, width = trials[np.arange(len(places)), rises.argmax(axis=1)], width / (count - 1)
        found.append(rises.max(axis=1))
    is_jump = found[-1] > np.maximum(0.9 * found[-2], 1e-9 * found[0])
    return float((low[is_jump][0] / reach).round(8) * reach + 0.0) if is_jump.any() else None
