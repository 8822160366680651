"""Makes the nodes of periodic faces copies of one another."""

import numpy as np
from scipy import sparse

from rimwave.algebra.halo import Halo
from rimwave.fem.space import Space
from rimwave.support.arrays import Floats, Indices
from rimwave.support.errors import InputError, point_text
from rimwave.system.sheets import matching

type Pair = tuple[str, list[str | int]]  # a key of the case, and its two groups


def joined_halo(space: Space, pairs: list[Pair]) -> Halo:
    """The nodes' halo, in which all but one of the nodes that a seam joins are ghosts as well."""
    if not pairs:
        return space.halo
    from scipy.sparse.csgraph import connected_components

    comm, size = space.comm, space.whole.size
    firsts = np.cumsum([0, *comm.allgather(space.owned)])
    numbers = firsts[comm.rank] + np.arange(size)
    space.halo.update(numbers)
    links = np.hstack([_links(space, numbers, *pair) for pair in pairs])
    joined, ends = np.unique(links, return_inverse=True)
    graph = sparse.coo_array((np.ones(links.shape[1]), ends.reshape(2, -1)), (len(joined),) * 2)
    family = connected_components(graph, directed=False)[1]
    originals = joined[np.unique(family, return_index=True)[1]][family]

    on_seam = np.isin(numbers, joined)
    numbers[on_seam] = originals[np.searchsorted(joined, numbers[on_seam])]
    ghosts = np.flatnonzero(
        (numbers != firsts[comm.rank] + np.arange(size)) | (np.arange(size) >= space.owned)
    )
    owners = np.searchsorted(firsts, numbers[ghosts], side="right") - 1
    return Halo(comm, size, ghosts, owners, numbers[ghosts] - firsts[owners])


def _links(space: Space, numbers: Indices, key: str, groups: list[str | int]) -> Indices:
    """The numbers of one face's nodes, over those of their partners."""
    domain, comm, faces = space.domain, space.comm, []
    for group in groups:
        region = space.region(
            domain.dimension - 1, domain.select(domain.dimension - 1, [group], f"{key}.on")
        )
        shares = (
            numbers[region.nodes][region.cell_unknowns],
            region.coordinates[region.cell_unknowns],
        )
        faces.append([np.concatenate(comm.allgather(share)) for share in shares])
    (own, facets), (other, target_facets) = faces
    points, targets = (x.reshape(-1, domain.dimension) for x in (facets, target_facets))
    centres, target_centres = facets.mean(axis=1), target_facets.mean(axis=1)
    shift = (targets.min(0) + targets.max(0) - points.min(0) - points.max(0)) / 2
    tolerance = 1e-7 * max(np.ptp(points, axis=0).max(), np.abs(shift).max())
    if np.abs(shift).max() <= tolerance:
        raise InputError(
            f"{key}.on: the groups {groups} lie in the same place. Name opposite faces."
        )

    def partners(moved: Floats, among: Floats, by: Floats) -> Indices:
        from scipy.spatial import KDTree

        gaps, found = KDTree(among).query(moved + by)
        if gaps.max() > tolerance:
            raise InputError(
                f"{key}: the faces {groups} do not match. Moved by {point_text(by)}, what lies at "
                f"{point_text(moved[gaps.argmax()])} has no partner. Mesh them alike, with Gmsh's "
                "Periodic Curve or Periodic Surface."
            )
        return found

    opposite = partners(centres, target_centres, shift)
    partners(target_centres, centres, -shift)
    partners(points, targets, shift)
    # Facet by facet, as a sheet leaves two nodes in one place.
    places = matching(facets + shift, target_facets[opposite])
    return np.array([own.ravel(), other[opposite[:, None], places].ravel()])
