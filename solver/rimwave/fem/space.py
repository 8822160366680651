"""The finite element space on a domain, and on its materials and boundaries."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import dolfinx
import numpy as np

from rimwave.algebra.halo import Halo
from rimwave.algebra.layout import Selection
from rimwave.case.model import Case
from rimwave.fem.families import Family
from rimwave.fem.symmetry import Symmetry
from rimwave.mesh.domain import Domain
from rimwave.mesh.reference import ReferenceCell
from rimwave.support.arrays import Floats, Indices, Mask
from rimwave.support.parallel import Comm

type Points = dict[str, Floats]

_ALL = slice(None)


def as_variables(coordinates: Floats) -> Points:
    """Coordinates along the last axis, as the x, y and z of a formula."""
    axes = [np.ascontiguousarray(axis) for axis in np.moveaxis(coordinates, -1, 0)]
    return dict(zip("xyz", [*axes, np.zeros(()), np.zeros(())], strict=False))


@dataclass(frozen=True, eq=False)
class Region:
    """Some cells or boundary facets, as a mesh of their own.

    On a boundary's own mesh UFL's `grad` is ∇_Γ and `dx` the surface measure, so one set of forms
    serves bulk and surface.
    """

    comm: Comm
    cell: ReferenceCell  # of the geometry
    order: int  # of the element
    function_space: Any
    nodes: Selection  # for each of its unknowns, that of the whole domain
    symmetry: Symmetry | None
    inward: Floats | None  # for each node on a cut, the way to the centre of a cell on its side
    behind: Floats | None  # for each facet of a cut mesh, the centre of its cell

    @property
    def mesh(self) -> Any:
        return self.function_space.mesh

    @property
    def axes(self) -> int:
        """How many coordinates a point has."""
        return int(self.mesh.geometry.dim)

    @cached_property
    def element(self) -> Any:
        return self.function_space.element.basix_element

    @cached_property
    def cell_unknowns(self) -> Indices:
        return self.function_space.dofmap.list

    @cached_property
    def size(self) -> int:
        numbering = self.function_space.dofmap.index_map
        return numbering.size_local + numbering.num_ghosts

    def cell_coordinates(self, cells: Selection = _ALL, vertices_only: bool = False) -> Floats:
        """Of the geometry's nodes, as [cell, node, axis]."""
        geometry, count = self.mesh.geometry, self.cell.vertex_count if vertices_only else None
        return geometry.x[:, : geometry.dim][self._cell_nodes[cells, :count]]

    @cached_property
    def _cell_nodes(self) -> Indices:
        return self.mesh.geometry.dofmaps[0]

    def shape_functions(self, points: Floats) -> Floats:
        return self.element.tabulate(0, np.ascontiguousarray(points))[0, :, :, 0]

    def tabulate(self, points: Floats) -> Floats:
        """The shape functions and then their slopes, as [part, point, node]."""
        return self.element.tabulate(1, points)[..., 0]

    @property
    def nodal_rule(self) -> tuple[Floats, Floats]:
        """The nodes in the reference cell, and the integrals of their shape functions."""
        element = self.element
        points, weights = self.cell.quadrature(element.embedded_superdegree)
        return element.points, weights @ self.shape_functions(points)

    @cached_property
    def coordinates(self) -> Floats:
        """Of its unknowns."""
        result = np.empty((self.size, self.mesh.geometry.dim))
        for start in range(0, len(self.cell_unknowns), batch := 1 + 200_000 // self.element.dim):
            cells = slice(start, start + batch)
            result[self.cell_unknowns[cells]] = self.cell.positions(
                self.cell_coordinates(cells), self.element.points
            )
        return result

    @property
    def points(self) -> Points:
        return as_variables(self.one_sided_coordinates)

    @property
    def one_sided_coordinates(self) -> Floats:
        """For formulas: one that jumps on a sheet gives each side its own limit there."""
        return self.coordinates if self.inward is None else self.coordinates + 1e-7 * self.inward


@dataclass(frozen=True, eq=False)
class Ends(Region):
    """The walls of an interval. Each is one node, so they need no mesh."""

    places: Floats

    axes = 1

    @cached_property
    def cell_unknowns(self) -> Indices:
        return np.arange(self.size)[:, None]

    @cached_property
    def size(self) -> int:
        return len(self.places)

    @cached_property
    def coordinates(self) -> Floats:
        return self.places

    def cell_coordinates(self, cells: Selection = _ALL, vertices_only: bool = False) -> Floats:
        return self.places[cells, None]

    def shape_functions(self, points: Floats) -> Floats:
        return self.cell.shape_functions(points)

    def tabulate(self, points: Floats) -> Floats:
        return self.shape_functions(points)[None]

    @property
    def nodal_rule(self) -> tuple[Floats, Floats]:
        return self.cell.quadrature(0)


class Space:
    """Its unknowns are values at nodes."""

    def __init__(
        self, domain: Domain, family: Family | None = None, symmetry: Symmetry | None = None
    ) -> None:
        self.domain, self.symmetry = domain, symmetry
        self.comm = domain.comm
        self.family = family = family or Family(domain.cell.name, domain.cell.order)
        self.order = family.order
        function_space = dolfinx.fem.functionspace(domain.mesh, family.on(domain.cell))
        self.whole = Region(
            self.comm, domain.cell, self.order, function_space, slice(None), symmetry, None, None
        )
        if domain.cuts:
            self.whole = replace(self.whole, inward=self._inward())
        self.owned: int = function_space.dofmap.index_map.size_local
        self.halo = Halo.of(function_space.dofmap.index_map, self.comm)

    def _inward(self) -> Floats:
        inward = np.zeros_like(self.whole.coordinates)
        for cut in self.domain.cuts:
            cells = cut.cells.ravel()
            nodes = self.nodes_on(cells, cut.facets.ravel())
            inward[nodes] = self.domain.centres(cells)[:, None] - self.whole.coordinates[nodes]
        return inward

    def nodes_on(self, cells: Indices, facets: Indices) -> Indices:
        """As [facet, node], for a facet of each of some cells."""
        element, dimension = self.whole.element, self.domain.dimension
        sides = (self.domain.cell_facets[cells] == facets[:, None]).argmax(axis=1)
        places = np.array(element.entity_closure_dofs[dimension - 1])
        return self.whole.cell_unknowns[cells[:, None], places[sides]]

    def _sidedness(self, nodes: Indices, cells: Indices) -> tuple[Floats | None, Floats | None]:
        inward = self.whole.inward
        return (None, None) if inward is None else (inward[nodes], self.domain.centres(cells))

    def region(self, dimension: int, entities: Indices) -> Region:
        domain, cell = self.domain, self.domain.cell
        if dimension == 0:
            vertices = domain.corners_of(entities)
            nodes = self._nodes_at(domain.cells_at(entities), vertices, np.ones((1, 1)))[:, 0]
            return Ends(
                self.comm,
                cell.facet,
                self.order,
                None,
                nodes,
                self.symmetry,
                *self._sidedness(nodes, domain.cells_at(entities)),
                domain.nodes[vertices[:, 0]],
            )
        if dimension < domain.dimension:
            cell = cell.facet
        elif not self.comm.allreduce(len(domain.cell_ids) - len(entities)):
            return self.whole
        mesh, origin, _, parents = dolfinx.mesh.create_submesh(
            domain.mesh, dimension, entities.astype(np.int32)
        )
        function_space = dolfinx.fem.functionspace(mesh, self.family.on(cell))
        vertices = np.asarray(parents, dtype=int)[mesh.geometry.dofmaps[0][:, : cell.vertex_count]]
        cells = np.asarray(
            origin.sub_topology_to_topology(np.arange(len(vertices), dtype=np.int32), False)
        )
        cells = domain.cells_at(cells) if dimension < domain.dimension else cells
        points = cell.straight.shape_functions(function_space.element.basix_element.points)
        cell_unknowns = function_space.dofmap.list
        nodes = np.empty(cell_unknowns.max(initial=-1) + 1, dtype=int)
        nodes[cell_unknowns] = self._nodes_at(cells, vertices, points)
        return Region(
            self.comm,
            cell,
            self.order,
            function_space,
            nodes,
            self.symmetry,
            *self._sidedness(nodes, cells),
        )

    def _nodes_at(self, cells: Indices, vertices: Indices, weights: Floats) -> Indices:
        """In each of some cells, the nodes that are these means of some of its vertices."""
        cell, own = self.domain.cell, self.whole.element.points
        corners = self.domain.cell_nodes[cells, None, : cell.vertex_count]
        patterns, which = np.unique(
            (vertices[..., None] == corners).argmax(axis=2), axis=0, return_inverse=True
        )
        places = np.zeros((len(patterns), len(weights)), dtype=int)
        for row, pattern in zip(places, patterns, strict=True):
            points = weights @ cell.straight.nodes[pattern]
            row[:] = np.abs(points[:, None] - own).sum(axis=2).argmin(axis=1)
        return self.whole.cell_unknowns[cells[:, None], places[which]]

    def nodes_of(self, regions: list[Region]) -> Mask:
        """Marks the regions' nodes, also on ranks that touch a region without holding any of it."""
        marked = np.zeros(self.whole.size, dtype=bool)
        for region in regions:
            marked[region.nodes] = True
        return self.halo.anywhere(marked)


def space_for(case: Case, domain: Domain) -> Space:
    family = Family(domain.cell.name, domain.order, case.mesh.lumped)
    return Space(domain, family, Symmetry.of(case, domain))
