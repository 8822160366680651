"""One run for each combination of values, and one table."""

import gc
import hashlib
import itertools
import json
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rimwave.case.model import Case, plain
from rimwave.commands import draw
from rimwave.commands.run import run_in
from rimwave.commands.shown import Shown
from rimwave.commands.teams import Teams
from rimwave.mesh.budget import OverAllowanceError, allowing
from rimwave.output.folder import Folder, claimed
from rimwave.output.identity import data_digests, mesh_digest
from rimwave.output.summary import read_summary
from rimwave.output.tables import csv_text
from rimwave.simulation import Observer
from rimwave.support.errors import (
    LOG,
    InputError,
    OutputError,
    RimwaveError,
    StoppedError,
    collecting_warnings,
)
from rimwave.support.interruption import Interruption
from rimwave.support.parallel import WORLD, Comm, on_root

TABLE = "sweep.csv"
MOST_RUNS = 10_000

type Row = dict[str, Any]
type Variant = tuple[Row, Case | InputError]


@dataclass(frozen=True)
class Sweep(Shown):
    rows: list[Row]  # as in sweep.csv
    folder: Path


def sweep(
    case: Case,
    over: Mapping[str, Sequence[Any]],
    output: str | Path | None = None,
    *,
    overwrite: bool = False,
    wall_time: float | None = None,
    report: Callable[[Row, bool], object] = lambda row, kept: None,
    comm: Comm = WORLD,
) -> Sweep:
    """What `rimwave sweep` does. Done again, it keeps finished runs and resumes the others."""
    variants = _variants(case, over)
    interruption = Interruption(wall_time)
    with (
        interruption.listening(),
        claimed(comm, output, case.name, "sweep", overwrite=overwrite, resume=not overwrite) as top,
    ):
        on_root(comm, lambda: top.start_afresh("sweep") if overwrite or not top.kind else None)
        table = _Table(top, comm, report)
        paths = on_root(comm, lambda: [_path_of(top, *variant) for variant in variants])
        _side_by_side(
            Teams(comm, top, len(variants), interruption), variants, paths, table, interruption
        )
        for index, ((settings, variant), path) in enumerate(zip(variants, paths, strict=True)):
            if index not in table.outcomes and not table.is_interrupted:
                outcome, kept = _outcome(path, variant, interruption, comm)
                table.add({index: (settings | outcome, kept)})
        draw(comm, top)
    return Sweep(table.rows, top.path)


class _Table:
    def __init__(self, folder: Folder, comm: Comm, report: Callable[[Row, bool], object]) -> None:
        self.outcomes: dict[int, tuple[Row, bool]] = {}
        self._folder, self.comm, self._report = folder, comm, report
        self._reported: set[int] = set()

    @property
    def rows(self) -> list[Row]:
        return [self.outcomes[index][0] for index in sorted(self.outcomes)]

    @property
    def is_interrupted(self) -> bool:
        return any(row["status"] == "interrupted" for row in self.rows)

    def add(self, outcomes: dict[int, tuple[Row, bool]]) -> None:
        """It is collective."""
        self.outcomes |= outcomes
        on_root(self.comm, self.write)
        self.report(sorted(self.outcomes))

    def write(self) -> None:
        if self.outcomes:
            self._folder.write(TABLE, csv_text(self.rows))

    def report(self, indices: Iterable[int]) -> None:
        for index in indices:
            if index not in self._reported:
                self._reported.add(index)
                self._report(*self.outcomes[index])


def _side_by_side(
    teams: Teams,
    variants: list[Variant],
    paths: list[Path],
    table: _Table,
    interruption: Interruption,
) -> None:
    """Runs what is small enough for a team, and leaves the rest out of the table."""
    if teams.count == 1:
        return

    def run(index: int) -> tuple[Row, bool, list[str]] | None:
        settings, variant = variants[index]
        if paths.index(paths[index]) < index:  # the same run, which another team may be at
            return None
        try:
            with allowing(teams.most_nodes), collecting_warnings(is_shown=False) as warnings:
                row, kept = _outcome(
                    paths[index], variant, interruption, teams.comm, [teams.pass_on_stop]
                )
        except OverAllowanceError:
            return None
        return settings | row, kept, warnings

    for index, result in teams.results(run):
        if result:
            table.outcomes[index] = result[:2]
            for message in result[2]:
                LOG.warning(message)
            with suppress(OutputError):  # all ranks will learn of it below
                table.write()
            table.report(itertools.takewhile(table.outcomes.__contains__, itertools.count()))
    table.add(table.comm.bcast(table.outcomes))


def _path_of(top: Folder, settings: Row, case: Case | InputError) -> Path:
    return Path() if isinstance(case, InputError) else top.file(_folder_name(settings, case))


def _variants(case: Case, over: Mapping[str, Sequence[Any]]) -> list[Variant]:
    combinations = list(itertools.islice(itertools.product(*over.values()), MOST_RUNS + 1))
    if not over or not 0 < len(combinations) <= MOST_RUNS:
        raise InputError(
            f"--over must give from 1 to {MOST_RUNS:,} runs, as in time.step=0.1,0.05."
        )
    variants: list[Variant] = []
    for values in combinations:
        settings = plain(dict(zip(over, values, strict=True)))
        try:
            variants.append((settings, case.with_settings(settings)))
        except InputError as error:
            variants.append((settings, error))
    failures = [variant for _, variant in variants if isinstance(variant, InputError)]
    if len(failures) == len(variants):  # then a key is at fault, and not a value
        raise failures[0]
    return variants


def _outcome(
    path: Path,
    case: Case | InputError,
    interruption: Interruption,
    comm: Comm,
    observers: Sequence[Observer] = (),
) -> tuple[Row, bool]:
    """A run's part of its row, and whether an earlier sweep had finished it."""
    if isinstance(case, InputError):
        return _row({"status": "failed", "message": str(case)}, ""), False
    gc.collect()  # each mesh holds MPI communicators, of which there are only so many
    summary = on_root(comm, lambda: read_summary(path))
    kept = summary.get("status") in ("completed", "blow-up")
    if not kept:
        try:
            with claimed(comm, path, case.name, "run", overwrite=False, resume=True) as folder:
                summary = run_in(folder, case, True, interruption, list(observers), comm).summary
        except OverAllowanceError:
            raise
        except RimwaveError as error:
            recorded = on_root(comm, lambda: read_summary(path))
            status = "interrupted" if isinstance(error, StoppedError) else "failed"
            failed = {"status": status, "message": str(error)}
            summary = recorded if recorded.get("message") == str(error) else failed
    return _row(summary, path.name), kept


def _folder_name(settings: Row, case: Case) -> str:
    """Readable, and different for any other problem, so that no stale run is taken for done."""
    content = case.to_dict()
    content["mesh"] |= {"file": mesh_digest(case, with_companions=True), "facet_file": None}
    for wall in content["boundary"]:
        wall.pop("table", None)
    for entry in content.get("data", {}).values():
        del entry["file"]
    content |= data_digests(case)  # files count by their content, and may move
    digest = hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()
    label = "_".join(f"{key.rpartition('.')[2]}={value}" for key, value in settings.items())
    return f"{re.sub(r'[^A-Za-z0-9_=.+-]+', '_', label).lstrip('=+-.')[:80]}_{digest[:8]}"


def _row(summary: Row, folder: str) -> Row:
    row = {
        name: summary.get(name) for name in ("status", "time", "steps", "dofs", "error", "energy")
    }
    for probe, values in summary.get("probes", {}).items():
        row |= {f"{probe}.{field}": value for field, value in values.items()}
    seconds = summary.get("seconds", {}).get("total")
    row |= {"seconds": seconds, "folder": folder, "message": summary.get("message")}
    decay = summary.get("decay") or {}
    row |= {name: decay.get(name) for name in ("law", "exponential_rate", "power_rate")}
    row |= dict(zip(("fitted_from", "fitted_to"), decay.get("window", [None] * 2), strict=True))
    return row | {name: decay.get(name) for name in ("rate", "uncertainty", "exponent")}
