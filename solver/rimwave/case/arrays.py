"""A regular grid from a file of NumPy or MATLAB."""

import io
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from rimwave.case.tables import Data
from rimwave.support.arrays import Floats
from rimwave.support.errors import InputError, suggest
from rimwave.support.sheets import MAX_BINARY_BYTES, read_limited

_DAMAGE = (ValueError, TypeError, EOFError, MemoryError, OSError, LookupError, zlib.error)


def read_array(path: Path, settings: Data) -> tuple[list[Floats], Floats]:
    file = io.BytesIO(read_limited(path, MAX_BINARY_BYTES))
    try:
        if path.suffix.lower() == ".mat":
            array = _chosen(_matlab_variables(file), settings.variable, path)
        else:
            array = np.load(file, allow_pickle=False)
        values = np.asarray(array).astype(float, casting="same_kind")
    except _DAMAGE as error:
        raise InputError(
            f"cannot read {path} ({error}). Save real numbers, by NumPy's or MATLAB's save."
        ) from None
    spacing, origin = (
        x * values.ndim if len(x) == 1 else x
        for x in (settings.spacing or [], settings.origin or [0.0])
    )
    if not len(spacing) == len(origin) == values.ndim > 0:
        raise InputError(
            f"{path} has the shape {values.shape}. Give spacing, and origin unless it is 0: one "
            "number, or one for each of its axes."
        )
    rules = zip(origin, spacing, values.shape, strict=True)
    return [start + step * np.arange(count) for start, step, count in rules], values


def _matlab_variables(file: io.BytesIO) -> dict[str, Any]:
    from scipy.io import matlab

    try:
        return dict(matlab.loadmat(file))
    except matlab.MatReadError as error:
        raise ValueError(error) from None
    except NotImplementedError:  # from version 7.3 on it is HDF5, with the axes reversed
        import h5py

        with h5py.File(file, "r") as groups:
            return {name: x[()].T for name, x in groups.items() if isinstance(x, h5py.Dataset)}


def _chosen(variables: dict[str, Any], name: str | None, path: Path) -> Any:
    """MATLAB has no vectors, so a single row or column counts as one."""
    arrays = {
        label: x.squeeze()
        for label, x in variables.items()
        if isinstance(x, np.ndarray) and x.dtype.kind in "biufc" and x.size > 1
    }
    if not arrays:
        raise InputError(f"{path} has no full array of numbers. Save one, outside any struct.")
    if name is None and len(arrays) > 1:
        raise InputError(f"{path} has the arrays {', '.join(arrays)}. Name one as its variable.")
    if name is not None and name not in arrays:
        raise InputError(f"{path} has no array '{name}' for variable. {suggest(name, arrays)}")
    return arrays[name or next(iter(arrays))]
