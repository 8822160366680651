"""Reads the files under [data]: WAV, NumPy and tables."""

import hashlib
import io
import re
import struct
import warnings
from functools import lru_cache
from pathlib import Path

import numpy as np

from rimwave.case.tables import Data
from rimwave.formula.sampled import Sampled
from rimwave.support.arrays import Floats, Indices
from rimwave.support.errors import InputError
from rimwave.support.sheets import read_limited, read_sheet

MAX_BINARY_BYTES = 512_000_000

type Grid = tuple[list[Floats], Floats]

_UNITS_OF_TIME = {"ms": 1e-3, "µs": 1e-6, "μs": 1e-6, "us": 1e-6}


def read_data(key: str, path: Path, settings: Data) -> Sampled:
    try:
        status = path.stat() if path.exists() else None
        version = (status.st_mtime_ns, status.st_size) if status else None
        return _read(path, settings.model_dump_json(), version)
    except InputError as error:
        raise InputError(f"{key}: {error}") from None


@lru_cache(maxsize=8)  # a sweep builds its case again for each run
def _read(path: Path, options: str, version: object) -> Sampled:
    settings, suffix = Data.model_validate_json(options), path.suffix.lower()
    if suffix != ".npy" and (settings.origin or settings.spacing):
        raise InputError("origin and spacing are for .npy files only. Remove them.")
    if suffix != ".wav" and settings.channel:
        raise InputError("channel is for .wav files only. Remove it.")
    axes, values = {".wav": _sound, ".npy": _array}.get(suffix, _table)(path, settings)
    if min(values.shape) < 2 or not np.isfinite(values).all():
        raise InputError(f"{path} needs two samples or more along each axis, all of them finite.")
    digest = hashlib.sha256(b"".join(x.tobytes() for x in (*axes, values))).hexdigest()
    return Sampled(digest, axes, values)


def _sound(path: Path, settings: Data) -> Grid:
    from scipy.io import wavfile

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of chunks with titles and the like
            warnings.filterwarnings("error", "Reached EOF")
            rate, samples = wavfile.read(io.BytesIO(read_limited(path, MAX_BINARY_BYTES)))
    except (ValueError, EOFError, struct.error, UnboundLocalError, Warning) as error:
        raise InputError(f"cannot read {path} ({error}). Save it as a PCM or float WAV.") from None
    channels = samples[:, None] if samples.ndim == 1 else samples
    count, is_mono = channels.shape[1], (channels == channels[:, :1]).all()
    if (settings.channel or 1) > count or not (is_mono or settings.channel):
        raise InputError(f"{path} has {count} channel(s). Choose one, as in channel = 1.")
    values = channels[:, (settings.channel or 1) - 1].astype(float)
    if samples.dtype.kind != "f":
        full_scale = 2.0 ** (8 * samples.dtype.itemsize - 1)
        values = values / full_scale - (samples.dtype.kind == "u")
    return [np.arange(len(values)) / rate], values


def _array(path: Path, settings: Data) -> Grid:
    try:
        array = np.load(io.BytesIO(read_limited(path, MAX_BINARY_BYTES)), allow_pickle=False)
        values = np.asarray(array).astype(float, casting="same_kind")
    except (ValueError, TypeError, EOFError, MemoryError) as error:
        raise InputError(f"cannot read {path} ({error}). Save real numbers by np.save.") from None
    spacing, origin = settings.spacing or [], settings.origin or [0.0] * values.ndim
    if not len(spacing) == len(origin) == values.ndim > 0:
        raise InputError(
            f"{path} has the shape {values.shape}. Give spacing and origin, with one number for "
            "each of its axes."
        )
    rules = zip(origin, spacing, values.shape, strict=True)
    return [start + step * np.arange(count) for start, step, count in rules], values


def _table(path: Path, settings: Data) -> Grid:
    names, rows = read_sheet(path)
    letters = [re.split(r"[\W_]", name)[0] for name in names]
    if named := [letters.index(x) for x in "xyz" if letters.count(x) == 1]:
        others = [k for k in range(len(names)) if k not in named]
        rows = rows[:, named + others] if len(others) == 1 else rows
    if rows.shape[1] == 2 and names:
        unit = re.search(r"[(\[/_ ](ms|[µμu]s)\b", names[0])
        rows[:, 0] *= _UNITS_OF_TIME[unit[1]] if unit else 1
    axes, places = zip(*map(_axis, rows[:, :-1].T), strict=True)
    shape = tuple(map(len, axes))
    if len(axes) > 4 or np.prod(shape, dtype=float) != len(rows):
        raise InputError(
            f"{path} is no full grid: its {len(rows):,} rows have {shape} distinct coordinates. "
            "Give each point once: its coordinates, and then one value."
        )
    values = np.full(shape, np.nan)
    values[places] = rows[:, -1]
    if np.isnan(values).any():
        raise InputError(f"{path} has some point twice, and lacks another. Give each point once.")
    return list(axes), values


def _axis(coordinates: Floats) -> tuple[Floats, Indices]:
    """The distinct values but for rounding, and which of them each one is."""
    distinct = np.unique(coordinates)
    axis = distinct[np.diff(distinct, prepend=-np.inf) > 1e-9 * np.ptp(distinct)]
    return axis, axis.searchsorted(coordinates, side="right") - 1
