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
    """With about so many pieces in all, or up to 20 times more to show all of the cells' nodes."""
    cuts, most = (
        round((x * pieces / max(len(members), 1)) ** (1 / cell.dimension)) for x in (1, 20)
    )
    kind, cuts = basix.CellType[cell.name], min(max(cuts, min(cell.order, most), 1), 12)
    lattice = basix.create_lattice(kind, cuts, basix.LatticeType.equispaced, True)
    if cell.dimension == 1:
        order = np.argsort(lattice[:, 0])
        return Patch(
            cell, members, lattice[order], np.array(list(itertools.pairwise(range(cuts + 1))))
        )
    simplices = Delaunay(lattice, qhull_options="QJ").simplices
    volumes = np.linalg.det(lattice[simplices[:, 1:]] - lattice[simplices[:, :1]])
    return Patch(cell, members, lattice, simplices[np.abs(volumes) > 1e-9])


def outer_surface(
    mesh: PlainMesh, cells: Indices, sides: Indices, pieces: int
) -> tuple[Patch, Floats]:
    """Some sides of cells, and their outward unit normals at the lattice points."""
    surface = patch(
        mesh.cell.facet, mesh.cells[cells[:, None], mesh.cell.side_nodes[sides]], pieces
    )
    normal = unit_normals(mesh, surface)
    away = mesh.nodes[surface.members].mean(axis=1) - mesh.nodes[mesh.cells[cells]].mean(axis=1)
    return surface, normal * np.sign((normal.mean(axis=1) * away).sum(axis=-1))[:, None, None]


def unit_normals(mesh: PlainMesh, surface: Patch) -> Floats:
    normal = normals(surface.cell.tangents(mesh.nodes[surface.members], surface.lattice))
    return normal / np.linalg.norm(normal, axis=-1, keepdims=True)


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


def rasterised(triangles: Floats, specks: tuple[Floats, Floats], x: Floats, y: Floats) -> Floats:
    """The last coordinate of some triangles and points on an even grid, as [y, x]; NaN off them."""
    result = np.full((len(y), len(x)), np.nan)
    origin, spacing = np.array([x[0], y[0]]), np.array([x[1] - x[0], y[1] - y[0]])
    last, corners = np.array([len(x), len(y)]) - 1, (triangles[..., :2] - origin) / spacing
    column, row = np.rint((specks[0] - origin) / spacing).clip(0, last).astype(int).T
    result[row, column] = specks[1]
    low = np.ceil(corners.min(axis=1) - 1e-6).clip(0).astype(int)
    spans = (np.floor(corners.max(axis=1) + 1e-6).clip(None, last).astype(int) - low + 1).clip(0)
    counts = spans.prod(axis=1)
    owner = np.repeat(np.arange(len(counts)), counts)
    within = np.arange(len(owner)) - np.repeat(np.cumsum(counts) - counts, counts)
    pixels = low[owner] + np.transpose(np.divmod(within, spans[owner, 1]))
    a, b = (np.roll(corners[owner] - pixels[:, None], -k, axis=1) for k in (1, 2))
    areas = a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]
    with np.errstate(all="ignore"):
        shares = areas / areas.sum(axis=1, keepdims=True)
    is_inside = (shares >= -1e-6).all(axis=1)
    column, row = pixels[is_inside].T
    result[row, column] = (shares[is_inside] * triangles[owner[is_inside], :, -1]).sum(axis=1)
    return result
