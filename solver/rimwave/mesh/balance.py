"""Moves cells between ranks until each rank has the same work, and not just as many cells."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np

from rimwave.case.model import Case
from rimwave.mesh.domain import Domain, origins_of, placed
from rimwave.mesh.plain import PlainMesh
from rimwave.mesh.reference import determinants
from rimwave.support.arrays import Floats, Indices, Mask
from rimwave.support.parallel import Comm, fetched, total

_UNEVEN = 1.05  # the largest share over the mean
_FEWEST_CELLS = 20  # for each rank; with fewer, no cut is that even
_THIN, _THIN_COST = 0.6, 4.0  # a height, over the usual one, and the cost of such a cell


def cell_costs(case: Case, comm: Comm, corners: Floats, heights: Floats) -> Floats:
    """Of a step, over that in a plain cell. `scripts/benchmark` measures the layer's."""
    costs, dimension = np.ones(len(corners)), corners.shape[-1]
    if case.mesh.lumped and case.time.scheme.startswith("leapfrog"):
        logarithms, count = total(comm, [np.log(heights + 1e-300).sum(), len(heights)])
        costs[heights < _THIN * np.exp(logarithms / count)] = _THIN_COST
    if case.pml:
        in_layer = case.pml.holds(corners.mean(axis=1))
        costs[in_layer] = 3 * dimension + 1 if case.mesh.lumped else dimension + 2
    return costs


def balanced(domain: Domain, case: Case) -> Domain:
    """Scotch's partition stays if it is even. DOLFINx cannot give it weights."""
    comm = domain.comm
    if comm.size == 1 or comm.allreduce(len(domain.cell_ids)) < _FEWEST_CELLS * comm.size:
        return domain
    centres, costs = _centres_and_costs(domain, case)
    shares = comm.allgather(costs.sum())
    if max(shares) <= _UNEVEN * np.mean(shares):
        return domain
    return moved(domain, _bisected(comm, centres, costs))


def gathered_on_one_rank(domain: Domain, case: Case, chosen: Mask) -> Domain:
    """Some cells, with the others balanced round them."""
    if domain.comm.size == 1:
        return domain
    centres, costs = _centres_and_costs(domain, case)
    centres[chosen] = total(domain.comm, centres[chosen].sum(axis=0)) / domain.comm.allreduce(
        int(chosen.sum())
    )
    ranks = _bisected(domain.comm, centres, costs)
    ranks[chosen] = max(domain.comm.allgather(ranks[chosen].max(initial=0)))
    return moved(domain, ranks)


def _centres_and_costs(domain: Domain, case: Case) -> tuple[Floats, Floats]:
    cell = domain.cell.straight
    corners = domain.nodes[domain.cell_nodes[:, : cell.vertex_count]]
    tangents = cell.tangents(corners, cell.nodes.mean(axis=0, keepdims=True))[:, 0]
    longest = np.linalg.norm(tangents, axis=-1).max(axis=1)
    heights = np.abs(determinants(tangents)) / longest ** (cell.dimension - 1)
    return corners.mean(axis=1), cell_costs(case, domain.comm, corners, heights)


def _bisected(comm: Comm, centres: Floats, costs: Floats) -> Indices:
    """A rank for each cell, by cutting each part across its longest side until all have one."""
    parts, spans = (
        np.zeros(len(costs), int),
        np.zeros(comm.size, int),
    )  # a part's first rank names it
    spans[0], dimension = comm.size, centres.shape[1]
    # A slight tilt lets a cut pass through a layer of cells whose centres are level.
    tilts = np.array([np.roll([1, 1.1e-3, 1.3e-6][:dimension], axis) for axis in range(dimension)])

    def extremes(values: Floats) -> tuple[Floats, Floats]:
        found = np.full((2, comm.size, *values.shape[1:]), -1e300)
        np.maximum.at(found[0], parts, -values)
        np.maximum.at(found[1], parts, values)
        comm.Allreduce(MPI.IN_PLACE, found, MPI.MAX)
        return -found[0], found[1]

    while spans.max() > 1:
        low, high = extremes(centres)
        levels = (centres * tilts[(high - low).argmax(axis=1)][parts]).sum(axis=1)
        (low, high), lower = extremes(levels), (spans + 1) // 2
        wanted = total(comm, np.bincount(parts, costs, comm.size)) * lower / np.maximum(spans, 1)
        for _ in range(36):
            cuts = (low + high) / 2
            below = total(comm, np.bincount(parts, costs * (levels <= cuts[parts]), comm.size))
            low, high = np.where(below < wanted, (cuts, high), (low, cuts))
        parts += lower[parts] * ((levels > high[parts]) & (spans[parts] > 1))
        for first in np.flatnonzero(spans > 1):
            spans[first], spans[first + lower[first]] = lower[first], spans[first] - lower[first]
    return parts


def moved(domain: Domain, ranks: Indices, plain: PlainMesh | None = None) -> Domain:
    """Each cell to the rank that is given for it. `plain` has the same cells on other nodes."""
    comm = domain.comm
    mesh = placed(comm, plain or domain.plain(), ranks)
    origins = origins_of(mesh)
    result = replace(domain, mesh=mesh, cell_ids=fetched(comm, domain.cell_ids, origins), groups=[])
    for group in domain.groups:
        if group.dimension == domain.dimension:
            marked = np.isin(np.arange(len(ranks)), group.members)
            members = np.flatnonzero(fetched(comm, marked, origins))
        else:
            marked = np.isin(domain.cell_facets, group.members)
            members = np.unique(result.cell_facets[fetched(comm, marked, origins)])
        result.groups.append(replace(group, members=members.astype(np.int32)))
    return result
