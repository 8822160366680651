"""Refines a mesh from a file, or changes its order, on the geometry that its cells describe."""

import itertools
from dataclasses import replace
from typing import Any

import basix
import basix.ufl
import dolfinx
import numpy as np

from rimwave.mesh.domain import Domain, create_mesh
from rimwave.mesh.plain import PlainMesh
from rimwave.mesh.reference import TURNS, ReferenceCell, best_turns
from rimwave.support.arrays import Floats, Indices

# A child's vertex "ij" lies midway between its parent's vertices i and j.
_SIMPLEX_CHILDREN = {
    "triangle": "00 01 02, 01 11 12, 02 12 22, 12 02 01",
    "tetrahedron": "00 01 02 03, 01 11 12 13, 02 12 22 23, 03 13 23 33, "
    "01 02 03 13, 01 02 12 13, 02 03 13 23, 02 12 13 23",
}


def refined(domain: Domain) -> Domain:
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
    return _resample(domain, itself, np.zeros(len(domain.cell_ids), dtype=int), order, 1)


def _resample(domain: Domain, children: Floats, patterns: Indices, order: int, cuts: int) -> Domain:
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

    def stay_here(*_: Any) -> Any:
        ranks = np.full((len(plain.cells), 1), comm.rank, dtype=np.int32)
        return dolfinx.graph.adjacencylist(ranks)._cpp_object

    mesh = create_mesh(comm, plain, stay_here)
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
    return result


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
