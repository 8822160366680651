"""A file to which the ranks write together, by MPI-IO. Small ones are left to rank 0."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from rimwave.output.folder import Folder, reporting_failure
from rimwave.output.ordering import NodeOrdering
from rimwave.support.errors import InputError
from rimwave.support.parallel import Comm, on_root, together, warn
from rimwave.system.problem import Problem

_LARGE = 1_000_000  # nodes
_MOST_AT_ONCE = 2**30  # bytes; MPI counts them in 32 bits


def ordering_for(problem: Problem, folder: Folder) -> NodeOrdering:
    """It is spread if all ranks are to write."""
    space, asked = problem.space, problem.case.output.parallel
    spread = space.comm.allreduce(space.owned) > _LARGE if asked is None else asked
    if spread and not folder.is_shared_by(space.comm):
        trouble = f"some ranks cannot see the folder {folder.path}"
        if asked:
            raise InputError(f"output.parallel: {trouble}. Choose a shared one with --output.")
        warn(space.comm, f"Rank 0 must hold whole fields, as {trouble}. Choose a shared one.")
        spread = False
    return NodeOrdering(space, spread)


@contextmanager
def _as_os_error() -> Iterator[None]:
    try:
        yield
    except MPI.Exception as error:
        lines = error.Get_error_string().splitlines()
        cause = lines[-1].rpartition(": ")[2].removeprefix("Other I/O error ")
        if "not in list" in cause:  # Open MPI drops the system's reason
            cause = "the file system refused, as it does when a disk or a quota is full"
        raise OSError(0, cause) from None


class ParallelFile:
    """The few calls of a Python file that are needed here. Its methods raise OSError."""

    def __init__(self, comm: Comm, path: Path, mode: int) -> None:
        # MPICH takes what comes before a colon for the kind of file system.
        prefix = "ufs:" if ":" in str(path) and MPI.get_vendor()[0] != "Open MPI" else ""
        with _as_os_error():
            self._file = MPI.File.Open(comm, f"{prefix}{path}", mode)

    def seek(self, offset: int) -> None:
        self._offset = offset

    def write(self, content: Any) -> None:
        self._transfer(self._file.Write_at, content, "No space left on device")

    def readinto(self, content: Any) -> None:
        self._transfer(self._file.Read_at, content, "it is cut short")

    def _transfer(self, action: Any, content: Any, if_short: str) -> None:
        status = MPI.Status()
        for start in range(0, len(content), _MOST_AT_ONCE):
            piece = content[start : start + _MOST_AT_ONCE]
            with _as_os_error():
                action(self._offset + start, piece, status)
            if status.Get_count() != len(piece):
                raise OSError(0, if_short)

    def sync(self) -> None:
        with _as_os_error():
            self._file.Sync()

    def close(self) -> None:
        with suppress(MPI.Exception):
            self._file.Close()


def as_bytes(array: NDArray[Any]) -> NDArray[np.uint8]:
    return np.ascontiguousarray(array).reshape(-1).view(np.uint8)


class SharedFile:
    """Its methods are collective. A rank with no `file` must have nothing to write."""

    def __init__(self, comm: Comm, path: Path, file: IO[bytes] | ParallelFile | None) -> None:
        self.comm, self._path, self._file = comm, path, file
        self.end = 0

    def append(self, share: NDArray[Any]) -> None:
        """All ranks' shares, one after the other."""
        sizes = self.comm.allgather(share.nbytes)
        self._write(self.end + sum(sizes[: self.comm.rank]), as_bytes(share))
        self.end += sum(sizes)

    def append_once(self, content: bytes) -> None:
        """What is the same on all ranks."""
        self._write(self.end, content if self.comm.rank == 0 else b"")
        self.end += len(content)

    def _write(self, offset: int, content: Any) -> None:
        with together(self.comm), reporting_failure(self._path):
            if self._file and len(content):
                self._file.seek(offset)
                self._file.write(content)


@contextmanager
def replacing(comm: Comm, folder: Folder, name: str, spread: bool) -> Iterator[SharedFile]:
    """As `Folder.replacing`, for all ranks."""
    target, drafts = folder.path / name, list[IO[bytes]]()
    with ExitStack() as stack:

        def begin() -> Path:
            drafts.append(stack.enter_context(folder.replacing(name)))
            return Path(drafts[0].name).absolute()

        draft = on_root(comm, begin)
        if not spread:
            yield SharedFile(comm, target, drafts[0] if drafts else None)
        else:
            with together(comm), reporting_failure(target):  # all ranks fail here, or none
                file = ParallelFile(comm, draft, MPI.MODE_WRONLY)
            try:
                yield SharedFile(comm, target, file)
                with together(comm), reporting_failure(target):
                    file.sync()
            finally:
                file.close()
        on_root(comm, stack.close)
