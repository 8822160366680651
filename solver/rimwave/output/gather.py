"""Brings fields to rank 0, in an order that no partition changes."""

from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from rimwave.elements.space import Space
from rimwave.support.arrays import Indices
from rimwave.support.parallel import gathered, scattered


class Gatherer:
    """Its methods are collective, and give empty arrays on the other ranks."""

    def __init__(self, space: Space) -> None:
        self._space = space
        self._comm = space.comm
        # A node is known by the first cell that has it, and its place in that cell.
        cells = space.whole.cell_unknowns
        labels = space.domain.cell_ids[:, None] * cells.shape[1] + np.arange(cells.shape[1])
        first = np.full(space.whole.size, np.iinfo(np.int64).max)
        np.minimum.at(first, cells.ravel(), labels.ravel())
        space.halo.accumulate(first, MPI.MIN)
        self._labels = first[: space.owned]
        self._order = np.argsort(self._joined(self._labels))
        self.count = len(self._order)

    def _joined(self, part: NDArray[Any]) -> NDArray[Any]:
        return gathered(self._comm, part)

    def gather(self, nodal: NDArray[Any], nodes: Indices | None = None) -> NDArray[Any]:
        """The values at all nodes, or at some."""
        own, order = self._own(nodes)
        return self._joined(nodal[own])[order]

    def scatter(self, whole: NDArray[Any], nodes: Indices | None = None) -> NDArray[Any]:
        """The inverse of `gather`, with the ghosts filled in."""
        own, order = self._own(nodes)
        by_rank, nodal = np.empty_like(whole), np.zeros(self._space.whole.size, whole.dtype)
        by_rank[order] = whole
        nodal[own] = scattered(self._comm, by_rank, len(nodal[own]))
        self._space.halo.update(nodal)
        return nodal

    def _own(self, nodes: Indices | None) -> tuple[Indices | slice, Indices]:
        """Those of some nodes that are this rank's own, and the order of all ranks' together."""
        if nodes is None:
            return slice(self._space.owned), self._order
        own = nodes[nodes < self._space.owned]
        return own, np.argsort(self._joined(self._labels[own]))
