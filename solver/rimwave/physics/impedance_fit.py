"""Few passive branches for a material that is known by its impedance at some frequencies."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.interpolate import CubicSpline

from rimwave.physics.admittance import (
    MOST_BRANCHES,
    Fit,
    admittance,
    branches_of,
    refined,
    reflected,
)
from rimwave.physics.impedance_table import read_impedances
from rimwave.support.arrays import Floats
from rimwave.support.errors import LOG, InputError

_SPACING = 0.06  # in log frequency, of the points that hold the fit between the samples
_CLOSE = 1e-3  # in the reflection coefficient
_SHARPEST = 300  # quality factor


def from_table(key: str, path: Path) -> Fit:
    try:
        frequencies, impedances = read_impedances(path)
    except InputError as fault:
        raise InputError(f"{key}: {fault}") from None
    if (active := impedances.real < 0).any():
        worst = np.abs(reflected(1 / impedances)).argmax()
        where = (
            f"its real part is {impedances[worst].real:g} at the frequency {frequencies[worst]:g}"
        )
        if active.mean() > 0.3 or abs(reflected(1 / impedances[worst])) > 1.1:
            raise InputError(f"{key} is not passive: {where}. Check its signs and columns.")
        LOG.warning(f"{key} is not passive: {where}. The fit is passive all the same.")
    branches, error = _smooth_fit(frequencies, impedances)
    if error > 0.01 and _smooth_fit(frequencies, impedances.conj())[1] < error / 3:
        raise InputError(
            f"{key} seems to have the opposite sign convention, exp(−iωt): no wall has this "
            "impedance, but one has its conjugate. Change the sign of the column imag."
        )
    if error > 0.03:
        LOG.warning(
            f"{key} asks for more than a passive wall can do: the fit's reflection coefficient is "
            f"off by up to {error:.2g}. 'rimwave plot' shows the fit."
        )
    data = {"frequency": frequencies, "real": impedances.real, "imag": impedances.imag}
    return branches, {"fit_error": error, "data": {name: x.tolist() for name, x in data.items()}}


def _smooth_fit(frequencies: Floats, impedances: Any) -> tuple[Floats, float]:
    """Branches and their error. Many could meet every sample, by resonances between them."""
    samples = _Target(frequencies, reflected(1 / impedances), np.zeros(len(frequencies)))
    if len(frequencies) < 2:
        return _fit(samples, 1)
    smooth = _fit(_Target.through(frequencies, impedances), MOST_BRANCHES)
    if smooth[1] > _CLOSE and (most := min(len(frequencies) // 3, MOST_BRANCHES)):
        few = _fit(samples, most)
        if few[1] <= _CLOSE:  # with half as many numbers as the table, that is no chance
            return few
    return smooth


def _by_reflection(frequencies: Floats, impedances: Any, wanted: Floats) -> Any:
    return CubicSpline(np.log(frequencies), reflected(1 / impedances))(np.log(wanted))


def _by_dynamic_stiffness(frequencies: Floats, impedances: Any, wanted: Floats) -> Any:
    """Exact for one oscillator, however sharp."""
    return reflected(wanted / CubicSpline(frequencies, frequencies * impedances)(wanted))


def _best_spline(frequencies: Floats, impedances: Any) -> Callable[[Floats, Any, Floats], Any]:
    """By how well it predicts samples that are left out. That of the reflection is the safer."""
    inner = range(1, len(frequencies) - 1, 1 + len(frequencies) // 30)

    def error(spline: Callable[[Floats, Any, Floats], Any]) -> float:
        found = [
            spline(np.delete(frequencies, k), np.delete(impedances, k), frequencies[k])
            for k in inner
        ]
        return float(np.linalg.norm(found - reflected(1 / impedances[inner])))

    is_oscillator = error(_by_dynamic_stiffness) < error(_by_reflection) / 5
    return _by_dynamic_stiffness if is_oscillator else _by_reflection


class _Target(NamedTuple):
    """The reflection coefficient that a fit aims at."""

    frequencies: Floats
    reflection: Any
    slack: Floats  # how far it may be from the truth: 0 at a sample

    @classmethod
    def through(cls, frequencies: Floats, impedances: Any) -> Self:
        """The samples, and a cubic spline between them."""
        logs = np.log(frequencies)
        parts = np.ceil(np.diff(logs) / _SPACING).astype(int)
        places = [k + np.arange(count) / count for k, count in enumerate(parts)]
        filled = np.interp(np.r_[*places, len(parts)], np.arange(len(logs)), logs)
        curve = _best_spline(frequencies, impedances)(frequencies, impedances, np.exp(filled))
        slack = np.abs(curve - np.interp(filled, logs, reflected(1 / impedances))) / 8
        return cls(np.exp(filled), curve, np.minimum(slack, 0.02))

    def misfit(self, y: Any) -> Any:
        """What is beyond the slack."""
        gaps = reflected(y) - self.reflection
        return gaps * np.maximum(1 - self.slack / (np.abs(gaps) + 1e-300), 0)

    def gaps(self, shapes: Floats) -> Floats:
        """At its points, and then at the resonances of the branches, which may lie between."""
        branches, known = branches_of(shapes), self.frequencies
        peaks = np.clip(np.exp(shapes[:, 1]), known[0], known[-1])
        above = np.minimum(known.searchsorted(peaks), len(known) - 1)
        sides = np.array([np.maximum(above - 1, 0), above])
        beside = self.reflection[sides]
        excess = np.abs(reflected(admittance(branches, peaks)) - beside.mean(axis=0))
        excess -= np.abs(beside[1] - beside[0]) + self.slack[sides].max(axis=0)
        excess *= np.diff(np.log(known[sides]), axis=0)[0] <= _SPACING  # or nothing is known there
        return np.r_[np.abs(self.misfit(admittance(branches, known))), np.maximum(excess, 0)]


def _fit(target: _Target, most: int) -> tuple[Floats, float]:
    """Adds a branch where the reflection is worst, for as long as that pays."""
    frequencies = target.frequencies

    def misfit(y: Any) -> Floats:
        gaps = target.misfit(y)
        return np.concatenate([gaps.real, gaps.imag], axis=-1)

    shapes: Floats = np.empty((0, 3))
    best, idle = (shapes, np.inf, np.inf), 0
    while len(shapes) < most and best[1] > _CLOSE and idle < 3:
        y = admittance(branches_of(shapes), frequencies)
        worst = np.abs(target.misfit(y)).argmax()
        lack = np.abs(reflected(target.reflection) - y)[worst] + 1e-7  # reflected inverts itself
        starts = [np.vstack([shapes, np.log([lack, frequencies[worst], q])]) for q in (0.3, 3)]
        trials = [refined(start, frequencies, misfit, _SHARPEST) for start in starts]
        shapes, gap = min(((x, target.gaps(x)) for x in trials), key=lambda x: x[1] @ x[1])
        idle = 0 if gap @ gap < 0.7 * best[2] else idle + 1
        best = best if idle else (branches_of(shapes), float(gap.max()), float(gap @ gap))
    return best[:2]
