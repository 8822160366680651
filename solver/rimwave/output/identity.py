"""Whether stored results are those of a case, though its files may have moved."""

import hashlib
from pathlib import Path
from typing import Any

from rimwave.case.mesh_files import companions
from rimwave.case.model import Case, data_files, file_entries, leaves, path_to
from rimwave.keys.values import Formula
from rimwave.support.errors import InputError

_MAY_CHANGE = (
    "output.",
    "solver.",
    "objective",
    "design",
    "time.end",
    "time.until_decay",
    "time.max_step",
    "format",
    "mesh.file",
    "mesh.facet_file",
)


def mesh_digest(case: Case, with_companions: bool = False) -> str:
    """Of the files that the case names for its mesh. They may move, but not change."""
    digest = hashlib.sha256()
    for name in filter(None, (case.mesh.file, case.mesh.facet_file)):
        path = path_to(case, name)
        for file in [path, *(companions(path) if with_companions else [])]:
            if file.is_file():
                digest.update(file.read_bytes())
    return digest.hexdigest()


def data_digests(case: Case) -> dict[str, str]:
    files = data_files(case).items()
    return {key: hashlib.sha256(x.read_bytes()).hexdigest() for key, x in files if x.is_file()}


def changes_since(header: dict[str, Any], case: Case) -> list[str]:
    """What differs from the problem in a checkpoint's header."""
    return _changes(_stored_beside(header, case), case) + changed_files(header, case)


def changed_files(header: dict[str, Any], case: Case) -> list[str]:
    digests, stored = data_digests(case), header.get("data_digests", {})
    keys = ["mesh.file"] * (header["mesh_digest"] != mesh_digest(case))
    keys += [key for key, digest in stored.items() if digests.get(key, digest) != digest]
    return [f"the content of {key}" for key in keys]


def with_moved_files(tables: dict[str, Any], folder: Path) -> dict[str, Any]:
    """A file that is gone is sought in and above the folder, by the end of its old path."""
    missing = [(x, name) for x, name in file_entries(tables) if not Path(x[name]).exists()]
    for holder, name in missing:
        was = Path(holder[name])
        places = (
            parent.joinpath(*was.parts[-depth:])
            for parent in (folder.absolute(), *folder.absolute().parents)
            for depth in range(1, len(was.parts))
        )
        if (found := next(filter(Path.is_file, places), None)) is None:
            raise InputError(f"the run used {was}, which is gone. Put it back, or beside {folder}.")
        holder[name] = str(found)
    return tables


def _stored_beside(header: dict[str, Any], case: Case) -> Case:
    """The checkpoint's case, with its data where `case` has them. Digests tell if they differ."""
    tables, digests = header["case"], header.get("data_digests", {})
    for name, entry in list(tables.get("data", {}).items()):
        key = f"data.{name}.file"
        if (now := data_files(case).get(key)) and (
            key in digests or not Path(entry["file"]).exists()
        ):
            entry["file"] = str(now)
    return Case.from_dict(tables)


def _changes(old: Case, new: Case) -> list[str]:
    before, after = dict(leaves(old)), dict(leaves(new))
    changed = [
        key
        for key in before | after
        if before.get(key) != after.get(key)
        and not key.startswith(_MAY_CHANGE)
        and not (key in data_files(old) and key in data_files(new))
    ]
    if all(key.startswith("parameters.") for key in changed):  # they changed no formula
        return []
    shown = [(key, _shown(before.get(key)), _shown(after.get(key))) for key in changed]
    return [f"{key}: {was} -> {now}" if was != now else key for key, was, now in shown]


def _shown(value: Any) -> str:
    return "unset" if value is None else repr(value.source if isinstance(value, Formula) else value)
