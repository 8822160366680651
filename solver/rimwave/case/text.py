"""Turns a case file into tables, whichever editor saved it."""

import json
import re
import tomllib
from pathlib import Path
from typing import Any

from rimwave.support.errors import LOG, InputError
from rimwave.support.sheets import decode

MAX_BYTES = 1_000_000

_TYPOGRAPHY = str.maketrans(
    dict.fromkeys("“”„", '"')
    | dict.fromkeys("‘’", "'")
    | dict.fromkeys("−–", "-")
    | dict.fromkeys("\u00a0\u2009\u202f\u3000", " ")
    | dict.fromkeys("\u200b\ufeff\x1a", "")
)
_PATH = re.compile(r'(?i)((?:file|table)\s*=\s*")([^"\n]*)')
_STRING_OR_COMMENT = r"""("{3}.*?"{3}|'{3}.*?'{3}|"(?:\\.|[^"\\\n])*"|'[^'\n]*'|#[^\n]*)"""


def read_tables(path: Path) -> dict[str, Any]:
    """The tables of a TOML case, or of the case inside a summary.json."""
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(
            f"cannot read the case {path}: {error.strerror}. "
            "Check the path; 'rimwave init' lists cases to start from."
        ) from None
    if len(raw) > MAX_BYTES:
        raise InputError(f"{path} is over {MAX_BYTES:,} bytes. Is it the mesh and not the case?")
    text, guessed = decode(raw)
    if path.suffix.lower() == ".json":
        return _from_summary(text, path)
    if guessed and not re.sub(r"#.*", "", text).isascii():
        LOG.warning(
            f"{path} is not UTF-8, so it is read as Windows-1252. If names look wrong, save it "
            "as UTF-8."
        )
    try:
        return parse_toml(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}.{_advice(text, error)}") from None


def parse_toml(text: str) -> dict[str, Any]:
    # In "meshes\room.msh" TOML would see a carriage return.
    text = _PATH.sub(lambda path: path[1] + re.sub(r"\\+", "/", path[2]), text)
    text = re.sub(r"(?m)^```\w*$", "", text)  # copied from a page along with its fence
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        return tomllib.loads(_mend(text))
    except (RecursionError, ValueError):
        raise InputError(
            "the case nests too deeply or has a number with too many digits."
        ) from None


def _mend(text: str) -> str:
    """Correct what TOML forbids though it can mean only one thing."""
    pieces = re.split(_STRING_OR_COMMENT, text.translate(_TYPOGRAPHY), flags=re.DOTALL)
    for index in range(0, len(pieces), 2):
        bare = re.sub(r"(?i)\b(true|false)\b", lambda word: word[0].lower(), pieces[index])
        bare = re.sub(r"(?<![\w.\]])\.(?=\d)", "0.", bare)  # .5
        pieces[index] = re.sub(r"(?<=\d)\.(?=[\s,\]]|[eE][-+]?\d|$)", ".0", bare)  # 5.
    return "".join(pieces)


def _advice(text: str, error: Exception) -> str:
    where = re.search(r"line (\d+)", str(error))
    line = text.split("\n")[int(where[1]) - 1] if where else text.rstrip().rpartition("\n")[2]
    if re.search(r"=\s*-?\d+,\d", line):
        remedy = "Write decimals with a point, not a comma: 0.5."
    elif "twice" in str(error) or "overwrite" in str(error):
        remedy = "Give each key once, and write [[boundary]] or [[bulk]] for each of several."
    else:
        remedy = 'Write key = value, with words and formulas in quotes: damping = "2*x".'
    return f"\n  {line.strip()[:200]}\n{remedy}"


def _from_summary(text: str, path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(text)["case"])
    except (ValueError, KeyError, TypeError, RecursionError):
        raise InputError(f"{path} is not a run's summary.json. Give that or a TOML case.") from None
