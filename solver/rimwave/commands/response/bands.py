"""Room-acoustic figures of an impulse response in bands, by ISO 3382-1."""

from typing import NamedTuple

import numpy as np
from scipy import signal

from rimwave.support.arrays import Floats

RATE = 48_000
_OCTAVE = 10**0.3  # by IEC 61260
_NAMES: tuple[float, ...] = (
    20,
    25,
    31.5,
    40,
    50,
    63,
    80,
    100,
    125,
    160,
    200,
    250,
    315,
    400,
    500,
    630,
    800,
    1000,
)
_NAMES += (1250, 1600, 2000, 2500, 3150, 4000, 5000, 6300, 8000, 10000)
COLUMNS = "T30", "T20", "EDT", "C50", "C80", "D50"


class Bands(NamedTuple):
    centres: dict[float, float]  # by their nominal ones
    width: float  # in octaves
    order: int  # of the filter
    fewest_periods: int  # in a reverberation time, so that the filter's own ringing is shorter

    def edges(self, centre: float) -> Floats:
        return centre * _OCTAVE ** (self.width * np.array([-0.5, 0.5]))


THIRDS = Bands({x: 1000 * _OCTAVE ** ((k - 17) / 3) for k, x in enumerate(_NAMES)}, 1 / 3, 4, 70)
OCTAVES = Bands({x: THIRDS.centres[x] for x in _NAMES[2::3]}, 1, 14, 45)
# From and to which level each time is fitted, in dB.
_RANGES = {"T30": (-5, -35), "T20": (-5, -25), "EDT": (-0.1, -10.1)}
_HEADROOM = 8  # dB between the end of a range and the last tenth of the response


def figures(response: Floats, centre: float, bands: Bands = OCTAVES) -> dict[str, float | None]:
    """None for a figure whose decay is not in the response. Empty if the filter hides it."""
    band = signal.butter(bands.order, bands.edges(centre), "band", fs=RATE, output="sos")
    squares = signal.sosfilt(band, response) ** 2
    found: dict[str, float | None] = dict.fromkeys(COLUMNS)
    if not squares.any():
        return found
    squares = squares[np.argmax(squares > squares.max() / 100) :]
    remaining = np.cumsum(squares[::-1])[::-1]  # Schroeder's integral
    levels = 10 * np.log10(np.maximum(remaining / remaining[0], 1e-30))
    deepest = levels[int(0.9 * len(levels))] + _HEADROOM
    for name, (top, bottom) in _RANGES.items():
        fitted = np.flatnonzero((levels <= top) & (levels >= bottom))
        if deepest < bottom and len(fitted) > 1:
            found[name] = float(-60 / np.polyfit(fitted / RATE, levels[fitted], 1)[0])
    for name, early in (("C50", round(0.05 * RATE)), ("C80", round(0.08 * RATE))):
        if early < len(levels) and deepest < levels[early] - 10:
            found[name] = _clarity(response, band, early)
    if (clarity := found["C50"]) is not None:
        found["D50"] = 1 / (1 + 10 ** (-clarity / 10))
    time = found["T20"] or found["EDT"]
    if time is None and _has_died_away(response):  # what still rings is the filter
        time = len(response) / RATE
    return {} if time and time * centre < bands.fewest_periods else found


def _has_died_away(response: Floats) -> bool:
    squares = response**2
    return bool(squares[int(0.9 * len(squares)) :].sum() < 1e-3 * squares.sum())


def _clarity(response: Floats, band: Floats, early: int) -> float:
    """The response is split before it is filtered, so that the filter's delay is not late sound."""
    # The direct sound is the first strong peak. What comes before is the ringing of the high cut.
    sizes = np.abs(response)
    is_strong_peak = (sizes > sizes.max() / 3) & (np.diff(sizes, append=0) <= 0)
    split = is_strong_peak.argmax() + early
    parts = (np.pad(x, (0, RATE)) for x in np.split(response, [split]))
    first, rest = (np.square(signal.sosfilt(band, x)).sum() for x in parts)
    return float(10 * np.log10(first / (rest or 1e-300)))
