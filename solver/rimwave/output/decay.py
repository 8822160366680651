"""The law by which a run's energy falls."""

import math
from typing import Any, NamedTuple

import numpy as np

from rimwave.support.arrays import Floats

_LEVELS = 24
_LEAST_DROP = 0.005
_ABOVE_FLOOR, _LONG_FALL = math.log(1e3), math.log(1e4)
_SETTLED = 0.004


class Fit(NamedTuple):
    rate: float  # the energy goes as exp(−rate t), or as (t + t₀)^−rate
    misfit: float  # over the spread of the logarithms
    curve: Floats


class Decay(NamedTuple):
    times: Floats  # of the rows that were fitted
    exponential: Fit
    power: Fit

    @property
    def law(self) -> str | None:
        best = min(self.exponential.misfit, self.power.misfit)
        if best > 0.55:
            return None
        # The power law has one more parameter, and must do clearly better.
        return "power" if self.power.misfit < 0.8 * self.exponential.misfit else "exponential"


def decay_summary(history: dict[str, Floats]) -> dict[str, Any] | None:
    if not (found := decay_of(history)):
        return None
    return {
        "law": found.law,
        "exponential_rate": found.exponential.rate,
        "power_rate": found.power.rate,
        "window": [float(found.times[0]), float(found.times[-1])],
    }


def whole_energy(history: dict[str, Floats]) -> Floats:
    return history["energy"] + history.get("potential", 0)


def decay_of(history: dict[str, Floats]) -> Decay | None:
    """None if the energy does not fall, or falls by the scheme's own loss alone."""
    if len(history.get("t", ())) < 8:
        return None
    t, energy = history["t"], whole_energy(history)
    kept = (np.arange(len(t)) >= np.nan_to_num(energy).argmax()) & (energy > 0) & (t > 0)
    if kept.sum() < 6:
        return None
    lost = (history["dissipated"] - history["work"] - history.get("potential", 0))[kept]
    t, energy = t[kept], energy[kept]
    drop = energy[0] - energy[t >= (t[0] + t[-1]) / 2].max()
    if drop < _LEAST_DROP * energy[0] or lost[-1] - lost[0] < drop / 2:
        return None
    levels = np.log(energy)
    fits = [_fit_both(t, levels, *window) for window in _windows(t, levels)]
    return _settled([x for x in fits if x and x.exponential.rate > 0])


def _fit_both(t: Floats, levels: Floats, start: float, end: float) -> Decay | None:
    fitted = np.flatnonzero((t >= start) & (t <= end))
    if len(fitted) < 4:
        return None
    t, levels = (x[fitted[:: 1 + len(fitted) // 5000]] for x in (t, levels))
    powers = [_fit(np.log(t + t0), levels) for t0 in _offsets(t[0])]
    return Decay(t, _fit(t, levels), min(powers, key=lambda fit: fit.misfit))


def _settled(fits: list[Decay]) -> Decay | None:
    """The first whose rate its neighbours share. Later ones see waves that the step damps less."""
    if len(fits) < 3:
        return fits[-1] if fits else None
    rates = np.array([[x.exponential.rate, x.power.rate] for x in fits])
    changes = np.abs(np.diff(rates, axis=0) / rates[1:])
    spreads = np.maximum(changes[1:], changes[:-1]).min(axis=1)
    if spreads.min() > 5 * _SETTLED:
        return fits[-1]
    return fits[1 + int(np.argmax(spreads <= max(_SETTLED, spreads.min())))]


def _offsets(start: float) -> Floats:
    """Data start at t = 0, so a power law is one of t + t₀."""
    sizes = start * np.geomspace(1e-3, 3, 150)
    return np.r_[0, sizes, -sizes[::3] / 6]


def _windows(t: Floats, levels: Floats) -> list[Floats]:
    """Second halves of ever more of the first long fall, all well above any floor.

    Under either law the slope against log t never flattens. Where it does, a fall has ended.
    """
    falling = -np.minimum.accumulate(levels)
    marks = np.linspace(falling[0], falling[-1], _LEVELS + 1)
    spans = np.diff(np.log(np.interp(marks, falling, t)))
    spans = (spans + np.r_[spans[1:], spans[-1]]) / 2  # an energy may fall in stairs
    knees = [0]
    for k in range(3, _LEVELS):
        if k >= knees[-1] + 3 and spans[k] > 2.5 * np.median(spans[k - 3 : k]):
            knees.append(k)
    knees.append(_LEVELS)
    falls = np.diff(marks[knees])
    longest = int(np.argmax(falls >= min(_LONG_FALL, falls.max())))
    top, bottom = marks[knees[longest]], marks[knees[longest + 1]]
    if knees[longest + 1] < _LEVELS:
        bottom -= min(_ABOVE_FLOOR, 0.35 * (bottom - top))
    depths = (bottom - top) / 1.25 ** np.arange(30)
    depths = depths[depths >= min(3, depths[0])][::-1]
    return [np.interp([top + depth / 2, top + depth], falling, t) for depth in depths]


def _fit(x: Floats, levels: Floats) -> Fit:
    """Tapered, so that a ripple leaves the slope alone."""
    weights = np.sin(np.linspace(0, np.pi, len(x) + 2)[1:-1])
    x, level = x - np.average(x, weights=weights**2), np.average(levels, weights=weights**2)
    slope = (weights**2 * x) @ levels / ((weights**2 * x) @ x)
    line = level + slope * x
    misfit = np.linalg.norm(weights * (levels - line)) / (
        np.linalg.norm(weights * (levels - level)) or 1
    )
    return Fit(float(-slope), float(misfit), np.exp(line))
