"""A closed surface of triangles in named groups, mended as exporters' files need it."""

from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path

import gmsh
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from rimwave.support.arrays import Floats, Indices
from rimwave.support.errors import InputError

TRIANGLE = 2  # Gmsh's number for it
_ROUNDING = 1e-6  # of the extent; STL keeps seven digits


@dataclass(frozen=True)
class Surface:
    points: Floats
    triangles: Indices
    kinds: Indices  # triangles of one kind are in the same groups
    names: dict[int, str]  # of the groups, by number
    groups_of: dict[int, list[int]]  # by kind

    @property
    def rounding(self) -> float:
        return _ROUNDING * float(np.ptp(self.points, axis=0).max())

    @property
    def edges(self) -> Indices:
        """Three for each triangle, in its own sense."""
        return self.triangles[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2)

    def sharers(self) -> Indices:
        """For each edge, how many triangles have it."""
        ends = np.sort(self.edges, axis=1)
        _, which, counts = np.unique(ends, axis=0, return_inverse=True, return_counts=True)
        return counts[which.ravel()]


def mended(surface: Surface) -> Surface:
    """With no repeated or idle vertex, no triangle of no area, and no T-junction."""
    used, triangles = np.unique(surface.triangles, return_inverse=True)
    surface = replace(surface, points=surface.points[used], triangles=triangles.reshape(-1, 3))
    return _without_t_junctions(_without_needles(_welded(surface)))


def _welded(surface: Surface) -> Surface:
    pairs = KDTree(surface.points).query_pairs(surface.rounding / 10, output_type="ndarray")
    labels = components(len(surface.points), pairs)
    firsts = np.unique(labels, return_index=True)[1]
    return replace(surface, points=surface.points[firsts], triangles=labels[surface.triangles])


def _without_needles(surface: Surface) -> Surface:
    """One that closed a seam leaves a T-junction."""
    sides = np.diff(surface.points[surface.triangles[:, [0, 1, 2, 0]]], axis=1)
    twice_area = np.linalg.norm(np.cross(sides[:, 0], sides[:, 1]), axis=1)
    kept = twice_area > surface.rounding * np.linalg.norm(sides, axis=2).max(axis=1)
    if not kept.any():
        raise InputError("it has no triangles with an area. Export it again.")
    return replace(surface, triangles=surface.triangles[kept], kinds=surface.kinds[kept])


def _without_t_junctions(surface: Surface) -> Surface:
    """Each pass cuts a triangle at the points that lie on one of its open edges."""
    while cuts := _points_on_open_edges(surface):
        triangles, kinds = [], []
        for index, chain in cuts.items():
            (apex,) = set(surface.triangles[index].tolist()) - {chain[0], chain[-1]}
            triangles += [(*pair, apex) for pair in pairwise(chain)]
            kinds += [surface.kinds[index]] * (len(chain) - 1)
        surface = replace(
            surface,
            triangles=np.vstack([np.delete(surface.triangles, list(cuts), axis=0), triangles]),
            kinds=np.r_[np.delete(surface.kinds, list(cuts)), kinds],
        )
    return surface


def _points_on_open_edges(surface: Surface) -> dict[int, list[int]]:
    """By triangle, the points along one such edge, from end to end."""
    edges, found, rounding = surface.edges, {}, surface.rounding
    is_open = surface.sharers() == 1
    loose = np.unique(edges[is_open])
    tree = KDTree(surface.points[loose])
    for index in np.flatnonzero(is_open).tolist():
        start, end = surface.points[edges[index]]
        length = np.linalg.norm(end - start)
        near = loose[tree.query_ball_point((start + end) / 2, length / 2)]
        near = np.setdiff1d(near, surface.triangles[index // 3])
        offsets, direction = surface.points[near] - start, (end - start) / length
        is_on = np.linalg.norm(np.cross(offsets, direction), axis=1) <= rounding
        if is_on.any():
            between = near[is_on][np.argsort(offsets[is_on] @ direction)]
            found[index // 3] = np.insert(edges[index], 1, between).tolist()
    return found


def components(count: int, links: Indices) -> Indices:
    """A label for each of some points, the same for those that are linked."""
    graph = sparse.coo_array((np.ones(len(links)), tuple(links.T)), (count, count))
    return np.asarray(connected_components(graph, directed=False)[1])


def encloses(triangles: Floats, point: Floats) -> bool:
    """Whether a ray from the point, in a direction that favours no edge, crosses an odd number."""
    ray = np.array([0.5377, 0.3188, 0.7805])
    a, b, c = np.moveaxis(triangles - point, 1, 0)
    sides = np.sign([np.cross(p, q) @ ray for p, q in ((a, b), (b, c), (c, a))])
    ahead = np.sign((np.cross(a, b) * c).sum(axis=1))
    return bool((sides == ahead).all(axis=0).sum() % 2)


def read_stl(path: Path) -> Surface:
    """Each `solid` of the file is a group. It leaves Gmsh's model empty."""
    gmsh.merge(str(path))
    numbers = [number for _, number in gmsh.model.getEntities(2)]
    parts = [gmsh.model.mesh.getElementsByType(TRIANGLE, n)[1].reshape(-1, 3) for n in numbers]
    if not sum(map(len, parts)):
        raise InputError("it has no triangles. Export it again.")
    tags, coordinates, _ = gmsh.model.mesh.getNodes(returnParametricCoord=False)
    by_tag = np.argsort(tags)
    surface = Surface(
        coordinates.reshape(-1, 3)[by_tag],
        np.searchsorted(tags[by_tag], np.vstack(parts)),
        np.repeat(numbers, list(map(len, parts))),
        {number: gmsh.model.getEntityName(2, number).strip() for number in numbers},
        {number: [number] for number in numbers},
    )
    gmsh.clear()
    return surface
