"""The folder of a run or a study. It knows which files are rimwave's, and touches no others."""

import itertools
import os
import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from rimwave.support.errors import InputError, OutputError
from rimwave.support.machine import lock
from rimwave.support.parallel import Comm, on_root

MANIFEST = ".rimwave"  # the kind of result, then the name of each file written
_LOCK = ".rimwave.lock"  # a file of its own: on SMB, a lock bars every other use of its file
_RESUMED = ("run", "optimize")
_LOCK_PATIENCE = 5.0  # the ranks of a job that was just killed may take a moment to go


@contextmanager
def reporting_failure(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise OutputError(
            f"cannot write {path}: {error.strerror or error}. Free some space or mend the "
            "permissions; --resume then goes on from the last checkpoint."
        ) from None


class Folder:
    """Only rank 0 makes, names and removes files."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._lock: IO[str] | None = None
        self._created: list[Path] = []

    @property
    def kind(self) -> str | None:
        """What it holds: a run, a sweep and so on."""
        return next(iter(self._manifest()), None)

    def is_shared_by(self, comm: Comm) -> bool:
        """Whether all ranks see what rank 0 does, which need not be so on several hosts."""
        token = comm.bcast(uuid.uuid4().hex)
        probe = self.path / f".rimwave.{token}"
        on_root(comm, lambda: _touch(probe))
        is_seen = all(comm.allgather(probe.exists()))
        on_root(comm, lambda: probe.unlink(missing_ok=True))
        return is_seen

    def _manifest(self) -> list[str]:
        with suppress(OSError):
            return (self.path / MANIFEST).read_text("utf-8", "replace").splitlines()
        return []

    def file(self, name: str) -> Path:
        """Where to write a file, which is rimwave's from now on."""
        target = self.path / name
        if name not in self._manifest():
            if target.exists() or target.is_symlink():
                raise InputError(
                    f"{target} exists, and rimwave did not write it. Move it, or choose another "
                    "--output."
                )
            with reporting_failure(target), (self.path / MANIFEST).open("a", encoding="utf-8") as f:
                f.write(f"{name}\n")
                target.parent.mkdir(exist_ok=True)
        return target

    @contextmanager
    def replacing(self, name: str) -> Iterator[IO[bytes]]:
        """Write a file so that readers, and a later run, find either the old one or the new."""
        target = self.file(name)
        # A name of its own: another node may still have an earlier draft cached under its name.
        draft = target.with_name(f".{target.name}.{uuid.uuid4().hex[:12]}.draft")
        try:
            with reporting_failure(target):
                with draft.open("wb") as file:
                    yield file
                    file.flush()
                    os.fsync(file.fileno())
                draft.replace(target)
        finally:
            with suppress(OSError):
                draft.unlink()

    def write(self, name: str, text: str) -> None:
        with self.replacing(name) as file:
            file.write(text.encode())

    def start_afresh(self, kind: str) -> None:
        """Remove what rimwave wrote here earlier."""
        with reporting_failure(self.path):
            self.remove_files()
            (self.path / MANIFEST).write_text(f"{kind}\n", "utf-8")

    def _own_files(self) -> list[Path]:
        """Those of the manifest that lie inside the folder."""
        root, names = self.path.resolve(), filter(None, self._manifest()[1:])
        paths = [self.path / name for name in names if ".." not in Path(name).parts]
        return [path for path in paths if path.parent.resolve().is_relative_to(root)]

    def _remove_drafts(self) -> None:
        """Those that a killed job has left."""
        files = set(self._own_files())
        for parent in {file.parent for file in files}:
            for draft in parent.glob(".*.draft"):
                if parent / re.sub(r"(\.[0-9a-f]{12})?\.draft$", "", draft.name[1:]) in files:
                    draft.unlink(missing_ok=True)

    def remove_files(self) -> None:
        self._remove_drafts()
        for target in self._own_files():
            if target.is_dir() and not target.is_symlink():  # one run of a sweep
                Folder(target).remove_files()
                (target / MANIFEST).unlink(missing_ok=True)
            else:
                target.unlink(missing_ok=True)
            for folder in {target, target.parent} - {self.path}:
                with suppress(OSError):  # unless it is empty
                    folder.rmdir()

    def note_missing_parents(self) -> None:
        """So that a job that is refused can take away the folders that were made for it."""
        self._created += [x for x in (self.path, *self.path.parents) if not os.path.lexists(x)]

    def occupy(self) -> None:
        """Make the folder if need be, and keep other jobs out of it until `release`."""
        self.note_missing_parents()
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            (self.path / MANIFEST).touch()
            if not os.access(self.path, os.W_OK):
                raise PermissionError(0, "Permission denied")
            while self._lock is None:
                self._lock = self._take_lock()
            self._remove_drafts()
        except OSError as error:
            raise _unwritable(self.path, error) from None

    def _take_lock(self) -> IO[str] | None:
        """None if the job before has removed the file in the meantime."""
        file = (self.path / _LOCK).open("a")
        if not lock(file, _LOCK_PATIENCE):
            file.close()
            raise InputError(f"another job is writing to {self.path}. Choose another --output.")
        with suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(file.fileno()), (self.path / _LOCK).stat()):
                return file
        file.close()
        return None

    def release(self) -> None:
        if self._lock is None:
            return
        with suppress(OSError):
            (self.path / _LOCK).unlink()
        self._lock.close()
        if self.kind is None:  # the job was refused before it began: leave no trace
            with suppress(OSError):
                (self.path / MANIFEST).unlink()
                for folder in self._created:
                    folder.rmdir()


def _touch(path: Path) -> None:
    with reporting_failure(path.parent):
        path.touch()


def _unwritable(path: Path, error: OSError) -> InputError:
    return InputError(
        f"cannot write to the folder {path}: {error.strerror}. Choose another with --output."
    )


def refuse_contradiction(overwrite: bool, resume: bool) -> None:
    if overwrite and resume:
        raise InputError("--overwrite and --resume contradict each other. Give one of them.")


@contextmanager
def claimed(
    comm: Comm, output: str | Path | None, name: str, kind: str, *, overwrite: bool, resume: bool
) -> Iterator[Folder]:
    """The folder for a job. Nothing in it is removed before `start_afresh`."""
    refuse_contradiction(overwrite, resume)
    folder = Folder(Path())

    def claim() -> Path:
        nonlocal folder
        if output is None:
            folder = _default_folder(name, kind, overwrite, resume)
        else:
            folder = Folder(Path(output))
        if folder.kind and not overwrite and not (resume and folder.kind == kind):
            raise InputError(
                f"{folder.path} holds an earlier {folder.kind}. Pass --overwrite to replace it"
                f"{' or --resume to go on with it' if folder.kind == kind in _RESUMED else ''}, "
                "or choose another --output."
            )
        folder.occupy()
        return folder.path

    path = on_root(comm, claim)
    folder.path = path
    try:
        yield folder
    finally:
        folder.release()


def _default_folder(name: str, kind: str, overwrite: bool, resume: bool) -> Folder:
    first = Path("results", name)
    siblings = (first if n == 1 else first.with_name(f"{name}-{n}") for n in itertools.count(1))
    if overwrite:
        return Folder(first)
    earlier = None
    while True:
        folder = Folder(path := next(siblings))
        if os.path.lexists(path):
            earlier = folder if resume and folder.kind == kind else earlier
            continue
        if earlier:
            return earlier
        try:
            folder.note_missing_parents()
            path.mkdir(parents=True)  # of jobs that start together, only one succeeds
        except OSError as error:
            if not os.path.lexists(path):
                raise _unwritable(path, error) from None
        else:
            return folder
