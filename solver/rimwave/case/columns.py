"""A grid from a table: which of its columns are which coordinates, and which is the value."""

import re
from pathlib import Path

import numpy as np

from rimwave.support.arrays import Floats, Indices
from rimwave.support.errors import LOG, InputError
from rimwave.support.headings import LENGTH, TIME, Heading
from rimwave.support.sheets import read_sheet

_AXES = ("r", "x", "y", "z")  # in the order of a call's arguments
_TIMES = {"t", "time", "times", "zeit", "temps", "tiempo", "tempo"}
_PLACES = {"depth", "distance", "position", "radius", "height", "range", "length"}
_SCALED_UNIT = re.compile(r"[kMGcmμun](Pa|N|V|m|s|g|m/s)|dB.*|%")


def read_table(path: Path) -> tuple[list[Floats], Floats, int | None]:
    """The axes in seconds and metres, the values, and which axis is the time."""
    headings, rows = read_sheet(path)
    roles = _roles(headings)
    value = _value_column(headings, roles, rows, path)
    columns = _in_order_of_arguments([k for k in range(len(roles)) if k != value], roles)
    axes, places = zip(*(_axis(rows[:, k]) for k in columns), strict=True)
    shape = tuple(map(len, axes))
    if len(axes) > 4 or np.prod(shape, dtype=float) != len(rows):
        names = ", ".join(headings[k].text or f"column {k + 1}" for k in columns)
        raise InputError(
            f"{path} is no full grid: its {len(rows):,} rows have {shape} distinct values of "
            f"{names}. Give each point once, with its coordinates and one column of values."
        )
    values = np.full(shape, np.nan)
    values[places] = rows[:, value]
    if np.isnan(values).any():
        raise InputError(f"{path} has some point twice, and lacks another. Give each point once.")
    if _SCALED_UNIT.fullmatch(headings[value].unit):
        LOG.warning(
            f"The values of {path} are used as they stand, in {headings[value].unit}. If the "
            "formula allows for that, take the unit out of the header."
        )
    axes = tuple(x * _scale(headings[k], roles[k]) for x, k in zip(axes, columns, strict=True))
    return list(axes), values, next((n for n, k in enumerate(columns) if roles[k] == "t"), None)


def _roles(headings: list[Heading]) -> list[str]:
    """For each column t, one of the axes, or nothing."""
    roles = []
    for heading in headings:
        first = next(iter(heading.words), "")
        is_time = first in _TIMES or "time" in heading.words
        roles.append("t" if is_time else first if first in _AXES else "")
    coordinates = sum(bool(x) or y.has_unit_of(TIME) for x, y in zip(roles, headings, strict=True))
    for k, heading in enumerate(headings):  # where a value is lacking, T is a temperature
        if coordinates == len(roles) and re.match(r"T\b", heading.text):
            roles[k] = "t" if heading.has_unit_of(TIME) else ""
    return [role if roles.count(role) == 1 else "" for role in roles]


def _value_column(headings: list[Heading], roles: list[str], rows: Floats, path: Path) -> int:
    """The last one that its heading does not make a coordinate."""
    unnamed = [k for k, role in enumerate(roles) if not role]
    likely = [
        k
        for k in unnamed
        if not (headings[k].has_unit_of(TIME) or _PLACES & set(headings[k].words))
    ]
    candidates = likely or unnamed or [k for k, role in enumerate(roles) if role != "t"]
    fitting = [k for k in candidates if _is_full_grid(np.delete(rows, k, axis=1))]
    if not unnamed and len(fitting) == 1:  # as in z,x,y
        return fitting[0]
    if len(candidates) == len(roles) == 2 and _is_even(rows[:, 1]) and not _is_sorted(rows[:, 0]):
        LOG.warning(
            f"In {path} the first column is taken for the coordinate, though only the second is "
            "in order. If they are the other way round, head the second t or x."
        )
    return candidates[-1]


def _is_full_grid(coordinates: Floats) -> bool:
    return bool(np.prod([float(len(_axis(x)[0])) for x in coordinates.T]) == len(coordinates))


def _is_sorted(values: Floats) -> bool:
    return bool((np.diff(values) > 0).all() or (np.diff(values) < 0).all())


def _is_even(values: Floats) -> bool:
    steps = np.diff(values)
    return bool(len(steps) > 2 and np.ptp(steps) < 0.1 * abs(steps.mean()))


def _in_order_of_arguments(columns: list[int], roles: list[str]) -> list[int]:
    """The axes of space are sorted among themselves. Other columns keep their places."""
    axes = iter(sorted((k for k in columns if roles[k] in _AXES), key=lambda k: roles[k]))
    return [next(axes) if roles[k] in _AXES else k for k in columns]


def _scale(heading: Heading, role: str) -> float:
    if role:
        return heading.scale(TIME if role == "t" else LENGTH)
    return next((heading.scale(x) for x in (TIME, LENGTH) if heading.has_unit_of(x)), 1.0)


def _axis(coordinates: Floats) -> tuple[Floats, Indices]:
    """The distinct values but for rounding, and which of them each one is."""
    distinct = np.unique(coordinates)
    axis = distinct[np.diff(distinct, prepend=-np.inf) > 1e-9 * np.ptp(distinct)]
    return axis, axis.searchsorted(coordinates, side="right") - 1
