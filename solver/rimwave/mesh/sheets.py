"""Cuts a mesh open along the sheets across which u jumps.

All cells that touch such a sheet first move to one rank. So the cut is serial, and the unknowns
that a sheet couples have one owner, as the explicit schemes need.
"""

from dataclasses import replace
from typing import Any

import basix
import dolfinx
import numpy as np
from scipy import sparse

from rimwave.case.model import Case
from rimwave.case.spelling import entry_paths
from rimwave.mesh.balance import gathered_on_one_rank, moved
from rimwave.mesh.domain import Cut, Domain, origins_of
from rimwave.mesh.plain import PlainMesh
from rimwave.mesh.reference import normals
from rimwave.support.arrays import Floats, Indices, Mask
from rimwave.support.errors import InputError, point_text
from rimwave.support.parallel import fetched, together, warn


def cut_along_sheets(case: Case, domain: Domain) -> Domain:
    """Cells keep their numbers, and a group on a sheet then holds both of its sides."""
    if domain.cuts or not (sheets := _sheets(case, domain)):
        return domain
    facets = np.concatenate([x for _, x in sheets.values()])
    domain = gathered_on_one_rank(domain, case, _touching(domain, facets))
    sheets = _sheets(case, domain)
    sides = {kind: _sides(domain, facets) for kind, (_, facets) in sheets.items()}
    facets = np.concatenate([x for _, x in sheets.values()])
    plain = _opened(domain, facets, _touching(domain, facets))
    result = moved(domain, np.full(len(plain.cells), domain.comm.rank), plain)
    before = fetched(domain.comm, np.arange(len(plain.cells)), origins_of(result.mesh))
    cuts = []
    for kind, (key, _) in sheets.items():
        cells, numbers = sides[kind]
        cells = np.argsort(before)[cells]
        _check_opening(result, key, result.cell_facets[cells, numbers])
        with together(domain.comm):
            if kind.sheet == "coupled":
                cells, numbers = _oriented(result, key, cells, numbers)
        cuts.append(Cut(kind, key, cells, result.cell_facets[cells, numbers]))
    return replace(result, cuts=cuts)


def _sheets(case: Case, domain: Domain) -> dict[Any, tuple[str, Indices]]:
    """For each kind of wall that cuts: the key of its first sheet, and the facets of all."""
    found: dict[Any, tuple[str, Indices]] = {}
    for key, wall in zip(entry_paths("boundary", len(case.boundary)), case.boundary, strict=True):
        if wall.on and wall.sheet in ("apart", "coupled"):
            chosen = domain.select(domain.dimension - 1, wall.on, f"{key}.on", may_be_interior=True)
            facets = np.setdiff1d(chosen, domain.boundary)
            if domain.comm.allreduce(len(facets)):
                key, earlier = found.get(type(wall), (key, facets))
                found[type(wall)] = key, np.union1d(earlier, facets)
    return found


def _touching(domain: Domain, facets: Indices) -> Mask:
    """The cells that have a vertex on some facets."""
    marks = dolfinx.la.vector(domain.mesh.geometry.index_map())
    marks.array[domain.corners_of(facets)] = 1
    marks.scatter_reverse(dolfinx.la.InsertMode.add)
    marks.scatter_forward()
    return marks.array[domain.cell_nodes[:, : domain.cell.vertex_count]].any(axis=1)


def _sides(domain: Domain, facets: Indices) -> tuple[Indices, Indices]:
    """The two cells at each of some interior facets, and the facet's number in each."""
    links = domain.mesh.topology.connectivity(domain.dimension - 1, domain.dimension)
    cells = links.array[links.offsets[facets, None] + np.arange(2)]
    return cells, (domain.cell_facets[cells] == facets[:, None, None]).argmax(axis=2)


def _components(count: int, first: Indices, second: Indices) -> Indices:
    from scipy.sparse.csgraph import connected_components

    graph = sparse.coo_array((np.ones(len(first)), (first, second)), (count, count))
    return connected_components(graph, directed=False)[1]


def _opened(domain: Domain, facets: Indices, is_touching: Mask) -> PlainMesh:
    """A vertex gets a copy for each set of cells round it that hang together beside the facets."""
    comm, cell, numbering = domain.comm, domain.cell, domain.mesh.geometry.index_map()
    cells, count = np.flatnonzero(is_touching), cell.vertex_count
    nodes, corners = domain.cell_nodes[cells], domain.cell_nodes[cells, :count]
    shared, uses = np.unique(domain.cell_facets[cells], return_counts=True)
    a, b = cells.searchsorted(_sides(domain, np.setdiff1d(shared[uses == 2], facets))[0]).T
    pair, i, j = np.nonzero(corners[a, :, None] == corners[b, None, :])
    copies = _components(corners.size, a[pair] * count + i, b[pair] * count + j)
    is_on_sheet = np.isin(corners, domain.corners_of(facets))
    copies = np.where(is_on_sheet, 1 + copies.reshape(corners.shape), 0)

    # Any other node is known by the copies of the vertices of its edge or face.
    supports = cell.straight.shape_functions(cell.nodes) > 1e-9
    names = np.sort(copies[:, None, :] * supports, axis=2)
    rows = np.dstack([nodes[..., None], names]).reshape(nodes.size, 1 + count)
    distinct, which = np.unique(rows, axis=0, return_inverse=True)
    is_new = np.diff(distinct[:, 0], prepend=-1) == 0
    numbers = numbering.local_to_global(distinct[:, 0].astype(np.int32))
    numbers[is_new] = numbering.size_global + np.arange(is_new.sum())

    plain = domain.plain()
    plain.cells[cells] = numbers[which].reshape(nodes.shape)
    added = np.vstack(comm.allgather(domain.nodes[distinct[is_new, 0]]))
    is_last = comm.rank == comm.size - 1
    return replace(plain, nodes=np.vstack([plain.nodes, added]) if is_last else plain.nodes)


def _check_opening(domain: Domain, key: str, pairs: Indices) -> None:
    """A facet stays shut if all its vertices are on the sheet's edge, as may be so in a corner."""
    shut = domain.comm.allreduce(int((pairs[:, 0] == pairs[:, 1]).sum()))
    count, remedy = domain.comm.allreduce(len(pairs)), "Make the cells on it smaller."
    if shut == count:
        raise InputError(f"{key}.on: the sheet is one cell wide, so u cannot jump. {remedy}")
    if shut > count / 10:
        warn(
            domain.comm,
            f"{key}.on: {shut} of the sheet's {count} facets have all their vertices on its edge, "
            f"so u cannot jump across them. {remedy}",
        )


def _oriented(domain: Domain, key: str, cells: Indices, sides: Indices) -> tuple[Indices, Indices]:
    """With side 1 first. From it, the mean normal of a connected sheet has a positive x, or else
    y, or else z. If the sheet is closed, side 1 is the inside."""
    vertices = np.array(basix.topology(basix.CellType[domain.cell.name])[-2])
    corners, count = domain.cell_nodes[cells[..., None], vertices[sides]], cells.size
    is_split = (corners[..., None] != corners[:, ::-1, None, :]).all(axis=3)
    faces = np.broadcast_to(np.arange(count).reshape(-1, 2, 1), corners.shape)
    parts = _components(count + len(domain.nodes), faces[is_split], count + corners[is_split])
    parts = parts[:count].reshape(-1, 2)
    if (is_one_sided := parts[:, 0] == parts[:, 1]).any():
        place = point_text(domain.nodes[corners[is_one_sided.argmax(), 0, 0]])
        raise InputError(
            f"{key}.on: the sheet through {place} has no two sides, as it branches or is twisted. "
            "Leave a gap where it branches."
        )
    points = domain.nodes[corners.reshape(count, corners.shape[-1])]
    areas = _outward_areas(domain, points, cells.ravel())
    measures = [*areas.T, (areas * points.mean(axis=1)).sum(axis=1), np.abs(areas).sum(axis=1)]
    *sums, size = (np.bincount(parts.ravel(), x)[parts[:, 0]] for x in measures)
    is_told = [np.abs(x) > 1e-6 * size for x in sums[:-1]]
    is_turned = np.select(is_told, sums[:-1], sums[-1])[:, None] < 0
    return np.where(is_turned, cells[:, ::-1], cells), np.where(is_turned, sides[:, ::-1], sides)


def _outward_areas(domain: Domain, corners: Floats, cells: Indices) -> Floats:
    facet = domain.cell.facet.straight
    areas = normals(facet.tangents(corners, facet.nodes.mean(axis=0, keepdims=True)))[:, 0]
    outward = corners.mean(axis=1) - domain.centres(cells)
    return areas * np.sign((areas * outward).sum(axis=1, keepdims=True))
