"""The impulse responses, to be played."""

import io

import numpy as np
from scipy import signal
from scipy.io import wavfile

from rimwave.output.folder import Folder
from rimwave.webpage.page import Page

_RATE, _SECONDS, _MOST = 16_000, 90, 8  # the seconds of all of them together


def sounds_in(page: Page, results: Folder) -> None:
    paths = sorted(results.path.glob("*.wav"))
    for path in paths[:_MOST]:
        rate, samples = wavfile.read(path)
        longest = _SECONDS // len(paths[:_MOST])
        sound, file = (
            signal.resample_poly(samples[: longest * rate] + 0.0, _RATE, rate),
            io.BytesIO(),
        )
        wavfile.write(file, _RATE, (32000 * sound / (np.abs(sound).max() or 1)).astype(np.int16))
        page.sound(
            path.name + f", its first {longest} s" * (len(samples) > longest * rate),
            file.getvalue(),
        )
    if len(paths) > _MOST:
        page.text(f"These are {_MOST} of {len(paths)}.")
