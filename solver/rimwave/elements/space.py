"""The isoparametric Lagrange space on a domain, and on its materials and boundaries."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import basix
import basix.ufl
import dolfinx
import numpy as np

from rimwave.algebra.halo import Halo
from rimwave.algebra.layout import Selection
from rimwave.mesh.domain import Domain
from rimwave.mesh.reference import ReferenceCell
from rimwave.support.arrays import Floats, Indices, Mask
from rimwave.support.parallel import Comm

type Points = dict[str, Floats]

_ALL = slice(None)


def as_variables(coordinates: Floats) -> Points:
    """Coordinates along the last axis, as the x, y and z of a formula."""
    axes = [np.ascontiguousarray(axis) for axis in np.moveaxis(coordinates, -1, 0)]
    return dict(zip("xyz", [*axes, np.zeros(())], strict=False))


@dataclass(frozen=True, eq=False)
class Region:
    """Some cells or boundary facets, as a mesh of their own.

    On a boundary's own mesh UFL's `grad` is ∇_Γ and `dx` the surface measure, so one set of forms
    serves bulk and surface.
    """

    comm: Comm
    cell: ReferenceCell
    function_space: Any
    nodes: Selection  # for each of its unknowns, that of the whole domain

    @property
    def mesh(self) -> Any:
        return self.function_space.mesh

    @property
    def cell_unknowns(self) -> Indices:
        return self.function_space.dofmap.list

    @property
    def size(self) -> int:
        numbering = self.function_space.dofmap.index_map
        return numbering.size_local + numbering.num_ghosts

    def cell_coordinates(self, cells: Selection = _ALL, vertices_only: bool = False) -> Floats:
        """Of the geometry's nodes, as [cell, node, axis]."""
        geometry, count = self.mesh.geometry, self.cell.vertex_count if vertices_only else None
        return geometry.x[:, : geometry.dim][geometry.dofmaps[0][cells, :count]]

    def shape_functions(self, points: Floats) -> Floats:
        element = self.function_space.element.basix_element
        return element.tabulate(0, np.ascontiguousarray(points))[0, :, :, 0]

    @property
    def nodal_rule(self) -> tuple[Floats, Floats]:
        """The nodes in the reference cell, and the integrals of their shape functions."""
        element = self.function_space.element.basix_element
        points, weights = self.cell.quadrature(element.embedded_superdegree)
        return element.points, weights @ self.shape_functions(points)

    @cached_property
    def coordinates(self) -> Floats:
        """Of its unknowns."""
        reference = self.function_space.element.basix_element.points
        result = np.empty((self.size, self.mesh.geometry.dim))
        result[self.cell_unknowns] = self.cell.positions(self.cell_coordinates(), reference)
        return result

    @property
    def points(self) -> Points:
        return as_variables(self.coordinates)


def _lagrange_space(mesh: Any, cell: ReferenceCell) -> Any:
    # Gauss-Lobatto nodes condition the mass matrix well, and are those of mass lumping.
    variant = basix.LagrangeVariant.gll_warped
    element = basix.ufl.element("Lagrange", cell.name, cell.order, lagrange_variant=variant)
    return dolfinx.fem.functionspace(mesh, element)


class Space:
    """Its unknowns, called nodes, correspond one to one to the nodes of the geometry."""

    def __init__(self, domain: Domain) -> None:
        self.domain = domain
        self.comm = domain.comm
        self.order = domain.cell.order
        function_space = _lagrange_space(domain.mesh, domain.cell)
        self.whole = Region(self.comm, domain.cell, function_space, slice(None))
        self.owned: int = function_space.dofmap.index_map.size_local
        self.halo = Halo.of(function_space.dofmap.index_map, self.comm)

    def region(self, dimension: int, entities: Indices) -> Region:
        domain, cell = self.domain, self.domain.cell
        if dimension < domain.dimension:
            cell = cell.facet
        elif not self.comm.allreduce(len(domain.cell_ids) - len(entities)):
            return self.whole
        mesh, *_, parents = dolfinx.mesh.create_submesh(
            domain.mesh, dimension, entities.astype(np.int32)
        )
        function_space = _lagrange_space(mesh, cell)
        node_at = np.empty(len(domain.nodes), dtype=int)
        node_at[domain.cell_nodes] = self.whole.cell_unknowns
        cell_unknowns = function_space.dofmap.list
        nodes = np.empty(cell_unknowns.max(initial=-1) + 1, dtype=int)
        nodes[cell_unknowns] = node_at[np.asarray(parents, dtype=int)[mesh.geometry.dofmaps[0]]]
        return Region(self.comm, cell, function_space, nodes)

    def nodes_of(self, regions: list[Region]) -> Mask:
        """Marks the regions' nodes, also on ranks that touch a region without holding any of it."""
        marked = np.zeros(self.whole.size, dtype=bool)
        for region in regions:
            marked[region.nodes] = True
        return self.halo.anywhere(marked)
