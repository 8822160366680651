"""Room-acoustic figures of an impulse response in octave bands, by ISO 3382-1."""

import numpy as np
from scipy import signal

from rimwave.support.arrays import Floats

RATE = 48_000
_OCTAVE = 10**0.3  # by IEC 61260
OCTAVES = dict(
    zip(
        (31.5, 63, 125, 250, 500, 1000, 2000, 4000, 8000),
        1000 * _OCTAVE ** np.arange(-5, 4),
        strict=True,
    )
)
# From and to which level each time is fitted, in dB.
_RANGES = {"T30": (-5, -35), "T20": (-5, -25), "EDT": (-0.1, -10.1)}
_FEWEST_PERIODS = 45  # in a reverberation time; the filter itself rings for some 30
_HEADROOM = 8  # dB between the end of a range and the last tenth of the response


def figures(response: Floats, centre: float) -> dict[str, float | None]:
    """None for a figure whose decay is not in the response. Empty if the filter hides it."""
    edges = centre * _OCTAVE ** np.array([-0.5, 0.5])
    band = signal.butter(14, edges, "band", fs=RATE, output="sos")
    squares = signal.sosfilt(band, response) ** 2
    found: dict[str, float | None] = dict.fromkeys([*_RANGES, "C50"])
    if not squares.any():
        return found
    squares = squares[np.argmax(squares > squares.max() / 100) :]
    remaining = np.cumsum(squares[::-1])[::-1]  # Schroeder's integral
    levels = 10 * np.log10(np.maximum(remaining / remaining[0], 1e-30))
    deepest, early = levels[int(0.9 * len(levels))] + _HEADROOM, round(0.05 * RATE)
    for name, (top, bottom) in _RANGES.items():
        fitted = np.flatnonzero((levels <= top) & (levels >= bottom))
        if deepest < bottom and len(fitted) > 1:
            found[name] = float(-60 / np.polyfit(fitted / RATE, levels[fitted], 1)[0])
    if early < len(levels) and deepest < levels[early] - 10:
        found["C50"] = _clarity(response, band, early)
    time = found["T20"] or found["EDT"]
    return {} if time and time * centre < _FEWEST_PERIODS else found


def _clarity(response: Floats, band: Floats, early: int) -> float:
    """The response is split before it is filtered, so that the filter's delay is not late sound."""
    # The direct sound is the first strong peak. What comes before is the ringing of the high cut.
    sizes = np.abs(response)
    is_strong_peak = (sizes > sizes.max() / 3) & (np.diff(sizes, append=0) <= 0)
    split = is_strong_peak.argmax() + early
    parts = (np.pad(x, (0, RATE)) for x in np.split(response, [split]))
    first, rest = (np.square(signal.sosfilt(band, x)).sum() for x in parts)
    return float(10 * np.log10(first / (rest or 1e-300)))
