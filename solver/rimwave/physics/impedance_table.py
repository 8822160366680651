"""The impedances in a table, whichever order and units its columns have."""

import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from rimwave.support.arrays import Floats
from rimwave.support.errors import InputError
from rimwave.support.headings import FREQUENCY, Heading
from rimwave.support.sheets import read_sheet

_ANGULAR = r"omega|ω|angular|circular|kreis|^w$"
_COLUMNS = (
    rf"freq|\bf\b|hz|rad/s|{_ANGULAR}",
    r"real|\bre\b|\brez|\bzre?\b|resist",
    r"imag|\bim\b|\bimz|\bzim?\b|react",
)
_OTHER_QUANTITY = r"(?<!i)mag|abs|phase|deg|admit|reflect|conductance|suscept|\by\b|^ *- *\w"
_MOST_ROWS = 400  # a fit needs no more


def read_impedances(path: Path) -> tuple[Floats, Any]:
    """The frequencies in hertz, rising, and the complex impedance at each."""
    headings, rows = read_sheet(path)
    columns = _columns(headings, path)
    frequencies, real, imag = rows[np.argsort(rows[:, columns[0]])][:, columns].T
    if any(re.search(r"\b[kM]?pa\b|pa.?s|rayl|n.?s/m|\bkg", _label(headings[k])) for k in columns):
        raise InputError(
            f"{path} has units. Divide it by the medium's impedance, 413 Pa s/m for air."
        )
    frequencies, impedances = frequencies * _in_hertz(headings[columns[0]]), real + 1j * imag
    chosen = np.flatnonzero((frequencies > 0) & (np.diff(frequencies, prepend=0) > 0))
    if not len(chosen):
        raise InputError(f"{path} has no positive frequency. Add some.")
    # Rounded frequencies may repeat, but then their impedances differ little.
    differs = np.abs(np.diff(impedances)) > 0.05 * np.abs(impedances[1:])
    for repeated in frequencies[1:][differs & (np.diff(frequencies) == 0)]:
        raise InputError(f"{path} has two impedances at the frequency {repeated:g}. Keep one.")
    if len(chosen) > _MOST_ROWS:
        chosen = chosen[np.unique(np.geomspace(1, len(chosen), 600).round().astype(int)) - 1]
    return frequencies[chosen], impedances[chosen] + 1e-12


def _label(heading: Heading) -> str:
    return heading.text.lower().replace("_", " ")


def _columns(headings: list[Heading], path: Path) -> list[int]:
    """Of the frequency, the real and the imaginary part. Of three, those without a name follow."""
    labels = list(map(_label, headings))
    usable = [k for k, label in enumerate(labels) if not re.search(_OTHER_QUANTITY, label)]
    named = [[k for k in usable if re.search(word, labels[k])] for word in _COLUMNS]
    columns = [x[0] if len(x) == 1 else -1 for x in named]
    if len(labels) == 3:
        others = (k for k in usable if k not in columns)
        columns = [next(others, -1) if k < 0 else k for k in columns]
    if len(set(columns) - {-1}) < 3:
        raise InputError(
            f"{path} needs the columns frequency, real and imag, of the impedance itself. Name "
            "them so."
        )
    return columns


def _in_hertz(heading: Heading) -> float:
    if heading.unit.replace("^", "") in ("", "1/s", "s-1"):
        if (bare := heading._replace(unit=heading.text)).has_unit_of(FREQUENCY):
            return bare.scale(FREQUENCY)
        return 1 / math.tau if re.search(_ANGULAR, heading.quantity) else 1.0
    return heading.scale(FREQUENCY)
