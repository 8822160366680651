"""A transfer function as an impulse response that can be played."""

import re
from typing import Any

import numpy as np
from scipy import fft, signal

from rimwave.commands.response.bands import RATE
from rimwave.commands.response.transfer import WEAKEST, Signal, Spectra
from rimwave.support.arrays import Floats


def sound_of(spectra: Spectra, output: Any, given: Signal, low: float, high: float) -> Floats:
    """Between two frequencies. The low cut is causal: any other would sound before the arrival."""
    f, duration, source = spectra.frequencies, spectra.t[-1], given.spectrum
    corner = 2 * np.pi * max(low / 2, 0.5 / duration)
    low_cut = signal.freqs(*signal.butter(2, 1, "high", analog=True), 2 * np.pi * f / corner)[1]
    high_cut = np.cos(np.pi / 2 * np.clip(4 * (f / high - 1), 0, 1)) ** 2
    floor = WEAKEST * given.peak * np.where(f < low, 0.01, 0.5)
    inverse = source.conj() * abs(source) ** 2 / (abs(source) ** 4 + floor**4)
    length = round(spectra.length * spectra.spacing * RATE)
    sound = fft.irfft(np.r_[0, output * inverse * low_cut * high_cut], length)
    sound = sound[: round(duration * RATE)]
    # The high cut rings a little before a sound, which for a near probe is before the start.
    return sound * np.sin(np.pi / 2 * np.minimum(4 * high * np.arange(len(sound)) / RATE, 1)) ** 2


def file_names(probes: list[str]) -> list[str]:
    """One for each, on any file system. A name that needs no change keeps it."""
    plain = [re.sub(r"[/\\\0-\x1f]|^\.", "_", name)[:60] for name in probes]
    names: dict[int, str] = {}
    for index in sorted(range(len(probes)), key=lambda k: plain[k] != probes[k]):
        names[index], taken = plain[index], {x.lower() for x in names.values()}
        while names[index].lower() in taken:
            names[index] += f"-{index + 1}"
    return [f"{names[index]}.wav" for index in range(len(probes))]
