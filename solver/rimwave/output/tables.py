"""CSV files."""

import csv
import io
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from rimwave.support.arrays import Floats

_LOOKS_LIKE_A_FORMULA = ("=", "+", "-", "@", "\t", "\r", "'")


def one_line(text: str) -> str:
    return " ".join(text.splitlines())


def csv_line(cells: Iterable[Any]) -> str:
    """One line, on which a spreadsheet finds text where there was text."""
    line = io.StringIO()
    csv.writer(line, lineterminator="\n").writerow(
        ("'" * cell.startswith(_LOOKS_LIKE_A_FORMULA) + one_line(cell))
        if isinstance(cell, str)
        else cell
        for cell in cells
    )
    return line.getvalue()


def csv_text(rows: list[dict[str, Any]]) -> str:
    columns = list({name: None for row in rows for name in row})
    return csv_line(columns) + "".join(csv_line(map(row.get, columns)) for row in rows)


def rows_of(text: str) -> list[dict[str, str]]:
    lines = [[cell.removeprefix("'") for cell in x] for x in csv.reader(io.StringIO(text)) if x]
    return [dict(zip(lines[0], line, strict=False)) for line in lines[1:]]


def read_rows(path: Path) -> list[dict[str, str]]:
    """The rows of a table, less an unfinished last line if the table is being written."""
    return rows_of(path.read_text("utf-8").rpartition("\n")[0])


def read_columns(path: Path) -> dict[str, Floats]:
    """The columns of a table of numbers. An empty cell is NaN."""
    rows = read_rows(path)
    return {
        name: np.array([float(row[name] or "nan") for row in rows]) for name in (rows or [{}])[0]
    }
