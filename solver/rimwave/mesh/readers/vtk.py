"""Legacy VTK files. Gmsh reads only the oldest text form, and none of the data on the cells."""

import re
from typing import Any

import numpy as np

from rimwave.support.arrays import Indices
from rimwave.support.errors import InputError

_INTEGERS = rb"(int|long|vtktypeint\d+)"
_CELL_ARRAY = re.compile(
    rb"\nSCALARS +\S+ +%b(?: +1)?\s+LOOKUP_TABLE +\S+ *\n|\n\S+ +1 +\d+ +%b *\n"
    % (_INTEGERS, _INTEGERS)
)
_WIDE_TYPES = {b"float": ">f4", b"double": ">f8", b"long": ">i8", b"vtktypeint64": ">i8"}


def as_oldest_text(content: bytes) -> bytes:
    header = _header(content, rb"POINTS +(\d+) +(\w+)")
    points = _numbers(content, header.end(), 3 * int(header[1]), header[2]).reshape(-1, 3)
    header = _header(content, rb"CELLS +(\d+) +(\d+)")
    count, size = int(header[1]), int(header[2])
    if content[header.end() :][:7] == b"OFFSETS":  # version 5
        header = _header(content, rb"OFFSETS +(\w+)")
        offsets = _numbers(content, header.end(), count, header[1]).astype(int)
        header = _header(content, rb"CONNECTIVITY +(\w+)")
        nodes = _numbers(content, header.end(), size, header[1])
        cells, count = np.insert(nodes, offsets[:-1], np.diff(offsets)), count - 1
    else:
        cells = _numbers(content, header.end(), size, b"int")
    types = _numbers(content, _header(content, rb"CELL_TYPES +\d+").end(), count, b"int")
    lines = ["# vtk DataFile Version 2.0", "mesh", "ASCII", "DATASET UNSTRUCTURED_GRID"]
    for title, values in (
        (f"POINTS {len(points)} double", points.ravel()),
        (f"CELLS {count} {len(cells)}", cells.astype(int)),
        (f"CELL_TYPES {count}", types.astype(int)),
    ):
        lines += [title, " ".join(map(repr, values.tolist()))]
    return "\n".join([*lines, ""]).encode()


def cell_numbers(content: bytes) -> Indices:
    """The first array of integers on the cells."""
    section = re.search(rb"\nCELL_DATA +(\d+)", content)
    header = section and _CELL_ARRAY.search(content, section.end())
    if not (section and header) or b"\nPOINT_DATA" in content[section.end() : header.start()]:
        return np.empty(0, int)
    return _numbers(content, header.end(), int(section[1]), header[1] or header[2]).astype(int)


def _header(content: bytes, pattern: bytes) -> re.Match[bytes]:
    if not (found := re.search(pattern + rb" *\n", content)):
        raise InputError(
            "it is no whole unstructured grid in VTK's legacy format. Export it again."
        )
    return found


def _numbers(content: bytes, start: int, count: int, kind: bytes) -> Any:
    try:
        if re.search(rb"\nBINARY\s", content[:1000]):
            return np.frombuffer(content, _WIDE_TYPES.get(kind, ">i4"), count, start).astype(float)
        return np.array(content[start:].split(None, count)[:count], dtype=float).reshape(count)
    except ValueError:
        raise InputError("it is cut off. Copy or export it again.") from None
