"""Reads the files under [data], each by the reader for its kind."""

import hashlib
from functools import lru_cache
from pathlib import Path

import numpy as np

from rimwave.case.arrays import read_array
from rimwave.case.columns import read_table
from rimwave.case.sound import read_sound
from rimwave.case.tables import Data
from rimwave.formula.sampled import Sampled
from rimwave.support.errors import InputError

_KINDS_WITH = {
    "origin": (".npy", ".mat"),
    "spacing": (".npy", ".mat"),
    "variable": (".mat",),
    "channel": (".wav",),
}


def read_data(key: str, path: Path, settings: Data) -> Sampled:
    try:
        status = path.stat() if path.exists() else None
        version = (status.st_mtime_ns, status.st_size) if status else None
        return _read(path, settings.model_dump_json(), version)
    except InputError as error:
        raise InputError(f"{key}: {error}") from None


@lru_cache(maxsize=8)  # a sweep builds its case again for each run
def _read(path: Path, options: str, version: object) -> Sampled:
    settings, suffix, time_axis = Data.model_validate_json(options), path.suffix.lower(), None
    for name, kinds in _KINDS_WITH.items():
        if getattr(settings, name) and suffix not in kinds:
            raise InputError(f"{name} is for {' and '.join(kinds)} files only. Remove it.")
    if suffix == ".wav":
        axes, values = read_sound(path, settings.channel)
    elif suffix in _KINDS_WITH["spacing"]:
        axes, values = read_array(path, settings)
    else:
        axes, values, time_axis = read_table(path)
    if min(values.shape) < 2 or not np.isfinite(values).all():
        raise InputError(f"{path} needs two samples or more along each axis, all of them finite.")
    digest = hashlib.sha256(b"".join(x.tobytes() for x in (*axes, values))).hexdigest()
    return Sampled(digest, axes, values, time_axis=time_axis)
