"""The exchange of values at unknowns that several ranks hold."""

from typing import Any, NamedTuple, Self

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from rimwave.support.arrays import Indices
from rimwave.support.parallel import Comm


class Link(NamedTuple):
    """What this rank has in common with a neighbour, in an order on which both agree."""

    rank: int
    shared: Indices  # ours, and ghosts there
    ghosts: Indices  # theirs, and ghosts here


class Halo(NamedTuple):
    comm: Comm
    links: list[Link]

    @classmethod
    def of(cls, index_map: Any, comm: Comm) -> Self:
        ghosts = [np.flatnonzero(index_map.owners == rank) for rank in range(comm.size)]
        wanted = comm.alltoall([index_map.ghosts[which] for which in ghosts])
        links = [
            Link(rank, wanted[rank] - index_map.local_range[0], ghosts[rank] + index_map.size_local)
            for rank in range(comm.size)
            if len(wanted[rank]) or len(ghosts[rank])
        ]
        return cls(comm, links)

    def update(self, local: NDArray[Any]) -> None:
        """Copy the owners' values to the ghosts."""
        for ghosts, values in self._exchange(local, self.links):
            local[ghosts] = values

    def accumulate(self, local: NDArray[Any], combine: np.ufunc = np.add) -> None:
        """Combine the ghosts' values into the owners'."""
        backwards = [(rank, ghosts, shared) for rank, shared, ghosts in self.links]
        for shared, values in self._exchange(local, backwards):
            local[shared] = combine(local[shared], values)

    def agree(self, local: NDArray[Any], combine: np.ufunc) -> None:
        self.accumulate(local, combine)
        self.update(local)

    def _exchange(self, local: NDArray[Any], routes: list[Any]) -> list[tuple[Indices, Any]]:
        requests, arrivals = [], []
        for rank, sent, received in routes:
            arrivals.append((received, np.empty(len(received), dtype=local.dtype)))
            requests += [self.comm.Irecv(arrivals[-1][1], rank), self.comm.Isend(local[sent], rank)]
        MPI.Request.Waitall(requests)
        return arrivals
