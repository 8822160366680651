"""The admittance of parallel branches, what it absorbs, and fits of it.

Branches are rows of mass, damping and spring. A fit varies their logarithms, so it is passive.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from rimwave.support.arrays import Floats

type Fit = tuple[Floats, dict[str, Any]]  # the branches, and what the summary says of them

MOST_BRANCHES = 12
MOST_ABSORBED = 0.951  # by any wall that reacts locally, at an impedance of 1.567
BEST_ADMITTANCE = 1 / 1.567


def admittance(branches: Floats, frequencies: Floats) -> Any:
    s = 2j * np.pi * frequencies[:, None]
    mass, damping, spring = np.moveaxis(branches, -1, 0)[..., None, :]
    return (1 / (mass * s + damping + spring / s)).sum(axis=-1)


def absorbed(y: Any) -> Floats:
    """At random incidence: Paris's integral, in closed form."""
    g, b = np.real(y) + 1e-300, np.imag(y) + 1e-30
    square = g**2 + b**2
    turn = (g**2 - b**2) * np.arctan(b / (g + square)) / b
    return 8 * g * (1 - g * np.log1p((1 + 2 * g) / square) + turn)


def reflected(y: Any) -> Any:
    """At normal incidence."""
    return (1 - y) / (1 + y)


def real_admittance_for(absorption: Any) -> Floats:
    """Of the two that absorb so much, that of the harder wall."""
    trials = np.geomspace(1e-7, BEST_ADMITTANCE, 4000)
    return np.interp(absorption, absorbed(trials), trials)


def branches_of(shapes: Floats) -> Floats:
    """From the logarithms of each one's peak admittance, frequency and quality factor."""
    peak, frequency, quality = np.moveaxis(np.exp(shapes), -1, 0)
    omega = 2 * np.pi * frequency
    return np.stack([quality / (peak * omega), 1 / peak, quality * omega / peak], axis=-1)


def refined(
    shapes: Floats, frequencies: Floats, misfit: Callable[[Any], Floats], sharpest: float
) -> Floats:
    """The shapes with the least squares of `misfit`, a function of the admittances."""
    from scipy.optimize import least_squares

    low = np.tile(np.log([1e-7, float(frequencies.min()) / 30, 1e-3]), len(shapes))
    high = np.tile(np.log([300, float(frequencies.max()) * 30, sharpest]), len(shapes))

    def residuals(flat: Floats) -> Floats:
        return misfit(admittance(branches_of(flat.reshape(*flat.shape[:-1], -1, 3)), frequencies))

    def slopes(flat: Floats) -> Floats:
        return (residuals(flat + 1e-6 * np.eye(len(flat))) - residuals(flat)).T / 1e-6

    start = np.clip(shapes.ravel(), low + 1e-6, high - 1e-6)
    return least_squares(residuals, start, slopes, (low, high), ftol=1e-4, max_nfev=80).x.reshape(
        -1, 3
    )
