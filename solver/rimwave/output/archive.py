"""NumPy's .npz files, written and read by all ranks. Each holds a run of an array's rows."""

import io
import struct
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from rimwave.output.ordering import Ordering
from rimwave.output.shared_file import ParallelFile, SharedFile, as_bytes
from rimwave.support.errors import InputError
from rimwave.support.parallel import Comm, on_root, together

_POLYNOMIAL = 0xEDB88320  # of CRC-32, whose highest bit is the power 0


def _product(a: int, b: int) -> int:
    """Of two polynomials, modulo that of CRC-32."""
    result = 0
    for bit in reversed(range(32)):
        result ^= b * (a >> bit & 1)
        b = b >> 1 ^ _POLYNOMIAL * (b & 1)
    return result


def _checksum(comm: Comm, head: bytes, run: NDArray[Any]) -> int:
    """The CRC-32 of a head and all runs. Each run's counts times x to the bits that follow it."""
    start = zlib.crc32(head) if comm.rank == 0 else 0
    share, power = zlib.crc32(as_bytes(run), start), 1 << 23
    following = sum(comm.allgather(run.nbytes)[comm.rank + 1 :])
    while following:
        share = _product(share, power) if following & 1 else share
        power, following = _product(power, power), following >> 1
    return comm.allreduce(share, MPI.BXOR)


def write_archive(
    file: SharedFile, text: dict[str, str], runs: Iterable[tuple[str, NDArray[Any]]]
) -> None:
    comm, members = file.comm, []

    def add(name: str, shape: tuple[int, ...], run: NDArray[Any]) -> None:
        description = {
            "descr": npy.dtype_to_descr(run.dtype),
            "fortran_order": False,
            "shape": shape,
        }
        npy.write_array_header_1_0(head := io.BytesIO(), description)
        member = zipfile.ZipInfo(f"{name}.npy")
        member.header_offset, member.CRC = file.end, _checksum(comm, head.getvalue(), run)
        member.file_size = member.compress_size = head.tell() + comm.allreduce(run.nbytes)
        members.append(member)
        file.append_once(member.FileHeader(zip64=True) + head.getvalue())
        file.append(run)

    for name, content in comm.bcast(text).items():
        add(name, (), np.array([content])[: comm.rank == 0])
    for name, run in runs:
        add(name, (comm.allreduce(len(run)), *run.shape[1:]), run)
        del run  # before the next is made
    directory = _Tail(file.end)
    with zipfile.ZipFile(directory, "w") as archive:
        archive.filelist += members
    file.append_once(directory.getvalue())


class _Tail(io.BytesIO):
    """The end of a file, from some offset on."""

    def __init__(self, offset: int) -> None:
        super().__init__()
        self._offset = offset

    def tell(self) -> int:
        return self._offset + super().tell()

    def seek(self, position: int, whence: int = 0) -> int:
        return self._offset + super().seek(position - self._offset * (whence == 0), whence)


@contextmanager
def naming_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except (
        OSError,
        ValueError,
        KeyError,
        EOFError,
        NotImplementedError,
        RuntimeError,
        struct.error,
        zlib.error,
        zipfile.BadZipFile,
    ) as error:
        cause = error.strerror if isinstance(error, OSError) and error.strerror else error
        raise InputError(
            f"the checkpoint {path} is damaged ({cause}). Restore a copy, or start afresh with "
            "--overwrite."
        ) from None


class _Member(NamedTuple):
    shape: tuple[int, ...]
    head: bytes
    offset: int  # of its first row
    checksum: int
    is_plain: bool  # as rimwave writes it


class Archive:
    """Of arrays of floats. Its methods are collective, and raise InputError if it is damaged."""

    def __init__(self, comm: Comm, path: Path, spread: bool) -> None:
        self._comm, self._path, self._spread = comm, path.absolute(), spread
        self._named = path
        self._members = on_root(comm, self._contents)

    def _contents(self) -> dict[str, _Member]:
        members = {}
        with (
            naming_damage(self._named),
            zipfile.ZipFile(self._path) as archive,
            self._path.open("rb") as file,
        ):
            for member in archive.infolist():
                with archive.open(member) as content:
                    npy.read_magic(content)
                    shape, by_columns, kind = npy.read_array_header_1_0(content)
                    length = content.tell()
                file.seek(member.header_offset + 26)
                start = file.seek(sum(struct.unpack("<HH", file.read(4))), 1)
                is_plain = kind == np.float64 and not (by_columns or member.compress_type)
                found = shape, file.read(length), start + length, member.CRC, is_plain
                members[member.filename.removesuffix(".npy")] = _Member(*found)
        return members

    def has(self, name: str) -> bool:
        return name in self._members

    def shape(self, name: str) -> tuple[int, ...]:
        with naming_damage(self._named):
            if name not in self._members:
                raise ValueError(f"it lacks '{name}'")
        return self._members[name].shape

    def run(self, name: str, ordering: Ordering) -> NDArray[Any]:
        comm, shape = self._comm, self.shape(name)
        member, count = self._members[name], comm.allreduce(ordering.count)
        with together(comm), naming_damage(self._named):
            if shape[:1] != (count,):
                raise ValueError(f"'{name}' has the shape {shape}, and needs {count} rows")
            run = np.empty((ordering.count, *shape[1:]))
            if not (self._spread and member.is_plain):
                if ordering.count:
                    with np.load(self._path) as archive:
                        run[:] = archive[name][ordering.first :][: ordering.count]
            else:
                file = ParallelFile(comm, self._path, MPI.MODE_RDONLY)
                try:
                    file.seek(member.offset + ordering.first * run[:1].nbytes)
                    file.readinto(as_bytes(run))
                finally:
                    file.close()
        with naming_damage(self._named):
            if member.is_plain and _checksum(comm, member.head, run) != member.checksum:
                raise ValueError(f"the checksum of '{name}' is wrong")
        return run
