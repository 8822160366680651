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
from rimwave.support.errors import LOG, InputError
from rimwave.support.headings import Heading

MAX_TABLE_BYTES, MAX_BINARY_BYTES = 64_000_000, 512_000_000

type Columns = tuple[int, ...]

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
# What stands where a number could not be given: a spreadsheet's errors, and missing values.
_ERROR = r"#[A-ZÄÖÜ¡¿/0]+[!?]|#N/[AD]\b|#NV\b|#{3,}(?=[,;\t|]|$)"
_FAILED = re.compile(
    rf"{_ERROR}|(?i:[-+]?(nan|inf(inity)?|∞)|n/?a|null|none|missing|err:\d+)|-+|\?"
)
_COMMENT = re.compile(rf'(?!{_ERROR})(?<!#)#(?=([^"]*"[^"]*")*[^"]*$).*')
_COUNTERS = ("", "index", "idx", "id", "i", "n", "no", "nr", "row", "sample", "unnamed: 0")


class Sheet(NamedTuple):
    headings: list[Heading]  # blank if no line gives them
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
    """Titles, notes, empty rows and columns of text are passed over. A broken row is refused."""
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
        raise InputError(
            f"{path} has no two columns of plain numbers. Save it as CSV, with any units in the "
            "header."
        )
    sampled = [table[index] for index in numeric[:: 1 + len(numeric) // 999]]
    columns = _most_common(list(map(_numeric_places, sampled)))
    remarks = _columns_of_text([table[index] for index in numeric], columns)
    data = [index for index in numeric if _is_whole(table[index], columns, remarks)] or numeric[:1]
    headers = _headers(table[: data[0]], columns)
    for index in sorted(set(range(max(headers, default=-1) + 1, len(table))) - set(data)):
        if not any(table[index] == table[header] for header in headers):
            place = "above" if index < data[0] else "below" if index > data[-1] else "among"
            where = f"line {index + 1} of {path} is not {len(columns)} numbers like the others"
            _judge_stray(table[index], columns, place, f"{where}: {lines[index][:60]!r}")
    names = [" ".join(_at(table[index], k) for index in headers).strip("#% ") for k in columns]
    cells = [table[index][k] for index in data for k in columns]
    rows = _numbers(cells, path).reshape(-1, len(columns))
    if _counts_rows(names, rows):
        names, rows = names[1:], rows[:, 1:]
    return Sheet(list(map(Heading.of, names)), rows)


def _cells(lines: list[str], separator: str) -> list[list[str]]:
    lines = [x if "#" not in x or _is_comment(x) else _COMMENT.sub("", x) for x in lines]
    if separator == " ":
        return [_words(line) for line in lines]
    rows = (
        next(csv.reader([x], delimiter=separator, skipinitialspace=True))
        if '"' in x
        else x.split(separator)
        for x in lines
    )
    return [[cell.strip() for cell in row] for row in rows]


def _words(line: str) -> list[str]:
    """A unit in brackets belongs to the word before it, unless the line has nothing else."""
    words = re.findall(r'"[^"]*"|[^\s(\[]\S*(?:\s+[(\[][^()\[\]]*[)\]])?|\S+', line)
    if words[:1] in (["#"], ["%"]):  # as before the header that NumPy writes
        words = [" ".join(words[:2]), *words[2:]]
    return [word.strip('"').strip() for word in words]


def _is_comment(text: str) -> bool:
    return text.lstrip().startswith(("#", "%", "//")) and not re.match(_ERROR, text.lstrip())


def _at(row: list[str], column: int) -> str:
    return row[column] if column < len(row) else ""


def _is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell)) and cell.strip("+-.") != ""


def _numeric_places(row: list[str]) -> Columns:
    return tuple(index for index, cell in enumerate(row) if _is_number(cell))


def _is_numeric(row: list[str]) -> bool:
    return len(_numeric_places(row)) > 1 and not _is_comment(row[0])


def _most_common(patterns: list[Columns]) -> Columns:
    counts = Counter(patterns)
    return max(counts, key=lambda pattern: (counts[pattern], len(pattern)))


def _fitness(table: list[list[str]]) -> tuple[float, ...]:
    """Of a separator. A wrong one leaves fewer rows of numbers, or numbers among the text."""
    rows = list(filter(_is_numeric, table))
    mixed = sum(any(re.search(r"[\t;|]", cell) for cell in row) for row in rows)
    return len(rows) - mixed, sum(all(_is_number(x) for x in row if x) for row in rows)


def _columns_of_text(rows: list[list[str]], columns: Columns) -> set[int]:
    others = set(range(max(map(len, rows)))) - set(columns)
    cells = {k: {_at(row, k) for row in rows} - {""} for k in others}
    return {k for k in others if any(not (_is_number(x) or _FAILED.fullmatch(x)) for x in cells[k])}


def _is_whole(row: list[str], columns: Columns, remarks: set[int]) -> bool:
    return len(row) > columns[-1] and all(
        _is_number(cell) if k in columns else not cell or k in remarks for k, cell in enumerate(row)
    )


def _headers(above: list[list[str]], columns: Columns) -> list[int]:
    """The last line that names the columns, and the one before if the last has only units."""
    found = []
    for index, row in enumerate(above):
        cells = [_at(row, k) for k in columns]
        # pandas leaves its counter of rows without a name.
        if all(cells[len(cells) > 2 :]) and not any(map(_is_number, cells)):
            found += [] if all(map(_FAILED.fullmatch, cells)) else [index]
    found = [index for index in found if not _is_comment(above[index][0])] or found
    if len(found) > 1 and found[-2] == found[-1] - 1:
        cells = [_at(above[found[-1]], k).strip("#% ") for k in columns]
        if any(Heading.of(f"x {cell}").quantity == "x" for cell in cells) and "t" not in cells:
            return found[-2:]
    return found[-1:]


def _judge_stray(row: list[str], columns: Columns, place: str, finding: str) -> None:
    """Of a line that is no row of the table. A label with a number may be a note, or a slip."""
    cells = [_at(row, k) for k in columns]
    if not any(row) or _is_comment(row[0]):
        return
    has_number = any(map(_is_number, cells))
    has_failure = any(_FAILED.fullmatch(x) and x.strip("-") for x in cells)
    is_data = has_failure or (_is_number(cells[0]) and (place != "above" or len(row) > 1))
    if is_data or (place == "among" and (has_number or all(cells))):
        raise InputError(f"{finding}. Mend or remove it.")
    if has_number or place == "among":
        LOG.warning(f"{finding}. It is passed over.")


def _counts_rows(names: list[str], rows: Floats) -> bool:
    is_counter = rows[0, 0] in (0, 1) and (np.diff(rows[:, 0]) == 1).all()
    return bool(len(names) > 2 and names[1] and names[0].lower() in _COUNTERS and is_counter)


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
