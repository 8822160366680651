"""The time series of a run: history.csv, and probes.csv with a row for every step."""

import csv
import math
import os
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import numpy as np

from rimwave.output.folder import Folder, reporting_failure
from rimwave.output.probes import Probes
from rimwave.output.schedule import Schedule
from rimwave.output.tables import csv_line
from rimwave.schemes.state import State
from rimwave.support.arrays import Floats
from rimwave.support.parallel import on_root, total
from rimwave.system.problem import Problem

HISTORY, TRACES = "history.csv", "probes.csv"

type Rows = Sequence[list[float]]


class _Series:
    """A table that grows by whole rows, in which the first column is t."""

    def __init__(self, folder: Folder, name: str, columns: list[str]) -> None:
        self._folder, self._name = folder, name
        self._header, self._width = csv_line(["t", *columns]), 1 + len(columns)

    def open(self, keep_until: float) -> Floats:
        """Drop the rows that a killed run wrote after its checkpoint. Returns the others' times."""
        self._path, times = self._folder.file(self._name), []
        with reporting_failure(self._path), self._path.open("a+b") as file:
            file.seek(0)
            header = file.readline()
            length = len(header) if keep_until > -math.inf and header.endswith(b"\n") else 0
            if length:  # a resumed table keeps its columns, of which the optional ones are last
                self._width = len(next(csv.reader([header.decode(errors="replace")])))
            for line in file if length else []:
                if not line.endswith(b"\n") or b"\0" in line or not _time_of(line) <= keep_until:
                    break
                length += len(line)
                times.append(_time_of(line))
            file.truncate(length)
            file.write(b"" if length else self._header.encode())
        return np.array(times)

    def append(self, rows: Rows, to_disk: bool) -> None:
        with reporting_failure(self._path), self._path.open("a", encoding="utf-8") as file:
            cut = ((row + [math.nan] * self._width)[: self._width] for row in rows)
            file.write("".join(",".join(map(repr, row)) + "\n" for row in cut))
            file.flush()
            if to_disk:
                os.fsync(file.fileno())


def _time_of(line: bytes) -> float:
    try:
        return float(line.partition(b",")[0])
    except ValueError:  # what a crash of the machine can leave
        return math.nan


class _Kept(NamedTuple):
    """What a table has from before a resume."""

    rows: int
    widest_gap: tuple[float, float]

    @classmethod
    def of(cls, times: Floats, start: float, until: float) -> Self:
        ends = np.r_[start, times, max(start, until)]
        widest = int(np.diff(ends).argmax())
        return cls(len(times), (float(ends[widest]), float(ends[widest + 1])))


class History:
    """The energy and v cost a solve, so they are sampled. u and w at the probes cost nothing."""

    def __init__(
        self,
        problem: Problem,
        folder: Folder,
        probes: Probes,
        every: float | None,
        keep_until: float,
        has_numerical_loss: bool,
    ) -> None:
        self._has_numerical_loss = has_numerical_loss
        self._comm = comm = problem.space.comm
        self._system, self._probes = problem.system, probes
        self._with_rates = bool(problem.case.output.probe_velocities)
        self._schedule = Schedule(problem.system.start, every) if every else None
        self._last_row = keep_until
        self._times: list[float] = []  # of the steps that are not yet written
        self._shares: list[list[float]] = []
        names = [f"{name}.{field.name}" for name, field in probes.columns]
        rates = [f"{name}.{field.velocity}" for name, field in probes.columns]
        columns = [column for pair in zip(names, rates, strict=True) for column in pair]
        columns += ["potential"] * self._system.has_source_potential + ["omega"]
        columns += ["numerical_loss"] * has_numerical_loss
        self._history = _Series(folder, HISTORY, ["energy", "dissipated", "work", *columns])
        self._traces = _Series(folder, TRACES, names + rates * self._with_rates)
        self._tables = [self._history, self._traces] if names else [self._history]
        kept = on_root(
            comm,
            lambda: [
                _Kept.of(x.open(keep_until), problem.system.start, keep_until) for x in self._tables
            ],
        )
        self.kept = dict(zip((HISTORY, TRACES), kept, strict=False))
        self.rows = kept[0].rows  # that history.csv should have

    def _with_each_table(self, action: Callable[[_Series], None]) -> None:
        on_root(self._comm, lambda: list(map(action, self._tables)))

    def record(self, state: State, before: float, always: bool) -> None:
        """Note a step from the time `before`."""
        self._times.append(state.t)
        rates = self._probes.share(state.rough_v) if self._with_rates else []
        self._shares.append(self._probes.share(state.u) + rates)
        if always or not self._schedule or self._schedule.passed(before, state.t):
            self.add_row(state)
        elif len(self._times) >= 1000:
            self.flush()

    def add_row(self, state: State) -> None:
        rows = []
        if state.t > self._last_row:
            probes = self._probes.values(state.u, state.rough_v).values()
            rows = [[state.t, state.energy, state.dissipated, state.work]]
            rows[0] += [value for probe in probes for value in probe.values()]
            if self._system.has_source_potential:
                rows[0].append(self._system.source_potential(state.u))
            rows[0].append(self._system.frequency_of(state.t, state.rough_v, state.momentum))
            rows[0] += [state.numerical_loss] * self._has_numerical_loss
            self._last_row, self.rows = state.t, self.rows + 1
        self.flush(rows=rows)

    def flush(self, to_disk: bool = False, rows: Rows = ()) -> None:
        values = total(self._comm, self._shares).tolist()
        traces = [[t, *row] for t, row in zip(self._times, values, strict=True)]
        self._times, self._shares = [], []
        new = {self._history: rows, self._traces: traces}
        self._with_each_table(lambda table: table.append(new[table], to_disk))
