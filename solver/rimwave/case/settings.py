"""Changes to a case by dotted key, as --set makes them."""

import re
import tomllib
from typing import Any

from rimwave.case.mesh_files import GEOMETRY_SUFFIXES
from rimwave.case.spelling import plain_key
from rimwave.case.tables import DIMENSION_KEYS, REPEATED
from rimwave.case.text import parse_toml
from rimwave.support.errors import InputError

_USERS_NAMES = (
    "data",
    "parameters",
    "probes",
    "petsc",
    "design",
    "sizes",
)  # tables whose keys keep their letter case
_DISPLACES = {
    ("time", "step"): {"tolerance", "relative_to"},
    ("time", "tolerance"): {"step"},
    ("mesh", "file"): {"shape", "cell", *DIMENSION_KEYS},
    ("mesh", "shape"): {"file", "facet_file", "unit", "sizes"},
    ("mesh", "frequency"): {"size", "sizes", "divisions"},
    ("mesh", "size"): {"divisions"},
}


def split_setting(setting: str) -> tuple[str, str]:
    key, equals, value = setting.partition("=")
    if not (equals and key.strip() and value.strip()):
        raise InputError(f"'{setting}' is not KEY=VALUE. Write, for instance, time.step=0.01.")
    return key.strip(), value.strip()


def parse_value(text: str) -> Any:
    """A TOML value, or else a bare word or formula."""
    if "\\" in text:  # a Windows path
        return text.strip("\"'")
    try:
        return parse_toml(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return text


def apply_settings(tables: dict[str, Any], settings: dict[str, Any]) -> None:
    """Set each dotted key, adding tables on the way. A value of None removes the key."""
    resolved = []
    for key, value in settings.items():
        holder, name, table = _find(tables, key)
        for displaced in _displaced(table, name, value):
            if (id(holder), displaced) not in resolved:
                holder.pop(displaced, None)
        if value is None and isinstance(holder, dict):
            holder.pop(name, None)
        else:
            holder[name] = value
        resolved.append((id(holder), name))


def _displaced(table: str, name: Any, value: Any) -> set[str]:
    """The keys that make no sense beside a new value."""
    keys = _DISPLACES.get((table, name), set()) if value is not None else set()
    is_stored_mesh = "shape" in keys and not str(value).strip().lower().endswith(GEOMETRY_SUFFIXES)
    return keys | {"size"} if is_stored_mesh else keys


def _find(tables: dict[str, Any], key: str) -> tuple[Any, Any, str]:
    """The table or list that holds a key, the key's name in it, and the table's name."""
    steps = re.sub(r"\[(\d+)\]", r".\1", key).split(".")
    holder: Any = tables
    table = ""
    while True:
        if isinstance(holder, list):
            name: Any = _index(holder, steps, table, key)
        elif isinstance(holder, dict):
            name = steps.pop(0) if table in _USERS_NAMES else plain_key(steps.pop(0))
        else:
            raise InputError(f"cannot set {key}: '{table}' is a value and not a table.")
        if not steps:
            return holder, name, table
        if isinstance(holder, dict):
            table = name
            holder.setdefault(name, [] if name in REPEATED else {})
            if name in REPEATED and isinstance(holder[name], dict):
                holder[name] = [holder[name]]
        holder = holder[name]


def _index(entries: list[Any], steps: list[str], table: str, key: str) -> int:
    """Take the entry's number from the key. It may be left out if there is only one entry."""
    if steps[0].isdecimal():
        index = int(steps.pop(0))
    elif len(entries) <= 1:
        index = 0
    else:
        raise InputError(
            f"cannot set {key}: there are {len(entries)} entries. "
            f"Say which, counting from 0, as in {table}.0.{steps[0]}."
        )
    if index > len(entries):
        raise InputError(f"cannot set {key}: '{table}' has {len(entries)} entries, counted from 0.")
    if index == len(entries):
        entries.append({})
    return index
