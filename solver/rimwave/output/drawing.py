"""The mesh and the fields as ParaView needs them: at equispaced nodes of Lagrange cells."""

from functools import cached_property

import dolfinx
import numpy as np

from rimwave.elements.families import Family
from rimwave.elements.space import Space
from rimwave.mesh.plain import PlainGroup, PlainMesh
from rimwave.mesh.reference import ReferenceCell
from rimwave.output.gather import Gatherer
from rimwave.support.arrays import Floats, Indices, Mask
from rimwave.support.parallel import gathered


class Drawing:
    """Its methods are collective, and give empty arrays on all ranks but 0."""

    def __init__(self, space: Space, gatherer: Gatherer, degree: int | None = None) -> None:
        """An enriched element is drawn at the `degree` that holds it, unless another is given."""
        self._source, self._space, self._gatherer = space, space, gatherer
        self.cell = ReferenceCell(
            space.domain.cell.name, degree or space.whole.element.embedded_superdegree
        )
        if space.family.is_enriched:
            self._space = Space(space.domain, Family(self.cell.name, self.cell.order))
            self._gatherer = Gatherer(self._space)

    def values(self, nodal: Floats) -> Floats:
        """Of a field that is given at this rank's nodes."""
        source, target = self._source.whole, self._space.whole
        if target is not source or self.cell.order > 2:  # up to there the nodes are equispaced
            given, nodal = nodal, np.empty(target.size)
            nodal[target.cell_unknowns] = (
                given[source.cell_unknowns] @ source.shape_functions(self.cell.nodes).T
            )
        return self._gatherer.gather(nodal)

    def marks(self, facets: list[Indices]) -> Mask:
        """The nodes of some sets of facets."""
        regions = [self._space.region(self.cell.dimension - 1, some) for some in facets]
        return self._gatherer.gather(self._space.nodes_of(regions))

    @cached_property
    def _numbers(self) -> Indices:
        """For each node of each of this rank's cells, its number in `mesh`."""
        numbers = self._gatherer.scatter(np.arange(self._gatherer.count))
        return numbers[self._space.whole.cell_unknowns]

    @cached_property
    def mesh(self) -> PlainMesh:
        domain, whole = self._space.domain, self._space.whole
        nodes, corners = np.empty((whole.size, domain.dimension)), whole.cell_coordinates()
        is_alike = domain.cell == self.cell
        nodes[whole.cell_unknowns] = (
            corners if is_alike else domain.cell.positions(corners, self.cell.nodes)
        )
        by_id = np.argsort(gathered(domain.comm, domain.cell_ids))
        return PlainMesh(
            self.cell, self._gatherer.gather(nodes), gathered(domain.comm, self._numbers)[by_id], []
        )

    def groups(self) -> list[PlainGroup]:
        domain, result, count = self._space.domain, [], self.cell.vertex_count
        numbers = np.empty(len(domain.nodes), dtype=np.int64)
        numbers[domain.cell_nodes[:, :count]] = self._numbers[:, :count]
        for group in domain.groups:
            cell = domain.cell if group.dimension == domain.dimension else domain.cell.facet
            owned = domain.owned(group.dimension, group.members)
            domain.mesh.topology.create_connectivity(group.dimension, domain.dimension)
            nodes = dolfinx.mesh.entities_to_geometry(domain.mesh, group.dimension, owned)
            corners = gathered(domain.comm, numbers[nodes[:, : cell.vertex_count]])
            result.append(PlainGroup(group.dimension, group.number, group.name, corners))
        return result
