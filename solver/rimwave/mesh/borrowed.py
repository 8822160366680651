"""A copy of a user's DOLFINx mesh and tags, which rimwave may repartition, curve or cut."""

from typing import Any, NamedTuple

import dolfinx
import numpy as np

from rimwave.mesh.domain import Domain, Group, origins_of, placed
from rimwave.mesh.plain import PlainMesh, flattened
from rimwave.mesh.reference import CELL_DIMENSION, ReferenceCell
from rimwave.support.arrays import Indices, Mask
from rimwave.support.errors import InputError
from rimwave.support.parallel import Comm, fetched


class Borrowed(NamedTuple):
    mesh: Any
    cell_tags: Any = None
    facet_tags: Any = None

    @property
    def own_cells(self) -> int:
        topology = self.mesh.topology
        return int(topology.index_map(topology.dim).size_local)

    def domain(self, comm: Comm) -> Domain:
        """Its `cell_ids` are the cells' global numbers in the user's mesh."""
        plain = self._plain(comm)
        mesh = placed(comm, plain, np.full(len(plain.cells), comm.rank))
        ids = origins_of(mesh)
        domain = Domain(comm, mesh, plain.cell, ids, [])
        top = domain.dimension
        for name, dimension in (("cell_tags", top), ("facet_tags", top - 1)):
            for number, marks in self._marks(comm, name, dimension).items():
                marks = fetched(comm, marks, ids)
                members = np.flatnonzero(marks) if dimension == top else domain.cell_facets[marks]
                domain.groups.append(
                    Group(dimension, number, "", np.unique(members).astype(np.int32))
                )
        return domain

    def _plain(self, comm: Comm) -> PlainMesh:
        geometry, name = self.mesh.geometry, self.mesh.topology.cell_name()
        dimension = CELL_DIMENSION.get(name)
        if not dimension or (dimension != geometry.dim != 3) or geometry.x.dtype != np.float64:
            raise InputError(
                f"mesh: it has {name}s in {geometry.dim}D, in {geometry.x.dtype}. Give intervals, "
                "triangles, quadrilaterals, tetrahedra or hexahedra of the full dimension, in "
                "float64."
            )
        cell, rows = ReferenceCell(name, geometry.cmaps[0].degree), geometry.dofmaps[0]
        rows, numbering = rows[: self.own_cells], geometry.index_map()
        points = geometry.x
        if cell.order > 2:  # its nodes may be spaced otherwise than ours
            moved = [geometry.cmaps[0].push_forward(cell.nodes, points[row]) for row in rows]
            vector = dolfinx.la.vector(numbering, 4)
            counted = np.dstack([np.reshape(moved, (*rows.shape, 3)), np.ones(rows.shape)])
            vector.array.reshape(-1, 4)[rows] = counted
            vector.scatter_reverse(dolfinx.la.InsertMode.add)
            sums = vector.array.reshape(-1, 4)[: numbering.size_local]
            points = sums[:, :3] / sums[:, 3:]
        cells = numbering.local_to_global(rows.ravel()).reshape(rows.shape)
        nodes = np.array(points[: numbering.size_local, : geometry.dim])
        return flattened(comm, PlainMesh(cell, nodes, cells, []))

    def _marks(self, comm: Comm, name: str, dimension: int) -> dict[int, Mask]:
        """For each tag, its own cells, or the facets of each own cell."""
        if (tags := getattr(self, name)) is None:
            return {}
        topology = self.mesh.topology
        if not isinstance(tags, dolfinx.mesh.MeshTags) or tags.dim != dimension:
            raise InputError(f"{name}: give DOLFINx MeshTags of dimension {dimension}.")
        entities: Indices = np.arange(self.own_cells)
        if dimension < topology.dim:
            topology.create_connectivity(topology.dim, dimension)
            width = dolfinx.cpp.mesh.cell_num_entities(topology.cell_type, dimension)
            entities = topology.connectivity(topology.dim, dimension).array.reshape(-1, width)
            entities = entities[: self.own_cells]
        found, marks = {}, dolfinx.la.vector(topology.index_map(dimension))
        for number in np.unique(np.concatenate(comm.allgather(np.unique(tags.values)))).tolist():
            marks.array[:] = 0
            marks.array[tags.find(number)] = 1
            marks.scatter_reverse(dolfinx.la.InsertMode.add)  # a user may tag on any rank
            marks.scatter_forward()
            found[number] = marks.array[entities] > 0
        return found
