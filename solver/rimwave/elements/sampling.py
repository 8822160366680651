"""Finds points in curved cells, and gives the weights that evaluate a function there."""

from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from scipy import sparse

from rimwave.elements.space import Region
from rimwave.mesh.reference import ReferenceCell
from rimwave.support.arrays import Floats, Indices, Mask
from rimwave.support.errors import InputError

_BATCH = 20_000


class Samples(NamedTuple):
    weights: Any  # [point, the region's unknown]; a point has weights on one rank only
    found: Mask


def sample(region: Region, points: Floats, reach: float | None = None) -> Samples:
    """Points within `reach` cell diameters of the region snap to it. All ranks pass all points."""
    if reach is None:
        # Enough for the gap between a coarse mesh and the curve that it stands for.
        reach = 0.1 if region.cell.order == 1 else 0.02
    coordinates = region.cell_coordinates()
    centres = coordinates.mean(axis=1)
    radii = np.linalg.norm(coordinates - centres[:, None], axis=-1).max(axis=1)
    cells, which = _candidates(points, centres, (1.1 + 2 * reach) * radii)

    reference = np.empty((len(cells), region.cell.dimension))
    gaps = np.empty(len(cells))
    for start in range(0, len(cells), _BATCH):
        batch = slice(start, start + _BATCH)
        centre, radius = centres[cells[batch]], radii[cells[batch], None]
        nodes = (coordinates[cells[batch]] - centre[:, None]) / radius[:, None]
        targets = (points[which[batch]] - centre) / radius
        reference[batch], gaps[batch] = _nearest(region.cell, nodes, targets)
    distances = np.where(gaps <= 2 * reach, gaps * radii[cells], np.inf)

    by_distance = np.lexsort((distances, which))
    best = by_distance[np.unique(which[by_distance], return_index=True)[1]]
    contest = np.zeros(len(points), dtype=np.dtype([("gap", "f8"), ("rank", "i4")], align=True))
    contest["gap"], contest["rank"] = np.inf, region.comm.rank
    contest["gap"][which[best]] = distances[best]
    region.comm.Allreduce(MPI.IN_PLACE, [contest, len(contest), MPI.DOUBLE_INT], MPI.MINLOC)
    found = np.isfinite(contest["gap"])
    best = best[(found & (contest["rank"] == region.comm.rank))[which[best]]]

    columns = region.cell_unknowns[cells[best]]
    entries = np.repeat(which[best], columns.shape[1]), columns.ravel()
    values = region.shape_functions(reference[best]).ravel()
    return Samples(sparse.csr_array((values, entries), shape=(len(points), region.size)), found)


def sample_named(region: Region, named: dict[str, list[float]]) -> Samples:
    """Sample at points from a case, refusing by its key one that is outside."""
    samples = sample(region, coordinates_of(named, region.mesh.geometry.dim))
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
    for _ in range(20):
        tangents = cell.shape_gradients(reference) @ nodes
        metric = tangents @ tangents.swapaxes(1, 2) + 1e-14 * np.eye(cell.dimension)
        step = np.linalg.solve(metric, tangents @ misses(reference)[..., None])[..., 0]
        previous, reference = reference, np.clip(reference + step, -0.2, 1.2)
        if np.abs(reference - previous).max() < 1e-13:
            break
    reference = cell.clamp(reference)
    return reference, np.linalg.norm(misses(reference), axis=1)
