"""Brings fields and the mesh to rank 0, in an order that no partition changes."""

from functools import cached_property
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
from numpy.typing import NDArray

from rimwave.elements.space import Space
from rimwave.mesh.plain import PlainGroup, PlainMesh
from rimwave.support.arrays import Floats, Indices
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

    def at_mesh_nodes(self, nodal: Floats) -> Floats:
        """A field at the equispaced nodes of `mesh`. From order 3 its own nodes lie elsewhere."""
        whole = self._space.whole
        if whole.cell.order > 2:
            nodal, cells = nodal.copy(), whole.cell_unknowns
            nodal[cells] = nodal[cells] @ whole.shape_functions(whole.cell.nodes).T
        return self.gather(nodal)

    @cached_property
    def _numbers(self) -> Indices:
        """For each node of this rank's geometry, its number in `mesh`."""
        domain = self._space.domain
        numbers = np.empty(len(domain.nodes), dtype=np.int64)
        nodal = self.scatter(np.arange(len(self._order)))
        numbers[domain.cell_nodes] = nodal[self._space.whole.cell_unknowns]
        return numbers

    @cached_property
    def mesh(self) -> PlainMesh:
        domain, whole = self._space.domain, self._space.whole
        nodes = np.empty((whole.size, domain.dimension))
        nodes[whole.cell_unknowns] = domain.nodes[domain.cell_nodes]
        cells = self._joined(self._numbers[domain.cell_nodes])
        by_id = np.argsort(self._joined(domain.cell_ids))
        return PlainMesh(domain.cell, self.gather(nodes), cells[by_id], [])

    def groups(self) -> list[PlainGroup]:
        domain, result = self._space.domain, []
        for group in domain.groups:
            cell = domain.cell if group.dimension == domain.dimension else domain.cell.facet
            owned = domain.owned(group.dimension, group.members)
            domain.mesh.topology.create_connectivity(group.dimension, domain.dimension)
            nodes = dolfinx.mesh.entities_to_geometry(domain.mesh, group.dimension, owned)
            corners = self._joined(self._numbers[nodes[:, : cell.vertex_count]])
            result.append(PlainGroup(group.dimension, group.number, group.name, corners))
        return result
