"""Refines a mesh or changes its order, on all ranks, on the geometry that its cells describe."""

import itertools
from dataclasses import replace
from typing import NamedTuple

import basix
import basix.ufl
import dolfinx
import numpy as np

from rimwave.mesh.domain import Domain, placed
from rimwave.mesh.plain import PlainMesh
from rimwave.mesh.reference import TURNS, ReferenceCell, best_turns
from rimwave.support.arrays import Floats, Indices

# A child's vertex "ij" lies midway between its parent's vertices i and j.
_SIMPLEX_CHILDREN = {
    "triangle": "00 01 02, 01 11 12, 02 12 22, 12 02 01",
    "tetrahedron": "00 01 02 03, 01 11 12 13, 02 12 22 23, 03 13 23 33, "
    "01 02 03 13, 01 02 12 13, 02 03 13 23, 02 12 13 23",
}


class _Resampled(NamedTuple):
    domain: Domain
    parents: Indices
    corners: Floats  # each cell's vertices in its parent's reference cell


def refined(domain: Domain) -> Domain:
    return _halved(domain).domain


def refined_on(coarse: Domain, count: int, order: int) -> Domain:
    """Refined so many times, with the nodes of an order on the coarse cells' own, higher one."""
    straight = coarse.cell.straight
    domain = coarse if coarse.cell == straight else with_order(coarse, 1)
    ancestors = _places_of(domain.cell_ids, coarse.cell_ids)
    corners = np.broadcast_to(straight.nodes, (len(ancestors), *straight.nodes.shape))
    for _ in range(count):
        domain, parents, within = _halved(domain)
        if coarse.cell != straight:
            weights = straight.shape_functions(within.reshape(-1, straight.dimension))
            corners = (
                weights.reshape(-1, straight.vertex_count, straight.vertex_count) @ corners[parents]
            )
            ancestors = ancestors[parents]
    if coarse.cell == straight:
        return domain
    fine = with_order(domain, order) if order > 1 else domain
    same = _places_of(fine.cell_ids, domain.cell_ids)
    _lay_on(coarse, fine, ancestors[same], corners[same], order * 2**count)
    return fine


def _places_of(ids: Indices, among: Indices) -> Indices:
    by_id = np.argsort(among)
    return by_id[np.searchsorted(among, ids, sorter=by_id)]


def _lay_on(coarse: Domain, fine: Domain, ancestors: Indices, corners: Floats, cuts: int) -> None:
    """Moves the fine nodes, which lie on a lattice of so many cuts in their coarse cells."""
    cell, lattice = coarse.cell, (cuts + 1,) * coarse.dimension
    holders = np.zeros((2, len(fine.nodes)), int)  # of each node: a cell, and the lattice point
    for some in np.array_split(np.arange(len(corners)), 1 + fine.cell_nodes.size // 500_000):
        steps = np.rint(cuts * cell.straight.positions(corners[some], fine.cell.nodes)).astype(int)
        holders[0, fine.cell_nodes[some]] = ancestors[some, None]
        holders[1, fine.cell_nodes[some]] = np.ravel_multi_index(np.moveaxis(steps, -1, 0), lattice)
    by_point = np.argsort(holders[1], kind="stable")
    points, starts = np.unique(holders[1, by_point], return_index=True)
    ends, given = np.r_[starts, len(by_point)], coarse.nodes[coarse.cell_nodes]
    for first in range(0, len(points), batch := 1 + 500_000 // max(len(given), cell.node_count)):
        some = points[first : first + batch]
        nodes = by_point[ends[first] : ends[first + len(some)]]
        reference = np.column_stack(np.unravel_index(some, lattice)) / cuts
        positions = cell.positions(given, reference)
        fine.nodes[nodes] = positions[holders[0, nodes], some.searchsorted(holders[1, nodes])]


def _halved(domain: Domain) -> _Resampled:
    cell = domain.cell
    vertices = cell.straight.nodes
    patterns = np.zeros(len(domain.cell_ids), dtype=int)
    if not cell.is_simplex:
        return _resample(domain, (vertices[:, None] + vertices)[None] / 2, patterns, cell.order, 2)
    children = [child.split() for child in _SIMPLEX_CHILDREN[cell.name].split(",")]
    ends = np.array([[list(map(int, pair)) for pair in child] for child in children])
    if cell.name == "tetrahedron":
        ends, patterns = TURNS[:, ends], best_turns(domain.nodes[domain.cell_nodes[:, :4]])
    else:
        ends = ends[None]
    return _resample(domain, vertices[ends].mean(axis=-2), patterns, cell.order, 2)


def with_order(domain: Domain, order: int) -> Domain:
    itself = domain.cell.straight.nodes[None, None]
    return _resample(domain, itself, np.zeros(len(domain.cell_ids), dtype=int), order, 1).domain


def _resample(
    domain: Domain, children: Floats, patterns: Indices, order: int, cuts: int
) -> _Resampled:
    """Replace each cell by children, whose nodes are the unknowns of a Lagrange space on it.

    `children` is [pattern, child, vertex, axis] in the reference cell; each cell has its pattern.
    """
    comm, name = domain.comm, domain.cell.name
    cell, lattice = ReferenceCell(name, order), ReferenceCell(name, cuts * order)
    dofmap = dolfinx.fem.functionspace(domain.mesh, basix.ufl.wrap_element(lattice.element)).dofmap
    numbering = dofmap.index_map
    nodes = np.empty((numbering.size_local + numbering.num_ghosts, domain.dimension))
    nodes[dofmap.list] = domain.cell.positions(domain.nodes[domain.cell_nodes], lattice.nodes)
    straight, count = cell.straight, children.shape[1]
    places = np.array([lattice.node_numbers(straight.positions(x, cell.nodes)) for x in children])
    child_nodes = np.take_along_axis(dofmap.list[:, None], places[patterns], axis=2)
    cells = numbering.local_to_global(child_nodes.ravel())
    plain = PlainMesh(cell, nodes[: numbering.size_local], cells.reshape(-1, len(cell.nodes)), [])
    mesh = placed(comm, plain, np.full(len(plain.cells), comm.rank))
    first = comm.exscan(len(plain.cells)) or 0
    parent, child = np.divmod(np.array(mesh.topology.original_cell_index, int) - first, count)
    result = Domain(comm, mesh, cell, domain.cell_ids[parent] * count + child, [])

    sides = np.array([_sides_of_parent(name, x) for x in children])[patterns[parent], child]
    parent_facets = np.where(sides >= 0, domain.cell_facets[parent[:, None], sides], -1)
    for group in domain.groups:
        if group.dimension == domain.dimension:
            members = np.flatnonzero(np.isin(parent, group.members))
        else:
            members = np.unique(result.cell_facets[np.isin(parent_facets, group.members)])
        result.groups.append(replace(group, members=members.astype(np.int32)))
    return _Resampled(result, parent, children[patterns[parent], child])


def _sides_of_parent(name: str, children: Floats) -> Indices:
    """For each facet of each child, the parent's facet that it lies in, or -1."""
    cell_type = basix.CellType[name]
    facets, vertices = basix.topology(cell_type)[-2], basix.geometry(cell_type)
    normals = basix.cell.facet_normals(cell_type)
    sides = np.full((len(children), len(facets)), -1)
    for child, facet, side in itertools.product(*map(range, (*sides.shape, len(facets)))):
        offsets = children[child][facets[facet]] - vertices[facets[side][0]]
        if np.allclose(offsets @ normals[side], 0):
            sides[child, facet] = side
    return sides
