"""A whole case: checked, immutable, and able to write itself out again."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path, PurePath
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
from pydantic import Field, PrivateAttr, ValidationError, model_validator
from pydantic_core import ErrorDetails

from rimwave.case import tables
from rimwave.case.data import read_data
from rimwave.case.open_keys import left_open, with_stand_ins
from rimwave.case.settings import apply_settings
from rimwave.case.spelling import canonical, entry_paths
from rimwave.case.text import read_tables
from rimwave.formula.calculus import later_by
from rimwave.formula.expression import Expression, substitute
from rimwave.formula.operations import FUNCTIONS
from rimwave.formula.parser import VARIABLES, VELOCITIES
from rimwave.formula.sampled import Sampled
from rimwave.formula.tokens import WORDS
from rimwave.keys.table import Point, Table, key
from rimwave.keys.values import Formula, read_parameters
from rimwave.physics import Boundary
from rimwave.physics.bulk import Bulk
from rimwave.physics.pml import Pml
from rimwave.physics.point_source import PointSource
from rimwave.support.errors import InputError

CASE_FORMAT = 1


class _Origin(NamedTuple):
    written: dict[str, Any]
    folder: Path
    name: str
    bindings: dict[str, Expression]  # the value of each parameter that is a symbol
    samples: dict[str, Sampled]  # of each entry of [data]


class Case(Table):
    """A problem for rimwave."""

    format: int = key(CASE_FORMAT, "The version of the case format.", ge=1)
    parameters: dict[str, float | str] = key({}, "Names for numbers or formulas.")
    data: dict[str, tables.Data] | None = key(None, "Files that formulas can call.")
    mesh: tables.Mesh = key({}, "The domain and its cells.")
    bulk: list[Bulk] = key([{}], "The materials.", min_length=1)
    boundary: list[Annotated[Boundary, Field(discriminator="type")]] = key(
        [], "The boundary conditions."
    )
    pml: Pml | None = None
    point_source: list[PointSource] = key([], "Sources at points.")
    initial: tables.Initial = key({}, "The state at the start.")
    exact: tables.Exact | None = None
    time: tables.Time
    probes: dict[str, Point] = key({}, "Named points at which to record the solution.")
    output: tables.Output = key({}, "What to write.")
    solver: tables.Solver = key({}, "The linear solves.")
    objective: tables.Objective | None = None
    design: dict[str, tables.Bounds] | None = key(
        None, "For `optimize`: entries of [parameters], each with its `[low, high]`."
    )

    _origin: _Origin = PrivateAttr(default_factory=lambda: _Origin({}, Path.cwd(), "case", {}, {}))

    @model_validator(mode="after")
    def _output_is_bounded(self) -> Self:
        for name, most in {"fields": 1e5, "history": 1e9, "checkpoint": 1e9}.items():
            if self.time.duration > most * (getattr(self.output, f"{name}_every") or np.inf):
                raise InputError(
                    f"output.{name}_every comes round over {most:,.0f} times. Enlarge it."
                )
        return self

    @model_validator(mode="after")
    def _probes_have_columns_of_their_own(self) -> Self:
        if len({" ".join(f"{name}.".splitlines()) for name in self.probes}) < len(self.probes):
            raise InputError("probes: two names differ only in a line break. Rename one.")
        return self

    @property
    def name(self) -> str:
        """That of its file, which names its results."""
        return self._origin.name

    @classmethod
    def load(cls, path: str | Path, settings: Mapping[str, Any] | None = None) -> Self:
        """Read a case file, with changes such as `{"time.step": 0.01}`."""
        path = Path(path)
        return cls.from_dict(read_tables(path), settings, folder=path.parent, name=path.stem)

    @classmethod
    def from_dict(
        cls,
        content: Mapping[str, Any],
        settings: Mapping[str, Any] | None = None,
        *,
        folder: str | Path = ".",
        name: str = "case",
    ) -> Self:
        """Build a case from the tables of a case file. Mesh files are relative to `folder`."""
        content, settings = plain(content), plain(settings or {})
        version = content.get("format", CASE_FORMAT)
        if isinstance(version, int) and version > CASE_FORMAT:
            raise InputError(f"format: this case has format {version}. Upgrade rimwave to read it.")
        written = canonical(content, cls)
        apply_settings(written, dict(settings))
        written = canonical(written, cls)
        if not isinstance(written.get("parameters", {}), dict):
            raise InputError("parameters: expected a table. Write [parameters] above its keys.")
        try:
            samples = _data(written, Path(folder))
            parameters = read_parameters(written.get("parameters", {}), samples)
            case = cls.model_validate(with_stand_ins(written), context={"parameters": parameters})
        except ValidationError as error:
            messages = {_path(found, written): _cause(found) for found in error.errors()}
            raise InputError("\n".join(map(": ".join, messages.items()))) from None
        case._origin = _Origin(
            written,
            Path(folder).absolute(),
            re.sub(r"[/\\\0]|^\.*$", "_", name),
            parameters.bindings,
            samples,
        )
        for path, value in leaves(case):
            if isinstance(value, Formula):
                value.key = path
        return case

    def with_settings(self, settings: Mapping[str, Any]) -> Self:
        """A copy with changes such as `{"time.step": 0.01}`. A value of None removes a key."""
        written, folder, name, *_ = self._origin
        return self.from_dict(written, settings, folder=folder, name=name)

    def to_dict(self) -> dict[str, Any]:
        """The case with its defaults filled in and its paths absolute."""
        content = self.model_dump(mode="json", exclude_none=True)
        for holder, name in file_entries(content):
            holder[name] = str(path_to(self, holder[name]))
        for table, name in open_keys(self):  # they are still to be chosen
            content[table].pop(name, None)
        return content


def open_keys(case: Case) -> list[tuple[str, str]]:
    """Those that mesh.frequency is to decide, each with its table."""
    return left_open(case._origin.written)


def written_tables(case: Case) -> dict[str, Any]:
    """As `to_dict`, but without the defaults."""
    content = plain(case._origin.written)
    for holder, name in file_entries({"mesh": {}, "boundary": []} | content):
        holder[name] = str(path_to(case, holder[name]))
    return content


def file_entries(content: dict[str, Any]) -> list[tuple[dict[str, Any], str]]:
    """Of the tables that `to_dict` gives, each that names a file, with that key."""
    holders = [(content["mesh"], "file"), (content["mesh"], "facet_file")]
    holders += [(wall, "table") for wall in content["boundary"]]
    holders += [(entry, "file") for entry in content.get("data", {}).values()]
    holders += [(content.get("objective", {}), "probes")]
    return [(holder, name) for holder, name in holders if name in holder]


class _DataOnly(Table):
    data: dict[str, tables.Data]


def _data(written: dict[str, Any], folder: Path) -> dict[str, Sampled]:
    """It is read first, as the formulas need it."""
    found = {}
    for name, entry in _DataOnly.model_validate({"data": written.get("data", {})}).data.items():
        taken = {*VARIABLES, *FUNCTIONS, *VELOCITIES, *WORDS, *written.get("parameters", {})}
        if name in taken or name.lower() in FUNCTIONS or not name.isidentifier():
            raise InputError(f"data.{name}: this name is taken, or is not one word. Rename it.")
        samples = read_data(f"data.{name}", _find(folder.absolute(), entry.file), entry)
        found[name] = replace(samples, name=name)
    return found


def plain(value: Any) -> Any:
    """A copy in Python's own types, which has no NumPy numbers, arrays or paths."""
    if isinstance(value, np.generic | np.ndarray):
        value = float(value) if isinstance(value, np.floating) else value.tolist()
    if isinstance(value, Mapping):
        return {plain(name): plain(inner) for name, inner in value.items()}
    if isinstance(value, list | tuple):
        return [plain(inner) for inner in value]
    return str(value) if isinstance(value, PurePath) else value


def bound(case: Case, formula: Expression) -> Expression:
    """With the values of the case's parameters in place of their symbols."""
    bindings = case._origin.bindings
    return substitute(formula, bindings) if formula.variables & bindings.keys() else formula


def bindings_of(case: Case) -> dict[str, Expression]:
    """The value of each parameter that is a number, by its symbol."""
    return case._origin.bindings


def samples_of(case: Case) -> dict[str, Sampled]:
    return case._origin.samples


def since_start(case: Case, formula: Expression) -> Expression:
    """With t as the time that has passed in the run."""
    return later_by(formula, case.time.first)


def path_to(case: Case, name: str) -> Path:
    return _find(case._origin.folder, name)


def _find(path: Path, name: str) -> Path:
    """A file that a case names, with Windows separators and letter case forgiven."""
    for step in Path(name.strip().replace("\\", "/")).parts:
        if not (path / step).exists() and path.is_dir():
            alike = [x.name for x in path.iterdir() if x.name.lower() == step.lower()]
            step = alike[0] if len(alike) == 1 else step
        path /= step
    return path


def data_files(case: Case) -> dict[str, Path]:
    """The files that it names other than its mesh, by their keys."""
    return {
        key: path_to(case, name)
        for key, name in leaves(case)
        if name and re.fullmatch(r"boundary[^.]*\.table|data\..*\.file", key)
    }


def case_schema() -> dict[str, Any]:
    schema = Case.model_json_schema()
    for name in tables.REPEATED:  # one entry may be a plain table
        several = schema["properties"][name]
        schema["properties"][name] = {"anyOf": [several["items"], several]}
    return {"$schema": "https://json-schema.org/draft/2020-12/schema"} | schema


def leaves(value: Any, path: str = "") -> Iterator[tuple[str, Any]]:
    """Every single value in a case, or in its dictionary, with its dotted key."""
    if isinstance(value, Table | dict):
        for name, inner in dict(value).items():
            yield from leaves(inner, f"{path}.{name}".lstrip("."))
    elif isinstance(value, list):
        for where, inner in zip(entry_paths(path, len(value)), value, strict=True):
            yield from leaves(inner, where)
    else:
        yield path, value


def _path(error: ErrorDetails, written: Any) -> str:
    """The dotted key of an error, without the names of types that pydantic puts into it."""
    path = ""
    for step in error["loc"]:
        if isinstance(written, list) and isinstance(step, int):
            path, written = entry_paths(path, len(written))[step], written[step]
        elif isinstance(written, dict) and step in written:
            path, written = f"{path}.{step}", written[step]
    return (f"{path}.{error['loc'][-1]}" if error["type"] == "missing" else path).lstrip(".")


def _cause(error: ErrorDetails) -> str:
    if error["type"] == "missing":
        return "this is required. Add it to the case."
    if error["type"] == "value_error":
        return f"{error['msg'].removeprefix('Value error, ').rstrip('.')}."
    if "on" in error["loc"]:
        return f"give a group's name or number, or a list of them, not {error['input']!r:.80}."
    cause = error["msg"].replace("Input should", "it must").replace(" after validation", "")
    return f"{cause}, but the case has {error['input']!r:.80}."
