"""Keeps the ranks in step when one of them fails."""

import math
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from types import TracebackType
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rimwave.support.arrays import Floats, Indices
from rimwave.support.errors import LOG, InputError, RimwaveError
from rimwave.support.machine import (
    address_space_left,
    launcher_variable,
    memory_limit,
    mpi_launcher,
)

type Comm = MPI.Intracomm

WORLD = MPI.COMM_WORLD

_PATIENCE = 3.0  # seconds that a failed rank waits to learn whether the others failed too


@contextmanager
def together(comm: Comm) -> Iterator[None]:
    """Raise on all ranks what the block raises on any. The block must not communicate."""
    failure = None
    try:
        yield
    except RimwaveError as error:
        failure = error
    if comm.allreduce(failure is not None, MPI.LOR):
        raise next(error for error in comm.allgather(failure) if error is not None)


def on_root[T](comm: Comm, action: Callable[[], T]) -> T:
    """Do something on rank 0 alone, and give every rank its result or its failure."""
    result = None
    with together(comm):
        if comm.rank == 0:
            result = action()
    return comm.bcast(result)


def total(comm: Comm, values: ArrayLike) -> Floats:
    """The sum of an array over the ranks."""
    result = np.array(values, dtype=float)
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, result)
    return result


def largest(comm: Comm, value: float) -> float:
    """Of a number over the ranks."""
    result = np.array(value, dtype=float)
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, result, MPI.MAX)
    return float(result)


def gathered(comm: Comm, rows: NDArray[Any]) -> NDArray[Any]:
    """All ranks' rows on rank 0, and none on the others. Unlike a pickle, they may pass 2 GiB."""
    if comm.size == 1:
        return rows
    counts = comm.allgather(len(rows))
    whole = np.empty((sum(counts) * (comm.rank == 0), *rows.shape[1:]), rows.dtype)
    with _row_type(rows) as row:
        comm.Gatherv([np.ascontiguousarray(rows), len(rows), row], [whole, counts, row])
    return whole


class Route:
    """Takes each of some rows to its rank, and answers back. They arrive in the ranks' order."""

    def __init__(self, comm: Comm, destinations: Indices) -> None:
        self._comm, is_in_order = comm, (destinations[1:] >= destinations[:-1]).all()
        self._order = slice(None) if is_in_order else np.argsort(destinations, kind="stable")
        self._sent = np.bincount(destinations, minlength=comm.size).tolist()
        self.received: list[int] = comm.alltoall(self._sent)

    def there(self, rows: NDArray[Any]) -> NDArray[Any]:
        """On one rank the result is a view."""
        return self._exchanged(rows[self._order], self._sent, self.received)

    def back(self, rows: NDArray[Any]) -> NDArray[Any]:
        arrived = self._exchanged(np.ascontiguousarray(rows), self.received, self._sent)
        result = np.empty_like(arrived)
        result[self._order] = arrived
        return result

    def _exchanged(self, rows: NDArray[Any], sent: list[int], received: list[int]) -> NDArray[Any]:
        if self._comm.size == 1:
            return rows
        result = np.empty((sum(received), *rows.shape[1:]), rows.dtype)
        with _row_type(rows) as row:
            self._comm.Alltoallv([np.ascontiguousarray(rows), sent, row], [result, received, row])
        return result


def route_to_holders(comm: Comm, count: int, numbers: Indices) -> tuple[Route, int]:
    """For some of the rows of which each rank holds `count`. Also this rank's first number."""
    firsts = np.cumsum([0, *comm.allgather(count)])
    return Route(comm, np.searchsorted(firsts, numbers, side="right") - 1), firsts[comm.rank]


def fetched(comm: Comm, shares: NDArray[Any], numbers: Indices) -> NDArray[Any]:
    """Some rows of an array that is all ranks' `shares`, one after the other."""
    route, first = route_to_holders(comm, len(shares), numbers)
    return route.back(shares[route.there(numbers) - first])


@contextmanager
def _row_type(rows: NDArray[Any]) -> Iterator[MPI.Datatype]:
    row = MPI.BYTE.Create_contiguous(rows.itemsize * math.prod(rows.shape[1:])).Commit()
    try:
        yield row
    finally:
        row.Free()


def total_memory(comm: Comm) -> int:
    """The bytes on all the nodes of a job."""
    nodes = sum(dict(comm.allgather((MPI.Get_processor_name(), memory_limit()))).values())
    return min(nodes, comm.size * min(comm.allgather(address_space_left())))


def warn(comm: Comm, message: str) -> None:
    if comm.rank == 0:
        LOG.warning(message)


def refuse_foreign_launcher() -> None:
    """Another MPI's launcher starts several copies, each of which believes that it is alone."""
    if (name := launcher_variable()) and WORLD.size == 1:
        raise InputError(
            f"{name} = {os.environ[name]} says that a launcher started several processes, but "
            f"they are not connected: it belongs to another MPI than rimwave's "
            f"{MPI.get_vendor()[0]}. Use {mpi_launcher() or 'the mpiexec of that MPI'}, or "
            f"'rimwave run -n RANKS'. If an earlier job has left it behind, run 'unset {name}'."
        )


@cache
def failure_channel() -> Comm:
    """A communicator that only failing ranks use. The first call is collective."""
    return WORLD.Dup()


def fail_once(report: Callable[[], None], exit_status: int) -> None:
    """Report a failure once. If other ranks have not failed and would wait for ever, end them."""
    channel = failure_channel()
    everyone = channel.Ibarrier()
    # Higher ranks wait longer, so the lowest that failed speaks and ends the rest.
    deadline = time.monotonic() + _PATIENCE + min(channel.rank, 20)
    while not everyone.Test():
        if time.monotonic() > deadline:
            report()
            sys.stderr.flush()
            time.sleep(0.2)  # the launcher drops what it has not yet passed on
            WORLD.Abort(exit_status)
        time.sleep(0.01)
    if channel.rank == 0:
        report()


@cache
def end_all_ranks_on_uncaught_exception() -> None:
    """Make a user's script end, not hang, when one rank raises. Collective over the world."""
    failure_channel()
    previous = sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        fail_once(lambda: previous(kind, error, trace), 1)

    sys.excepthook = hook
