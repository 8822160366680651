"""The sizes and shapes of cells."""

from collections.abc import Iterator
from dataclasses import dataclass

import basix
import dolfinx
import numpy as np

from rimwave.mesh.domain import Domain
from rimwave.mesh.reference import determinants, normals
from rimwave.support.arrays import Floats, Indices
from rimwave.support.errors import InputError, point_text
from rimwave.support.parallel import together


@dataclass(frozen=True)
class Quality:
    shortest_edge: float
    mean_edge: float
    longest_edge: float
    worst_aspect: float  # a cell's longest edge over its shortest
    worst_jacobian: float  # a cell's least Jacobian determinant over its greatest


def _in_batches(domain: Domain, cell_nodes: Indices) -> Iterator[Floats]:
    """Node coordinates, a few cells at a time and relative to each cell, to keep the digits."""
    batch = 50_000 // cell_nodes.shape[1]
    for start in range(0, len(cell_nodes), batch):
        coordinates = domain.nodes[cell_nodes[start : start + batch]]
        yield coordinates - coordinates[:, :1]


def _jacobian_ratios(domain: Domain) -> Floats:
    """1 for a straight simplex of either orientation; not positive for a folded or flat cell."""
    cell = domain.cell
    count = min(2 * cell.order - 1 + (cell.order == 2), max(cell.order + 2, 7))
    samples = basix.create_lattice(
        basix.CellType[cell.name], count, basix.LatticeType.equispaced, True
    )
    ratios = [np.empty(0)]
    for nodes in _in_batches(domain, domain.cell_nodes):
        volumes = determinants(cell.tangents(nodes, samples))
        volumes *= np.sign(volumes.sum(axis=1, keepdims=True))
        negligible = 1e-13 * np.abs(nodes).max(axis=(1, 2)) ** cell.dimension + 1e-300
        ratios.append((volumes.min(axis=1) - negligible) / (volumes.max(axis=1) + negligible))
    return np.concatenate(ratios)


def refuse_folded_cells(domain: Domain) -> None:
    folded = np.flatnonzero(_jacobian_ratios(domain) < -1e-9)
    count = domain.comm.allreduce(len(folded))
    with together(domain.comm):
        if len(folded):
            centre = domain.nodes[domain.cell_nodes[folded[0], : domain.cell.vertex_count]].mean(0)
            raise InputError(
                f"{count} of its cells are folded over themselves or flat, one of them near "
                f"{point_text(centre)}. Use smaller cells there, or Gmsh's "
                "Mesh.HighOrderOptimize."
            )


def quality(domain: Domain) -> Quality:
    ends = domain.nodes[domain.cell_nodes[:, domain.cell.edges]]
    edges = np.linalg.norm(ends[:, :, 0] - ends[:, :, 1], axis=-1)
    comm = domain.comm
    return Quality(
        min(comm.allgather(edges.min(initial=np.inf))),
        comm.allreduce(edges.sum()) / comm.allreduce(edges.size),
        max(comm.allgather(edges.max(initial=0))),
        max(comm.allgather((edges.max(axis=1) / edges.min(axis=1)).max(initial=1))),
        min(comm.allgather(_jacobian_ratios(domain).min(initial=1))),
    )


def heights(domain: Domain) -> Floats:
    """Roughly each cell's least: the least singular value of its map from the reference cell."""
    cell = domain.cell
    found: list[Floats] = [np.empty(0)]
    for nodes in _in_batches(domain, domain.cell_nodes):
        tangents = cell.tangents(nodes, cell.nodes.mean(axis=0, keepdims=True))[:, 0]
        found.append(np.linalg.svd(tangents, compute_uv=False)[:, -1])
    return np.concatenate(found)


def measure(domain: Domain, dimension: int, entities: Indices) -> float:
    """The total length, area or volume of some cells or facets."""
    is_facets = dimension < domain.dimension
    cell = domain.cell.facet if is_facets else domain.cell
    owned = domain.owned(dimension, entities)
    if dimension == 0:
        return float(domain.comm.allreduce(len(owned)))
    domain.mesh.topology.create_entity_permutations()
    domain.mesh.topology.create_connectivity(dimension, domain.dimension)
    members = dolfinx.mesh.entities_to_geometry(domain.mesh, dimension, owned, permute=is_facets)
    points, weights = cell.quadrature(3 * cell.order)
    result = 0.0
    for nodes in _in_batches(domain, members):
        tangents = cell.tangents(nodes, points)
        sizes = np.linalg.norm(normals(tangents), axis=-1) if is_facets else determinants(tangents)
        result += float((np.abs(sizes) @ weights).sum())
    return domain.comm.allreduce(result)
