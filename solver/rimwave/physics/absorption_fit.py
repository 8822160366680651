"""Few passive branches for a material that is known by its absorption."""

import re

import numpy as np
from scipy.interpolate import PchipInterpolator

from rimwave.physics.admittance import (
    MOST_ABSORBED,
    MOST_BRANCHES,
    Fit,
    absorbed,
    admittance,
    branches_of,
    real_admittance_for,
    refined,
)
from rimwave.support.arrays import Floats
from rimwave.support.errors import LOG, InputError


def from_absorption(key: str, given: dict[str, float] | float) -> Fit:
    bands, values = (
        _bands(key, given) if isinstance(given, dict) else (np.ones(1), np.array([given]))
    )
    if values.max() > 1.5:
        raise InputError(
            f"{key}: {values.max():g} is no coefficient. Give fractions, not per cent."
        )
    if values.max() > MOST_ABSORBED:
        LOG.warning(
            f"{key} asks for {values.max():g}, and no wall that reacts locally absorbs more than "
            f"{MOST_ABSORBED} at random incidence. That is used in its place."
        )
    targets = np.minimum(values, MOST_ABSORBED)
    branches = np.array([[0, 1 / real_admittance_for(targets.mean()), 0]])
    if np.ptp(targets) > 0.002:
        branches = _fit_bands(bands, targets)
    error = float(np.abs(absorbed(admittance(branches, bands)) - targets).max())
    if error > 0.03:
        LOG.warning(f"{key} is fitted only within {error:.2g}. 'rimwave plot' shows the fit.")
    data = {"frequency": bands.tolist(), "absorption": values.tolist()}
    return branches, {"fit_error": error} | ({"data": data} if isinstance(given, dict) else {})


def _bands(key: str, given: dict[str, float]) -> tuple[Floats, Floats]:
    found = {}
    for name, value in given.items():
        band = re.fullmatch(r"(\d+\.?\d*) *(k?)(hz)?", name.strip().lower())
        if not band or not float(band[1]):
            raise InputError(f"{key}: {name!r} is no frequency. Write {{125 = 0.1, 250 = 0.3}}.")
        found[float(band[1]) * (1000 if band[2] else 1)] = value
    if not 0 < len(found) == len(given) <= 60:
        raise InputError(f"{key}: give from 1 to 60 bands, each once.")
    bands, values = np.array(sorted(found.items())).T
    return bands, values


def _fit_bands(bands: Floats, targets: Floats) -> Floats:
    """Between the bands the fit is drawn to a smooth curve, and beyond them to the last value."""
    octaves = np.log2(bands)
    between = np.arange(octaves[0] - 1.5, octaves[-1] + 1.6, 1 / 6)
    inside = np.clip(between, octaves[0], octaves[-1])
    curve = PchipInterpolator(octaves, targets)
    frequencies, wanted = np.r_[bands, 2**between], np.r_[targets, curve(inside)]
    weights = np.r_[np.ones(len(bands)), 0.2 * 0.15 ** np.abs(between - inside)] / (0.3 + wanted)
    allowed = 0.002 + 0.012 * wanted**0.5
    allowed[len(bands) :] = 3 * allowed[len(bands) :] + 0.15 * np.abs(between - inside)

    fits = []
    for count in range(1, min(len(bands) + 2, MOST_BRANCHES) + 1):
        centres = np.linspace(octaves[0] - 0.5, octaves[-1] + 0.5, 2 * count + 1)[1::2]
        peaks = 0.7 * real_admittance_for(curve(np.clip(centres, octaves[0], octaves[-1])) + 1e-4)
        quality = np.full(count, min(count / (np.ptp(octaves) + 1), 2))
        shapes = np.log(np.column_stack([peaks, 2**centres, quality]))
        branches = branches_of(
            refined(shapes, frequencies, lambda y: weights * (absorbed(y) - wanted), 4)
        )
        gaps = np.abs(absorbed(admittance(branches, frequencies)) - wanted)
        fits.append(((gaps / allowed).max(), branches))
        if fits[-1][0] <= 1:
            break
    return min(fits, key=lambda fit: fit[0])[1]
