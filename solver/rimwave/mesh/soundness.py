"""Finds cells that lie over each other, and parts that meet without being joined."""

import itertools

import basix
import numpy as np
from scipy.spatial import KDTree

from rimwave.mesh.plain import PlainMesh
from rimwave.mesh.reference import determinants, normals
from rimwave.support.arrays import Floats, Indices, Mask
from rimwave.support.errors import InputError, point_text

_NUDGE = 0.01  # of the way from a facet to the middle of its cell


def check_joins(mesh: PlainMesh, has_slits: bool) -> str | None:
    """Of cells that are each sound by themselves. Returns a warning, if one is due."""
    rings = _outward_rings(mesh)
    facets = mesh.cells[:, rings].reshape(-1, rings.shape[1])
    middle = mesh.cell.nodes.mean(axis=0, keepdims=True)
    handedness = np.sign(determinants(mesh.cell.tangents(mesh.nodes[mesh.cells], middle)))
    sides = _turning(facets) * np.repeat(handedness, len(rings))

    in_order = np.sort(facets, axis=1)
    order = np.lexsort(in_order.T)
    starts = np.flatnonzero(np.r_[True, np.diff(in_order[order], axis=0).any(axis=1)])
    counts = np.diff(np.r_[starts, len(order)])
    tangled = (counts > 2) | ((counts == 2) & (np.add.reduceat(sides[order], starts) != 0))
    if tangled.any():
        where = point_text(mesh.nodes[facets[order[starts[tangled][0]]]].mean(axis=0))
        raise InputError(
            f"it is tangled: at {tangled.sum()} facets, one of them near {where}, cells lie on the "
            "same side and overlap. Look for a node that was moved too far, or mesh it again."
        )
    exterior = order[starts[counts == 1]]
    return _contact(mesh, facets[exterior], exterior // len(rings), has_slits)


def _outward_rings(mesh: PlainMesh) -> Indices:
    """Each facet's vertices, in the cyclic order whose normal points out of the reference cell."""
    rings = np.array(basix.topology(basix.CellType[mesh.cell.name])[-2])
    rings = rings[:, [0, 1, 3, 2]] if rings.shape[1] == 4 else rings
    corners = mesh.cell.straight.nodes[rings]
    outward = corners.mean(axis=1) - mesh.cell.nodes.mean(axis=0)
    normal = normals(corners[:, 1:3] - corners[:, :1])
    return np.where((normal * outward).sum(axis=1, keepdims=True) > 0, rings, rings[:, ::-1])


def _turning(facets: Indices) -> Floats:
    """1 or -1, by the way round in which each row lists its vertices."""
    rows, lowest = np.arange(len(facets)), facets.argmin(axis=1)
    if facets.shape[1] == 2:
        return 1.0 - 2 * lowest
    return np.sign(facets[rows, (lowest + 1) % facets.shape[1]] - facets[rows, lowest - 1]) * 1.0


def _contact(mesh: PlainMesh, facets: Indices, cells: Indices, has_slits: bool) -> str | None:
    corners = mesh.nodes[mesh.cells[:, : mesh.cell.vertex_count]]
    centres = mesh.nodes[facets].mean(axis=1)
    inward = _NUDGE * (corners[cells].mean(axis=1) - centres)
    covered = _in_other_cell(
        corners, np.r_[centres + inward, centres - inward], np.r_[cells, cells]
    )
    overlapping, touching = covered.reshape(2, -1)
    if overlapping.any():
        return (
            f"Parts of the mesh overlap without being joined, as near "
            f"{point_text(centres[overlapping][0])}. They are separate bodies, and the common "
            "region counts twice. Join them with Gmsh's BooleanUnion or BooleanFragments."
        )
    if touching.any() and not has_slits:
        return (
            f"Parts of the mesh touch without being joined, at {touching.sum()} facets such as the "
            f"one near {point_text(centres[touching][0])}. These are walls, and no wave passes. "
            "Unless a slit is meant, join them with Gmsh's BooleanFragments or Coherence."
        )
    return None


def _in_other_cell(corners: Floats, points: Floats, own: Indices) -> Mask:
    """The cells count as straight, which keeps them a tiling."""
    middles, tree = corners.mean(axis=1), KDTree(points)
    radii = np.linalg.norm(corners - middles[:, None], axis=-1).max(axis=1)
    near = np.flatnonzero(tree.query_ball_point(middles, radii, return_length=True))
    covered = np.zeros(len(points), dtype=bool)
    for batch in np.array_split(near, 1 + len(near) // 5000):
        found = tree.query_ball_point(middles[batch], radii[batch])
        cells = np.repeat(batch, [len(x) for x in found])
        which = np.concatenate([[], *found]).astype(int)
        cells, which = cells[own[which] != cells], which[own[which] != cells]
        for simplex in _simplices(*corners.shape[1:]):
            spokes = corners[cells][:, simplex] - points[which, None]
            volumes = [
                (-1) ** k * determinants(np.delete(spokes, k, 1)) for k in range(len(simplex))
            ]
            whole = np.sum(volumes, axis=0)
            covered[which[(volumes * np.sign(whole) > -1e-9 * abs(whole)).all(axis=0)]] = True
    return covered


def _simplices(vertices: int, dimension: int) -> list[list[int]]:
    if vertices == dimension + 1:
        return [list(range(vertices))]
    steps = itertools.permutations(2**axis for axis in range(dimension))
    return [[0, *itertools.accumulate(path)] for path in steps]
