"""Text and tables of numbers, as editors, spreadsheets and instruments save them."""

import codecs
import csv
import re
import unicodedata
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rimwave.support.arrays import Floats
from rimwave.support.errors import InputError

MAX_TABLE_BYTES = 64_000_000

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_TYPOGRAPHY = str.maketrans(
    dict.fromkeys("−–", "-") | dict.fromkeys("“”", '"') | dict.fromkeys("\u200b\ufeff\x1a", "")
)
_NUMBER = re.compile(r"[-+]?(\d{1,3}([ ']\d{3})+|\d+)?([.,]\d+)*\.?(?<=[\d.])([eEdD][-+]?\d+)?")
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+([.,]\d+)?") for mark in ".,"}


class Sheet(NamedTuple):
    names: list[str]  # of the columns, in lower case; empty if no line gives them
    rows: Floats


def decode(raw: bytes) -> tuple[str, bool]:
    """The text with Unix line ends, and whether its code page had to be guessed."""
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in raw[:2]:  # UTF-16 without a mark
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text, guessed = raw.decode(encoding), False
    except UnicodeDecodeError:
        text, guessed = raw.decode("cp1252", errors="replace"), True
    return re.sub(r"\r+\n|\r", "\n", text), guessed


def read_limited(path: Path, most: int) -> bytes:
    try:
        if path.stat().st_size > most or not path.is_file():
            raise InputError(f"{path} is over {most / 1e6:g} MB, or is no file. Thin it out.")
        return path.read_bytes()
    except OSError as error:
        raise InputError(
            f"cannot read {path}: {error.strerror}. The path is relative to the case file."
        ) from None


def read_sheet(path: Path) -> Sheet:
    """Titles, notes and empty rows and columns are passed over. A broken row is refused."""
    text = decode(read_limited(path, MAX_TABLE_BYTES))[0]
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).translate(_TYPOGRAPHY)
    lines = text.split("\n")
    try:
        sample = lines[:300] + lines[300 :: 1 + len(lines) // 300]
        separator = max(("\t", ";", ",", "|", " "), key=lambda x: _fitness(_cells(sample, x)))
        table = _cells(lines, separator)
    except csv.Error as error:
        raise InputError(f"{path} is no table ({error}). Save it as CSV.") from None
    numeric = [index for index, row in enumerate(table) if _is_numeric(row)]
    if not numeric:
        raise InputError(f"{path} has no rows of two or more numbers. Save it as CSV.")
    pattern = Counter(
        _filled(table[index]) for index in numeric[:: 1 + len(numeric) // 999]
    ).most_common(1)[0][0]
    whole = [index for index in numeric if _filled(table[index]) == pattern]
    first, kept = whole[0], set(whole)
    for index in range(len(table)):
        if index not in kept and _looks_like_data(
            table[index], len(pattern) if index < first else 0
        ):
            raise InputError(
                f"line {index + 1} of {path} is not {len(pattern)} numbers like the others: "
                f"{lines[index][:60]!r}. Mend or remove it."
            )
    headers = [row for row in table[:first] if _filled(row) == pattern]
    names = (
        [" ".join(row[k] for row in headers[-2:]).lower().strip("#% ") for k in pattern]
        if headers
        else []
    )
    cells = [table[index][k] for index in whole for k in pattern]
    return Sheet(names, _numbers(cells, path).reshape(-1, len(pattern)))


def _cells(lines: list[str], separator: str) -> list[list[str]]:
    lines = [x if x.lstrip().startswith("#") else x.partition("#")[0] for x in lines]
    if separator == " ":
        return [line.replace('"', " ").split() for line in lines]
    rows = (
        next(csv.reader([x], delimiter=separator, skipinitialspace=True))
        if '"' in x
        else x.split(separator)
        for x in lines
    )
    return [[cell.strip() for cell in row] for row in rows]


def _filled(row: list[str]) -> tuple[int, ...]:
    return tuple(index for index, cell in enumerate(row) if cell)


def _is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell)) and cell.strip("+-.") != ""


def _is_numeric(row: list[str]) -> bool:
    cells = [cell for cell in row if cell]
    return len(cells) > 1 and all(map(_is_number, cells))


def _fitness(table: list[list[str]]) -> int:
    return sum(map(_is_numeric, table))


def _looks_like_data(row: list[str], width: int) -> bool:
    """Above the table, where a title may hold a number, only a row as wide as the others counts."""
    cells = [cell for cell in row if cell]
    return bool(cells) and _is_number(cells[0]) and width in (0, len(cells))


def _numbers(cells: list[str], path: Path) -> Floats:
    """One mark is the decimal one throughout. The other may part the thousands."""
    text = "\n".join(cells)
    decimal = {
        mark
        for mark in ".,"
        if mark in text and not all(_GROUPED[mark].fullmatch(x) for x in cells if mark in x)
    }
    decimal |= {max(".,", key=x.rfind) for x in cells if "." in x and "," in x}
    if len(decimal) > 1 or (not decimal and "," in text):
        raise InputError(
            f"in {path} it is not clear whether a comma or a point marks the decimals. Save it "
            "with one of them, and no separator of thousands."
        )
    thousands = "." if decimal == {","} else ","
    text = text.translate(str.maketrans("dD", "ee", f" '{thousands}")).replace(",", ".")
    try:
        values = np.array(text.split("\n"), dtype=float)
    except ValueError as error:
        raise InputError(f"{path} has a broken number ({error}). Mend it.") from None
    if not np.isfinite(values).all():
        raise InputError(f"{path} has a number above 1e308. Mend it.")
    return values
