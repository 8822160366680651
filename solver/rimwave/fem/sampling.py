"""Finds points in curved cells, and gives the weights that evaluate a function there."""

from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from scipy import sparse

from rimwave.fem.space import Region
from rimwave.mesh.reference import ReferenceCell
from rimwave.support.arrays import Floats, Indices, Mask
from rimwave.support.errors import InputError
from rimwave.support.parallel import Route

_BATCH = 20_000
_POINTS_AT_ONCE = 100_000


class Samples(NamedTuple):
    weights: Any  # [point, the region's unknown]; a point has weights on one rank only
    found: Mask


class Locator:
    """Finds points among this rank's cells. Those within `reach` cell diameters snap to them."""

    def __init__(self, region: Region, reach: float | None = None) -> None:
        if reach is None:
            # Enough for the gap between a coarse mesh and the curve that it stands for.
            reach = 0.1 if region.cell.order == 1 else 0.02
        self._region, self._reach, self._nodes = region, reach, region.cell_coordinates()
        self._centres = self._nodes.mean(axis=1)
        self._radii = np.linalg.norm(self._nodes - self._centres[:, None], axis=-1).max(axis=1)
        if not region.cell.dimension:  # the end of an interval is found within rounding
            self._radii += 1e-7 * (np.abs(self._centres[:, 0]) + 1e-30)
        self._ranges = (1.1 + 2 * reach) * self._radii

    @property
    def box(self) -> Floats:
        """The lowest and the highest corner of where it can find anything."""
        low, high = (self._centres + sign * self._ranges[:, None] for sign in (-1, 1))
        return np.array([low.min(axis=0, initial=np.inf), high.max(axis=0, initial=-np.inf)])

    def __call__(self, points: Floats) -> tuple[Any, Floats]:
        """The weights as [point, unknown], and each point's distance: infinite if too far."""
        region, radii = self._region, self._radii
        cells, which = _candidates(points, self._centres, self._ranges)
        reference, gaps = np.empty((len(cells), region.cell.dimension)), np.empty(len(cells))
        for start in range(0, len(cells), _BATCH):
            batch = slice(start, start + _BATCH)
            centre, radius = self._centres[cells[batch]], radii[cells[batch], None]
            nodes = (self._nodes[cells[batch]] - centre[:, None]) / radius[:, None]
            targets = (points[which[batch]] - centre) / radius
            reference[batch], gaps[batch] = _nearest(region.cell, nodes, targets)
        gaps = np.where(gaps <= 2 * self._reach, gaps * radii[cells], np.inf)
        by_gap = np.lexsort((gaps, which))
        best = by_gap[np.unique(which[by_gap], return_index=True)[1]]
        distances, columns = np.full(len(points), np.inf), region.cell_unknowns[cells[best]]
        distances[which[best]] = gaps[best]
        entries = np.repeat(which[best], columns.shape[1]), columns.ravel()
        values = region.shape_functions(reference[best]).ravel()
        return sparse.csr_array((values, entries), shape=(len(points), region.size)), distances


def sample(region: Region, points: Floats, reach: float | None = None) -> Samples:
    """All ranks pass all points."""
    weights, distances = Locator(region, reach)(points)
    contest = np.zeros(len(points), dtype=np.dtype([("gap", "f8"), ("rank", "i4")], align=True))
    contest["gap"], contest["rank"] = distances, region.comm.rank
    region.comm.Allreduce(MPI.IN_PLACE, [contest, len(contest), MPI.DOUBLE_INT], MPI.MINLOC)
    found = np.isfinite(contest["gap"])
    is_ours = found & (contest["rank"] == region.comm.rank)
    return Samples(sparse.csr_array(weights.multiply(1.0 * is_ours[:, None])), found)


def values_at(region: Region, nodal: Floats, points: Floats, reach: float) -> Floats:
    """Of some columns of values at the region's nodes. Each rank passes points of its own.

    A point goes only to the ranks that are near it. One that none finds gets 0.
    """
    comm, locate = region.comm, Locator(region, reach)
    boxes, result = comm.allgather(locate.box), np.zeros((len(points), nodal.shape[1]))
    rounds = 1 + max(comm.allgather(len(points))) // _POINTS_AT_ONCE
    for some in np.array_split(np.arange(len(points)), rounds):
        near = [
            some[((low <= points[some]) & (points[some] <= high)).all(axis=1)]
            for low, high in boxes
        ]
        route, asked = (
            Route(comm, np.repeat(np.arange(comm.size), list(map(len, near)))),
            np.concatenate(near),
        )
        weights, distances = locate(route.there(points[asked]))
        values, distances = route.back(weights @ nodal), route.back(distances)
        by_distance = np.lexsort((distances, asked))
        best = by_distance[np.unique(asked[by_distance], return_index=True)[1]]
        result[asked[best]] = values[best] * np.isfinite(distances[best, None])
    return result


def sample_named(region: Region, named: dict[str, list[float]]) -> Samples:
    """Sample at points from a case, refusing by its key one that is outside."""
    samples = sample(region, coordinates_of(named, region.axes))
    for (key, point), found in zip(named.items(), samples.found, strict=True):
        if not found:
            raise InputError(
                f"{key}: the point {point} is outside the mesh. Move it inside or on to the "
                "boundary; 'rimwave mesh' shows the extent."
            )
    return samples


def coordinates_of(named: dict[str, list[float]], dimension: int) -> Floats:
    for key, point in named.items():
        if len(point) < dimension or any(point[dimension:]):
            raise InputError(f"{key}: give {dimension} coordinates, as the mesh has.")
    return np.array([point[:dimension] for point in named.values()]).reshape(-1, dimension)


def _candidates(points: Floats, centres: Floats, radii: Floats) -> tuple[Indices, Indices]:
    """The pairs of a cell and a point within its radius."""
    if len(points) <= 16:  # not worth a tree, nor its import
        within = [np.linalg.norm(centres - point, axis=1) <= radii for point in points]
        which, cells = np.nonzero(np.reshape(within, (len(points), len(centres))))
        return cells, which
    from scipy.spatial import KDTree

    near = KDTree(points).query_ball_point(centres, radii)
    cells = np.repeat(np.arange(len(centres)), [len(found) for found in near])
    return cells, np.concatenate([[], *near]).astype(int)


def _nearest(cell: ReferenceCell, nodes: Floats, targets: Floats) -> tuple[Floats, Floats]:
    """By Gauss-Newton in each cell: the reference point nearest its target, and the gap left."""

    def misses(reference: Floats) -> Floats:
        return targets - np.einsum("cn,cna->ca", cell.shape_functions(reference), nodes)

    reference = np.tile(cell.nodes.mean(axis=0), (len(nodes), 1))
    for _ in range(20 * bool(cell.dimension)):
        tangents = cell.shape_gradients(reference) @ nodes
        metric = tangents @ tangents.swapaxes(1, 2) + 1e-14 * np.eye(cell.dimension)
        step = np.linalg.solve(metric, tangents @ misses(reference)[..., None])[..., 0]
        previous, reference = reference, np.clip(reference + step, -0.2, 1.2)
        if np.abs(reference - previous).max() < 1e-13:
            break
    reference = cell.clamp(reference)
    return reference, np.linalg.norm(misses(reference), axis=1)
