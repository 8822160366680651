"""A loss that is a power of the frequency, as a few passive relaxations.

With ν = f/f₀, relaxations multiply the stiffness by m(ν) = 1 + Σ s iντ/(1 + iντ). The stiffness at
rest is κ c, where κ makes the phase speed √(c/ρ) at f₀. In units of 2π f₀/√(c/ρ), a plane wave then
has γ = iν/√(κ m), whose real part is fitted to η ν^y.
"""

import math
from typing import Any, NamedTuple, Self

import numpy as np
from pydantic import PrivateAttr, model_validator

from rimwave.formula.expression import ZERO, Expression, call, number
from rimwave.keys.table import NotNegative, Positive, Table, key
from rimwave.physics.polishing import polished
from rimwave.support.arrays import Floats
from rimwave.support.errors import InputError

_AIM, _MOST_ERROR, _SPEED_AIM = 0.02, 0.03, 0.006
_MOST_RELAXATIONS, _SPEEDS = 10, 9


class _Fit(NamedTuple):
    """At each of some wave speeds. Between those, κ and s are linear."""

    speeds: Floats
    static: Floats  # κ
    strengths: Floats  # [speed, relaxation]
    times: Floats


class Attenuation(Table):
    """A plane wave loses `coefficient` (f/`frequency`)^`power` nepers in a unit of length."""

    coefficient: NotNegative = key(..., "a, in nepers of amplitude for each unit of length.")
    power: Positive = key(..., "y, between 0 and 2.", lt=2)
    frequency: Positive = key(..., "f₀, at which the phase speed is √(c/ρ).")
    band: list[Positive] = key(
        ..., "The frequencies between which the law holds.", min_length=2, max_length=2
    )
    _fit: _Fit = PrivateAttr()

    @model_validator(mode="after")
    def _band_rises(self) -> Self:
        if not self.band[0] < self.band[1]:
            raise ValueError("'band' is [low, high]. Give the lower frequency first")
        return self

    def fitted(self, key: str, slowest: float, fastest: float) -> tuple[Self, dict[str, Any]]:
        """For a material with such wave speeds, and its entry in the summary."""
        # Even one speed gets a range, as a gradient asks how the fit would follow it.
        omega = math.tau * self.frequency
        speeds = np.geomspace(min(slowest, fastest / 1.02), fastest, _SPEEDS)
        laws = [_Law(self, speed) for speed in speeds.tolist()]
        times = laws[-1].fewest_times()
        strengths = np.array([law.best(times, moves_times=False)[0] for law in laws])
        static = np.array([_static(x, times) for x in strengths])
        between = [_Law(self, speed) for speed in ((speeds[1:] + speeds[:-1]) / 2).tolist()]
        trials = zip(
            laws + between, [*strengths, *(strengths[1:] + strengths[:-1]) / 2], strict=True
        )
        error = max(float(np.abs(law.errors(s, times)[0]).max()) for law, s in trials)
        if not error <= _MOST_ERROR:
            raise InputError(
                f"{key}: no passive medium was found with this loss over the whole band; the best "
                f"is off by {error:.0%}. Narrow the band, or check that the coefficient is in "
                "nepers for each unit of the mesh's length."
            )
        result = self.model_copy()
        result._fit = _Fit(speeds, static, strengths, times / omega)  # noqa: SLF001
        pairs = zip(strengths[-1].tolist(), (times / omega).tolist(), strict=True)
        report: dict[str, Any] = {"relaxation": [{"strength": s, "time": T} for s, T in pairs]}
        report["fit_error"] = error
        report |= {"speed": fastest, "static_stiffness": float(static[-1])}
        return result, report | {"law": self.model_dump()}

    def static_share(self, speed: Expression) -> Expression:
        """κ."""
        return self._at(speed, self._fit.static)

    def relaxations(self, speed: Expression) -> list[tuple[Expression, Expression]]:
        """The strength and the time of each."""
        pairs = zip(self._fit.strengths.T, self._fit.times, strict=True)
        return [(self._at(speed, strengths), number(time)) for strengths, time in pairs]

    def _at(self, speed: Expression, values: Floats) -> Expression:
        knots = self._fit.speeds
        # The end pieces reach a little further, so that the extreme speeds lie on no kink.
        lows, highs = [-0.1] + [0] * _SPEEDS, [1] * (_SPEEDS - 2) + [1.1]
        pieces = zip(knots, np.diff(knots), np.diff(values), lows, highs, strict=False)
        ramps = (
            call("min", call("max", (speed - x) / width, low), high) * rise
            for x, width, rise, low, high in pieces
        )
        return sum(ramps, ZERO) + values[0]


class _Law:
    def __init__(self, given: Attenuation, speed: float) -> None:
        self._nu = nu = np.geomspace(given.band[0], given.band[1], 60) / given.frequency
        self._eta, y = given.coefficient * speed / (math.tau * given.frequency), given.power
        self._loss = self._eta * nu**y
        # Causality gives the phase, which (ν^y − ν) tan(πy/2) tends to for y = 1.
        shift = (nu**y - nu) * np.tan(np.pi * y / 2) if y != 1 else -2 / np.pi * nu * np.log(nu)
        self._phase = nu + self._eta * shift

    def errors(self, strengths: Floats, times: Floats) -> tuple[Floats, Floats]:
        """The relative ones of the loss and of the phase, over the band."""
        modulus = _static(strengths, times) * _modulus(self._nu, strengths, times)
        gamma = 1j * self._nu / np.sqrt(modulus)
        return gamma.real / self._loss - 1, gamma.imag / self._phase - 1

    def best(self, times: Floats, moves_times: bool) -> tuple[Floats, Floats]:
        """Strengths and times, from a first guess at the times."""
        from scipy.optimize import least_squares  # slow to import

        count, nu = len(times), self._nu
        guess = np.log([np.interp(1 / times, nu, self._loss / nu), times])
        low, high = np.full((2, count), -60.0), np.full((2, count), 10.0)
        low[1], high[1] = np.log(0.01 / nu[-1]), np.log(100 / nu[0])

        def unpacked(x: Floats) -> tuple[Floats, Floats]:
            return np.exp(x[:count]), np.exp(x[count:]) if moves_times else times

        def residuals(x: Floats) -> Floats:
            return np.concatenate(self.errors(*unpacked(x)))

        start, *bounds = (x[: 1 + moves_times].ravel() for x in (guess.clip(low, high), low, high))
        found = least_squares(residuals, start, bounds=bounds, max_nfev=200).x
        return unpacked(polished(residuals, found, *bounds))

    def fewest_times(self) -> Floats:
        """More are taken for the phase's sake only if one more is enough."""
        fits: list[tuple[float, Floats]] = []
        for count in range(1, _MOST_RELAXATIONS + 1):
            guess = 1 / np.geomspace(self._nu[0] / 3, 3 * self._nu[-1], 2 * count + 1)[1::2]
            strengths, times = self.best(guess, moves_times=True)
            loss, phase = (np.abs(x).max() for x in self.errors(strengths, times))
            if loss <= _AIM and (phase <= _SPEED_AIM or any(x <= _AIM for x, _ in fits)):
                return times
            fits.append((loss, times))
        return min(fits, key=lambda fit: fit[0])[1]


def fitted_loss(report: dict[str, Any], frequencies: Floats) -> Floats:
    """In nepers for each unit of length, from an entry of the summary."""
    omega = math.tau * frequencies
    strengths, times = np.array([[x["strength"], x["time"]] for x in report["relaxation"]]).T
    modulus = report["static_stiffness"] * _modulus(omega, strengths, times)
    return np.real(1j * omega / (report["speed"] * np.sqrt(modulus)))


def _modulus(nu: Floats, strengths: Floats, times: Floats) -> Any:
    z = 1j * np.outer(nu, times)
    return 1 + z / (1 + z) @ strengths


def _static(strengths: Floats, times: Floats) -> float:
    return float((_modulus(np.ones(1), strengths, times)[0] ** -0.5).real ** 2)
