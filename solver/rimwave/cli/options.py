"""The options that commands share, and their values."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from rimwave.support.errors import InputError

if TYPE_CHECKING:
    from rimwave.case.model import Case

_DURATIONS = "90 (seconds), 45m, 2h, 01:30:00 or 1-12:00 (days-hours:minutes)"

CaseFile = Annotated[Path, Argument(metavar="CASE", help="A TOML case file.", show_default=False)]
Settings = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="Change a key, as in time.step=0.01. Repeatable."),
]
OutputFolder = Annotated[
    Path | None,
    Option("--output", "-o", metavar="DIR", help="Default: results/CASE, or a numbered sibling."),
]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace the results in the folder.")]
Ranks = Annotated[int | None, Option("-n", "--ranks", min=1, help="Start so many MPI ranks.")]
WallTime = Annotated[
    str | None,
    Option(metavar="TIME", help=f"Checkpoint and stop within {_DURATIONS}."),
]


def load_case(
    path: Path, settings: list[str] | None, mesh_only: bool = False, needs_time: bool = True
) -> "Case":
    from rimwave.case.mesh_files import MESH_SUFFIXES
    from rimwave.case.model import Case
    from rimwave.case.settings import parse_value, split_setting
    from rimwave.case.text import read_tables
    from rimwave.support.parallel import WORLD, on_root

    def read() -> tuple[Path, dict[str, Any]]:
        found = path if path.exists() else Path(str(path).replace("\\", "/"))
        suffix, as_mesh = found.suffix.lower(), {"mesh": {"file": found.name}}
        if mesh_only and suffix in MESH_SUFFIXES:
            return found, as_mesh
        try:
            return found, read_tables(found)
        except InputError:
            if mesh_only and found.is_file() and suffix not in (".toml", ".json"):
                return found, as_mesh  # which is refused with a list of the known kinds
            raise

    found, tables = on_root(WORLD, read)
    if (mesh_only or not needs_time) and "time" not in map(str.lower, tables):
        tables["time"] = {"end": 1, "step": 1}  # never used
    for sources in (
        x for name, x in tables.items() if name.lower() == "point_source" and not needs_time
    ):
        for source in sources if isinstance(sources, list) else [sources]:
            if isinstance(source, dict) and "signal" not in map(str.lower, source):
                source["signal"] = 0  # never used
    changes = {key: parse_value(value) for key, value in map(split_setting, settings or [])}
    for key in changes.keys() & {"mesh.file", "mesh.facet_file"}:
        typed = Path(str(changes[key]))  # at the prompt, a path may well be relative to here
        if typed.exists() and not (found.parent / typed).exists():
            changes[key] = str(typed.absolute())
    return Case.from_dict(tables, changes, folder=found.parent, name=found.stem)


def swept_values(options: list[str]) -> dict[str, list[Any]]:
    from rimwave.case.settings import parse_value, split_setting

    result = {}
    for key, text in map(split_setting, options):
        values, depth = [""], 0
        for character in text:  # commas inside brackets belong to a value
            depth += (character in "([{") - (character in ")]}")
            if character == "," and depth == 0:
                values.append("")
            else:
                values[-1] += character
        if key in result:
            raise InputError(f"--over names {key} twice. List all its values in one option.")
        result[key] = [parse_value(value.strip()) for value in values if value.strip()]
    return result


def numbers(option: str, text: str, separator: str = ",") -> list[float]:
    try:
        return [float(x) for x in text.split(separator)] if text.strip() else []
    except ValueError:
        raise InputError(
            f"{option} {text}: give plain numbers, with '{separator}' between them."
        ) from None


def frequency_band(text: str) -> list[float]:
    found = numbers("--frequencies", text, ":")
    found = [*found, *found, 1] if len(found) == 1 else found
    low, high, count = found if len(found) == 3 else (0, 0, 0)
    if not (1 <= count <= 1e6 and count % 1 == 0 and (low < high if count > 1 else low == high)):
        raise InputError(
            f"--frequencies {text}: write LOW:HIGH:COUNT, as in 20:200:181, with LOW below HIGH "
            "and a COUNT from 2 to a million. A single frequency may stand alone."
        )
    return [low + (high - low) * k / max(count - 1, 1) for k in range(int(count))]


def seconds(text: str | None) -> float | None:
    if text is None:
        return None
    if simple := re.fullmatch(r"(\d+\.?\d*|\.\d+) *([smhd]?)", text.strip().lower()):
        return float(simple[1]) * {"m": 60, "h": 3600, "d": 86400}.get(simple[2], 1)
    days, dash, clock = text.strip().rpartition("-")
    if re.fullmatch(r"\d+(:\d+){0,2}", clock) and (days.isdecimal() or not dash):
        parts = [int(part) for part in clock.split(":")]
        # As in Slurm, hours come first after days. Without days, seconds come last.
        units = (3600, 60, 1)[0 if dash else 3 - len(parts) :]
        return 86400 * int(days or 0) + sum(x * unit for x, unit in zip(parts, units, strict=False))
    raise InputError(f"--wall-time {text} is no duration. Write {_DURATIONS}.")
