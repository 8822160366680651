"""Every objective and gradient that a search has worked out, kept so that it can be resumed."""

import hashlib
import json
from typing import Any, NamedTuple

import numpy as np

from rimwave.case.model import Case, path_to
from rimwave.output.folder import Folder
from rimwave.output.identity import changes_since, data_digests, mesh_digest
from rimwave.support.errors import InputError
from rimwave.support.parallel import Comm, on_root

_JOURNAL, _FORMAT = "evaluations.json", 1


class Evaluation(NamedTuple):
    values: list[float]
    objective: float | None  # None if the run failed; its warning then says why
    gradient: list[float]
    warnings: list[str]


class Journal:
    def __init__(self, case: Case, folder: Folder, resume: bool, comm: Comm) -> None:
        self._case, self._folder, self._comm = case, folder, comm
        self._header: dict[str, Any] = on_root(comm, self._identity)
        self.evaluations: list[Evaluation] = on_root(comm, self._read) if resume else []
        self._is_new = not self.evaluations

    def _identity(self) -> dict[str, Any]:
        case = self._case
        measured = path_to(case, case.objective.probes or "") if case.objective else None
        content = measured.read_bytes() if measured and measured.is_file() else b""
        return {
            "format": _FORMAT,
            "case": case.to_dict(),
            "mesh_digest": mesh_digest(case),
            "data_digests": data_digests(case),
            "probes_digest": hashlib.sha256(content).hexdigest(),
        }

    def _read(self) -> list[Evaluation]:
        if not (path := self._folder.path / _JOURNAL).exists():
            return []
        try:
            stored = json.loads(path.read_text("utf-8"))
            if stored["format"] > _FORMAT:
                raise InputError(f"{path} is of a later release. Upgrade rimwave to resume it.")
            changes = self._changes(stored)
            found = [Evaluation(*x) for x in stored["evaluations"]]
        except (OSError, ValueError, KeyError, TypeError):
            raise InputError(f"{path} is damaged. Start again with --overwrite.") from None
        if changes:
            raise InputError(
                f"the case differs from that of the search in {self._folder.path}: "
                f"{'; '.join(changes[:5])}. Undo that, or start again with --overwrite."
            )
        return found

    def _changes(self, stored: dict[str, Any]) -> list[str]:
        """A run may go on to a later end, and with another objective. A search may not."""
        old, new = (
            {
                "time.end": x["case"]["time"]["end"],
                "time.max_step": x["case"]["time"].get("max_step"),
                "design": list(x["case"]["design"].items()),
                "objective": x["case"]["objective"] | {"probes": x["probes_digest"]},
                "parameters": x["case"]["parameters"],
            }
            for x in (stored, self._header)
        )
        return changes_since(stored, self._case) or [x for x in old if old[x] != new[x]]

    def find(self, values: list[float]) -> Evaluation | None:
        return next((x for x in self.evaluations if np.allclose(x.values, values, 1e-13, 0)), None)

    def add(self, found: Evaluation) -> Evaluation:
        """Rank 0's, so that all ranks take the same path."""
        self.evaluations.append(self._comm.bcast(found))
        self.save()
        return self.evaluations[-1]

    def save(self) -> None:
        if self._is_new:
            on_root(self._comm, lambda: self._folder.start_afresh("optimize"))
        self._is_new, text = False, json.dumps(self._header | {"evaluations": self.evaluations})
        on_root(self._comm, lambda: self._folder.write(_JOURNAL, text))
