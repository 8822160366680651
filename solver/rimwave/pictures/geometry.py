"""Curved cells as small flat pieces that Matplotlib can draw."""

import itertools
from dataclasses import dataclass

import basix
import numpy as np
from scipy.spatial import Delaunay

from rimwave.mesh.plain import PlainMesh
from rimwave.mesh.reference import ReferenceCell, normals
from rimwave.support.arrays import Floats, Indices


@dataclass(frozen=True)
class Patch:
    """Cells or facets, each cut along a lattice into segments, triangles or tetrahedra."""

    cell: ReferenceCell
    members: Indices  # the mesh's nodes, as [cell, node]
    lattice: Floats
    simplices: Indices  # of one cell, into its lattice

    def at_lattice(self, nodal: Floats) -> Floats:
        """[cell, lattice point] and any further axis of `nodal`."""
        shapes = self.cell.shape_functions(self.lattice)
        return np.einsum("pn,cn...->cp...", shapes, nodal[self.members], optimize=True)

    def at_corners(self, nodal: Floats) -> Floats:
        """[simplex, corner] and any further axis of `nodal`."""
        corners = self.at_lattice(nodal)[:, self.simplices]
        return corners.reshape(-1, *corners.shape[2:])


def patch(cell: ReferenceCell, members: Indices, pieces: int) -> Patch:
    """With at least about so many pieces in all, and never coarser than the cells' own nodes."""
    cuts = round((pieces / max(len(members), 1)) ** (1 / cell.dimension))
    kind, cuts = basix.CellType[cell.name], min(max(cuts, cell.order), 12)
    lattice = basix.create_lattice(kind, cuts, basix.LatticeType.equispaced, True)
    if cell.dimension == 1:
        order = np.argsort(lattice[:, 0])
        return Patch(
            cell, members, lattice[order], np.array(list(itertools.pairwise(range(cuts + 1))))
        )
    simplices = Delaunay(lattice, qhull_options="QJ").simplices
    volumes = np.linalg.det(lattice[simplices[:, 1:]] - lattice[simplices[:, :1]])
    return Patch(cell, members, lattice, simplices[np.abs(volumes) > 1e-9])


def outer_surface(mesh: PlainMesh, pieces: int) -> tuple[Patch, Floats]:
    """The exterior facets, and their outward unit normals at the lattice points."""
    cell, facet = mesh.cell, mesh.cell.facet
    sides = np.array(basix.topology(basix.CellType[cell.name])[-2])
    on_sides = facet.straight.positions(cell.nodes[sides], facet.nodes)
    facets = mesh.cells[:, cell.node_numbers(on_sides)].reshape(-1, len(facet.nodes))
    vertices = np.sort(facets[:, : facet.vertex_count], axis=1)
    _, first, count = np.unique(vertices, axis=0, return_index=True, return_counts=True)
    exterior = first[count == 1]
    surface = patch(facet, facets[exterior], pieces)

    nodes = mesh.nodes[surface.members]
    normal = normals(facet.tangents(nodes, surface.lattice))
    away = nodes.mean(axis=1) - mesh.nodes[mesh.cells[exterior // len(sides)]].mean(axis=1)
    normal *= np.sign((normal.mean(axis=1) * away).sum(axis=-1))[:, None, None]
    return surface, normal / np.linalg.norm(normal, axis=-1, keepdims=True)


def cells_across(mesh: PlainMesh, level: float) -> Patch:
    heights = mesh.nodes[mesh.cells, 2]
    crossing = (heights.min(axis=1) <= level) & (heights.max(axis=1) >= level)
    return patch(mesh.cell, mesh.cells[crossing], 100_000)


def cut(corners: Floats, level: float) -> Floats:
    """The triangles in which tetrahedra meet z = level. The last axis is x, y, z and any data."""
    corners = np.take_along_axis(corners, np.argsort(corners[..., 2:3], axis=1), axis=1)
    below = (corners[..., 2] < level).sum(axis=1)
    triangles = []
    # By the number of corners below the plane: the edges that each triangle's corners lie on.
    for count, edges in (1, "01 02 03"), (2, "02 03 13"), (2, "02 13 12"), (3, "03 13 23"):
        ends = np.array([list(map(int, edge)) for edge in edges.split()])
        low, high = corners[below == count][:, ends[:, 0]], corners[below == count][:, ends[:, 1]]
        share = (level - low[..., 2:3]) / (high[..., 2:3] - low[..., 2:3])
        triangles.append(low + share * (high - low))
    return np.concatenate(triangles)
