"""Checkpoints: NumPy archives that any number of ranks can go on from."""

import json
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from rimwave.case.model import Case
from rimwave.case.text import read_tables
from rimwave.mesh.plain import bounding_box
from rimwave.output.archive import Archive, naming_damage, write_archive
from rimwave.output.folder import Folder
from rimwave.output.identity import (
    changed_files,
    changes_since,
    data_digests,
    mesh_digest,
    with_moved_files,
)
from rimwave.output.ordering import NodeOrdering, Nodes
from rimwave.output.shared_file import replacing
from rimwave.output.summary import SUMMARY, read_summary
from rimwave.schemes.scheme import Memory
from rimwave.schemes.state import State
from rimwave.stepping.audit import Ledger
from rimwave.stepping.stepper import Progress
from rimwave.support.arrays import Floats
from rimwave.support.errors import InputError
from rimwave.support.parallel import Comm, largest, on_root
from rimwave.system.problem import Problem

CHECKPOINT = "checkpoint.npz"
CHECKPOINT_FORMAT = 1


class Checkpoints:
    def __init__(self, problem: Problem, ordering: NodeOrdering, folder: Folder) -> None:
        self._problem, self._ordering, self._folder = problem, ordering, folder
        self._comm = problem.space.comm
        self._digest = on_root(self._comm, lambda: mesh_digest(problem.case))
        self._data = on_root(self._comm, lambda: data_digests(problem.case))
        self._groups = problem.space.domain.fingerprints()

    def write(
        self,
        state: State,
        progress: Progress,
        memory: Memory | None,
        ledger: Ledger,
        rows: dict[str, int],
    ) -> None:
        """`rows` says how many entries each of the run's tables has by now."""
        carried = memory.vectors if memory else []
        vectors = state.u, state.v, *carried
        header = {
            "format": CHECKPOINT_FORMAT,
            "case": self._problem.case.to_dict(),
            "mesh_digest": self._digest,
            "progress": asdict(progress),
            "energy": state.energy,
            "ledger": asdict(ledger),
            "groups": self._groups,
            "data_digests": self._data,
            "rows": rows,
            "memory": memory and [len(carried), memory.numbers],
            "refined_in_parallel": self._problem.space.domain.is_refined_in_parallel,
        }

        def runs() -> Iterator[tuple[str, Floats]]:
            yield "points", self._points()
            for field, names, nodes in self._contents(len(carried)):
                for name, vector in zip(names, vectors, strict=True):
                    yield name, nodes.arranged(self._problem.nodal(vector, field))

        self._problem.layout.pool.release()
        with replacing(self._comm, self._folder, CHECKPOINT, self._ordering.spread) as file:
            write_archive(file, {"header": json.dumps(header)}, runs())

    def _points(self) -> Floats:
        nodes, coordinates = self._ordering.whole, self._problem.space.whole.coordinates
        points = np.empty((nodes.count, coordinates.shape[1]))
        for axis, values in enumerate(coordinates.T):  # one by one, to spare memory
            points[:, axis] = nodes.arranged(values)
        return points

    def _has_same_points(self, archive: Archive) -> bool:
        comm, points = self._comm, self._points()
        if archive.shape("points") != (comm.allreduce(len(points)), points.shape[1]):
            return False
        low, high = bounding_box(comm, points)
        points -= archive.run("points", self._ordering.whole)
        gap = largest(comm, float(np.abs(points, out=points).max(initial=0)))
        return bool(gap <= 1e-9 * (high.max() - low.min()))

    def vectors(self, stored: "Stored") -> list[Floats]:
        """The stored u and v, and the scheme's memory, as this rank's vectors."""
        archive = Archive(self._comm, self._folder.path / CHECKPOINT, self._ordering.spread)
        if not self._has_same_points(archive):
            raise InputError(
                "cannot resume: the mesh has changed since the checkpoint, perhaps with "
                "another version of Gmsh. Restore it, or start afresh with --overwrite."
            )
        before, now = self._groups if stored.groups is None else stored.groups, self._groups
        if changed := [name for name in before | now if before.get(name) != now.get(name)]:
            raise InputError(
                f"cannot resume: the mesh's {changed[0]} has changed since the checkpoint. Restore "
                "the mesh's files, or start afresh with --overwrite."
            )
        carried = stored.memory[0] if stored.memory else 0
        layout = self._problem.layout
        vectors = [np.zeros(layout.local_size) for _ in range(2 + carried)]
        for name, names, nodes in self._contents(carried):
            field = layout.fields[name]
            if not (stored.ledger or archive.has(name)) and name in self._problem.auxiliary_fields:
                continue  # the earlier releases' layer stretched fewer terms
            for local, array in zip(vectors, names, strict=True):
                local[field.places] = nodes.restored(archive.run(array, nodes))[field.nodes]
        return [local[layout.owned] for local in vectors]

    def _contents(self, carried: int) -> Iterator[tuple[str, list[str], Nodes]]:
        """Each field, the names of its arrays, and their nodes."""
        problem, ordering = self._problem, self._ordering
        for field in problem.fields:
            name, is_named = field.name, field in problem.named_fields
            nodes = problem.layout.fields[name].nodes
            memory = [f"{name}.memory{k}" for k in range(carried)]
            yield (
                name,
                [name, field.velocity_name, *memory],
                ordering.whole if is_named else ordering.of(np.asarray(nodes)),
            )


@dataclass(frozen=True)
class Stored:
    progress: Progress
    groups: dict[str, int] | None  # release 0.1.0 stored neither these nor the rows
    rows: dict[str, int]
    memory: tuple[int, list[float]] | None  # how many vectors the scheme has, and its numbers
    refined_in_parallel: bool
    energy: float | None  # releases up to d149887 stored neither this nor the ledger
    ledger: Ledger | None


def read_checkpoint(comm: Comm, folder: Folder, case: Case) -> Stored | None:
    """The folder's checkpoint, if it has one. It must be of this problem."""

    def read() -> Stored | None:
        path = folder.path / CHECKPOINT
        if not path.exists():
            return None
        header = _header(path)
        progress = Progress(**header["progress"])
        if changes := changes_since(header, case):
            raise InputError(
                f"cannot resume {folder.path}: it holds a different problem. What changed:\n  "
                + "\n  ".join(changes)
                + "\nUndo that, or start afresh with --overwrite or another --output."
            )
        if progress.t > case.time.end:
            raise InputError(
                f"time.end = {case.time.end:g} is before the checkpoint at t = {progress.t:g}. "
                "Set a later end, or start afresh with --overwrite."
            )
        return Stored(
            progress,
            header.get("groups"),
            header.get("rows", {}),
            header.get("memory"),
            header.get("refined_in_parallel", False),
            header.get("energy"),
            Ledger(**header["ledger"]) if "ledger" in header else None,
        )

    return on_root(comm, read)


def case_of_run(folder: Path) -> Case:
    """That of a run's summary. Files that have moved together with the folder are found again."""
    case = Case.from_dict(with_moved_files(read_tables(folder / SUMMARY), folder))
    if (folder / CHECKPOINT).exists() and (
        changed := changed_files(_header(folder / CHECKPOINT), case)
    ):
        raise InputError(f"{changed[0]} has changed since the run. Restore it, or run again.")
    return case


def stored_case(folder: Path) -> dict[str, Any]:
    """The case of a run, finished or not, as its tables."""
    with (
        suppress(OSError, ValueError, KeyError, zipfile.BadZipFile),
        np.load(folder / CHECKPOINT) as archive,
    ):
        return dict(json.loads(str(archive["header"]))["case"])
    return dict(read_summary(folder).get("case", {}))


def _header(path: Path) -> dict[str, Any]:
    with naming_damage(path), path.open("rb") as file, np.load(file) as archive:
        header = json.loads(str(archive["header"]))
        if header["format"] > CHECKPOINT_FORMAT:
            raise InputError(f"{path} has format {header['format']}. Upgrade rimwave to read it.")
    return dict(header)
