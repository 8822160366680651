"""Fits a rate to the logarithm of an energy, and says how far it is from having settled."""

from typing import NamedTuple

import numpy as np

from rimwave.decay.theory import Clock
from rimwave.support.arrays import Floats

_ENDS = (1, 0.8, 0.6)  # of the windows that are compared, in the span of the decay
_SHARE = 0.6  # of the time up to its end, that a window takes
_UNSEEN = 0.02  # of a power: its corrections can fade too slowly to show as a drift
_BENDS = 2  # polynomials beyond the line, from which its noise is estimated
FEWEST_ROWS = 16


class Line(NamedTuple):
    rate: float  # log E falls by so much for each unit of its abscissa
    noise: float  # the standard error of that
    misfit: float
    centre: float  # of the abscissa
    curve: Floats  # log E


class Estimate(NamedTuple):
    rate: float
    uncertainty: float


def line(t: Floats, x: Floats, levels: Floats) -> Line:
    """Against x. It is tapered in time, so that a ripple or a staircase leaves the slope alone."""
    margin = (t[-1] - t[0]) / len(t)
    weights = np.sin(np.pi * (t - t[0] + margin) / (t[-1] - t[0] + 2 * margin)) ** 2
    weights = weights * np.gradient(t) / (weights @ np.gradient(t))
    centre, level = weights @ x, weights @ levels
    variance = weights @ (x - centre) ** 2 or 1e-300
    slope = (weights * (x - centre)) @ (levels - level) / variance
    curve = level + slope * (x - centre)
    # Only the slow part of a ripple tilts the line. Its neighbours among the polynomials show it.
    powers = np.vander(np.interp(t, t[[0, -1]], [-1, 1]), min(_BENDS + 2, len(t)), increasing=True)
    bends = (weights**0.5 * (levels - curve)) @ np.linalg.qr(weights[:, None] ** 0.5 * powers)[0]
    noise = np.sqrt(bends @ bends / _BENDS / variance)
    misfit = weights @ (levels - curve) ** 2
    return Line(float(-slope), float(noise), float(misfit), float(centre), curve)


def shifted_line(t: Floats, levels: Floats, exponent: float = 0.0) -> Line:
    """Against log(t + t₀), or (t + t₀)^exponent, with the t₀ that fits best."""

    def fitted(log_start: float) -> Line:
        shifted = t - t[0] + np.exp(log_start)
        return line(t, shifted**exponent if exponent else np.log(shifted), levels)

    best = np.log(max(t[-1], np.ptp(t)))
    for width in (5, 0.5, 0.05, 0.005):
        best = min(best + np.linspace(-width, width, 21), key=lambda x: fitted(x).misfit)
    return fitted(best)


def late_windows(t: Floats, ends: tuple[float, ...] = _ENDS) -> list[slice]:
    """The first is the one whose rate is given."""
    spans = [t[0] + (t[-1] - t[0]) * end * np.array([1 - _SHARE, 1 + 1e-12]) for end in ends]
    return [slice(*t.searchsorted(span)) for span in spans]


def rate_on_clock(t: Floats, levels: Floats, clock: Clock) -> Estimate:
    """The a in exp(−a t), exp(−a t^q) or t^−a."""
    nodes, weights = np.polynomial.legendre.leggauss(6)
    paces = clock.pace((t[:-1, None] + np.diff(t)[:, None] * (nodes + 1) / 2).ravel())
    readings = np.r_[0, np.cumsum(paces.reshape(-1, 6) @ weights * np.diff(t) / 2)]
    windows = late_windows(t)
    last, middle, first = (line(t[x], readings[x], levels[x]) for x in windows)
    drift = _drift([last, middle, first])
    # Of a sum of modes, the rate falls by the variance of their rates. The slowest is that far off.
    slowing = max(min(middle.rate - last.rate, (first.rate - last.rate) / 2), 0) / (
        last.centre - middle.centre or 1e-300
    )
    # The rate may depend on the strength of the damping, which has not reached its limit.
    now, _, before = (line(t[x], t[x], -readings[x]).rate for x in windows)
    left = abs(now - clock.scale * (clock.slowing == 0))
    onward = drift * left / (abs(now - before) or 1e-300) if left > 0.03 * now else 0.0
    uncertainty = max(2 * drift, 1.5 * onward, 1.5 * slowing**0.5) + 3 * last.noise
    unit = clock.scale / (1 - clock.slowing if clock.slowing < 1 else 1)
    return Estimate(unit * last.rate, unit * uncertainty)


def power_rate(t: Floats, levels: Floats, ends: tuple[float, ...] = _ENDS) -> Estimate:
    """The p in (t + t₀)^−p."""
    lines = [shifted_line(t[x], levels[x]) for x in late_windows(t, ends)]
    rate, noise = lines[0][:2]  # a free t₀ makes the noise count several times over
    return Estimate(rate, 2.5 * _drift(lines) + 10 * noise + _UNSEEN * abs(rate))


def _drift(lines: list[Line]) -> float:
    """The change in the rate from an earlier window to the last, beyond the earlier one's noise."""
    return max(0, *(abs(x.rate - lines[0].rate) - x.noise for x in lines[1:]))
