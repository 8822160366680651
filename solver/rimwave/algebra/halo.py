"""The exchange of values at unknowns that several ranks hold, by PETSc's star forest."""

from typing import Any, Self

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from rimwave.support.arrays import Indices
from rimwave.support.parallel import Comm


class Halo:
    """In an array of `size` entries, the `ghosts` are copies of entries at `places` on `owners`.

    It outlives a closed simulation, so petsc4py's deferred collection destroys it.
    """

    def __init__(
        self, comm: Comm, size: int, ghosts: Indices, owners: Indices, places: Indices
    ) -> None:
        self.comm, self.ghosts, self.owners = comm, ghosts, owners
        self.is_empty: bool = not comm.allreduce(len(ghosts))
        if not self.is_empty:
            remote = np.column_stack([owners, places]).astype(PETSc.IntType)
            self._forest = PETSc.SF().create(comm)
            self._forest.setGraph(size, ghosts.astype(PETSc.IntType), remote.ravel())
            self._forest.setUp()

    @classmethod
    def of(cls, index_map: Any, comm: Comm, block_size: int = 1) -> Self:
        """That of a DOLFINx numbering, with so many entries for each of its numbers."""
        owned, owners = index_map.size_local, np.array(index_map.owners, dtype=int)
        firsts = np.array(comm.allgather(index_map.local_range[0]))
        places = (index_map.ghosts - firsts[owners])[:, None] * block_size + np.arange(block_size)
        owned, owners = owned * block_size, np.repeat(owners, block_size)
        ghosts = owned + np.arange(len(owners))
        return cls(comm, owned + len(owners), ghosts, owners, places.ravel())

    def update(self, local: NDArray[Any]) -> None:
        """Copy the owners' values to the ghosts."""
        if not self.is_empty:
            arguments = _UNITS[local.dtype], local, local, MPI.REPLACE
            self._forest.bcastBegin(*arguments)
            self._forest.bcastEnd(*arguments)

    def accumulate(self, local: NDArray[Any], combine: MPI.Op = MPI.SUM) -> None:
        """Combine the ghosts' values into the owners'."""
        if not self.is_empty:
            arguments = _UNITS[local.dtype], local, local, combine
            self._forest.reduceBegin(*arguments)
            self._forest.reduceEnd(*arguments)

    def anywhere(self, marked: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """The entries that any rank has marked."""
        counts = marked.astype(np.int32)
        self.accumulate(counts)
        self.update(counts)
        return counts > 0


_UNITS: dict[Any, MPI.Datatype] = {
    np.dtype(np.float64): MPI.DOUBLE,
    np.dtype(np.int64): MPI.INT64_T,
    np.dtype(np.int32): MPI.INT,
}
