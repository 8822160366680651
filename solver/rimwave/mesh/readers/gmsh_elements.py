"""Takes the mesh out of Gmsh's current model, as complete cells of one kind in Basix's order."""

from collections import defaultdict
from dataclasses import dataclass
from functools import cache

import gmsh
import numpy as np

from rimwave.mesh.plain import PlainGroup, PlainMesh
from rimwave.mesh.readers.splitting import as_tetrahedra, halved
from rimwave.mesh.reference import MAX_ORDER, ReferenceCell
from rimwave.support.arrays import Floats, Indices
from rimwave.support.errors import LOG, InputError

_CELL_NAMES = ("triangle", "quadrilateral", "tetrahedron", "hexahedron")

type Memberships = dict[tuple[int, int], list[int]]  # (dimension, entity) -> group numbers


@dataclass
class _Block:
    """The cells of one type in one Gmsh entity."""

    gmsh_type: int
    cell: ReferenceCell
    nodes: Indices
    groups: list[int]


def physical_groups() -> Memberships:
    return {
        entity: [abs(int(number)) for number in gmsh.model.getPhysicalGroupsForEntity(*entity)]
        for entity in gmsh.model.getEntities()
    }


def group_names() -> dict[tuple[int, int], str]:
    """Without the blanks that some formats pad them with."""
    return {x: gmsh.model.getPhysicalName(*x).strip() for x in gmsh.model.getPhysicalGroups()}


def extract(memberships: Memberships, names: dict[tuple[int, int], str]) -> PlainMesh:
    """Of the entities that `memberships` lists."""
    dimension = next((d for d in (3, 2) if len(gmsh.model.mesh.getElementTypes(d))), None)
    if dimension is None:
        raise InputError(
            "it has no surface or volume cells. Once there are physical groups Gmsh saves only "
            "those, so add a Physical Surface (in 3D a Physical Volume) and mesh again."
        )
    tags, coordinates, _ = gmsh.model.mesh.getNodes(returnParametricCoord=False)
    by_tag = np.argsort(tags)
    tags, nodes = tags[by_tag], coordinates.reshape(-1, 3)[by_tag]

    def elements(of_dimension: int) -> list[tuple[int, Indices, list[int]]]:
        return [
            (gmsh_type, np.searchsorted(tags, members).reshape(len(ids), -1), memberships[entity])
            for entity in gmsh.model.getEntities(of_dimension)
            if entity in memberships
            for gmsh_type, ids, members in zip(*gmsh.model.mesh.getElements(*entity), strict=True)
        ]

    given = elements(dimension)
    blocks = [_Block(kind, cell_of(kind), members, numbers) for kind, members, numbers in given]
    families = {_family(block.gmsh_type) for block in blocks}
    is_split = dimension == 3 and families not in ({"tetrahedron"}, {"hexahedron"})
    nodes = _split(blocks, nodes, families) if is_split else _complete(blocks, nodes)
    cell = _make_uniform(blocks)

    corners = defaultdict(list)
    for block in blocks:
        for number in block.groups:
            corners[dimension, number].append(block.nodes[:, : cell.vertex_count])
    facet = cell.facet
    for gmsh_type, members, numbers in elements(dimension - 1):
        vertices = members[:, : gmsh.model.mesh.getElementProperties(gmsh_type)[5]]
        vertices = halved(vertices) if is_split and vertices.shape[1] == 4 else vertices
        for number in numbers if vertices.shape[1] == facet.vertex_count else []:
            corners[dimension - 1, number].append(vertices)

    cells = _distinct(np.concatenate([block.nodes for block in blocks]), cell.vertex_count)
    used = np.zeros(len(nodes), dtype=bool)
    used[cells] = True
    renumbered = np.where(used, np.cumsum(used) - 1, -1)
    groups = [
        PlainGroup(*key, names.get(key, ""), renumbered[_distinct(np.concatenate(parts))])
        for key, parts in sorted(corners.items())
    ]
    return PlainMesh(cell, nodes[used], renumbered[cells], groups)


def _distinct(elements: Indices, vertex_count: int | None = None) -> Indices:
    """Each element once. MSH 2.2 repeats an element for every group that it is in."""
    vertices = np.sort(elements[:, :vertex_count], axis=1)
    order = np.lexsort(vertices.T)
    is_first = np.r_[True, np.diff(vertices[order], axis=0).any(axis=1)]
    return elements[np.sort(order[is_first])]


@cache
def _family(gmsh_type: int) -> str:
    return str(gmsh.model.mesh.getElementProperties(gmsh_type)[0].split()[0].lower())


@cache
def cell_of(gmsh_type: int) -> ReferenceCell:
    """The cell that elements of this type become."""
    description, _, order, *_ = gmsh.model.mesh.getElementProperties(gmsh_type)
    name = "tetrahedron" if _family(gmsh_type) in ("prism", "pyramid") else _family(gmsh_type)
    if name not in _CELL_NAMES:
        raise InputError(
            f"it has cells of type '{description}'. Mesh it with tetrahedra or hexahedra alone."
        )
    if order > MAX_ORDER:
        raise InputError(f"its cells have order {order}. Save it at order {MAX_ORDER} or less.")
    return ReferenceCell(name, order)


def _split(blocks: list[_Block], nodes: Floats, families: set[str]) -> Floats:
    cell = ReferenceCell("tetrahedron", max(block.cell.order for block in blocks))
    kinds = ", ".join(sorted(families))
    LOG.warning(f"The mesh has cells of these kinds: {kinds}. All are split into tetrahedra.")
    cells, nodes = as_tetrahedra([(x.gmsh_type, x.nodes) for x in blocks], nodes, cell)
    for block, members in zip(blocks, cells, strict=True):
        block.cell, block.nodes = cell, members
    return nodes


def _complete(blocks: list[_Block], nodes: Floats) -> Floats:
    """Put each block's nodes in Basix's order, adding those that serendipity cells lack."""
    added: list[Floats] = []
    known: dict[object, int] = {}
    tables: dict[int, Floats] = {}
    for block in blocks:
        cell = block.cell
        points = np.zeros((len(cell.nodes), 3))
        points[:, : cell.dimension] = cell.nodes if cell.is_simplex else 2 * cell.nodes - 1
        if block.gmsh_type not in tables:  # slow at high orders
            values = gmsh.model.mesh.getBasisFunctions(block.gmsh_type, points.ravel(), "Lagrange")[
                1
            ]
            tables[block.gmsh_type] = values.reshape(len(points), -1)
        shapes = tables[block.gmsh_type]
        given, block.nodes = block.nodes, block.nodes[:, shapes.argmax(axis=1)]
        if given.shape[1] == len(points):
            continue
        missing = np.flatnonzero(np.abs(shapes).sum(axis=1) > 1 + 1e-6)
        # Neighbours agree on a new node: it has the same vertices with the same weights.
        weights = cell.straight.shape_functions(cell.nodes).round(9)
        for node in missing:
            for row, members in zip(block.nodes, given, strict=True):
                key = frozenset(pair for pair in zip(row, weights[node], strict=False) if pair[1])
                if key not in known:
                    known[key] = len(nodes) + len(added)
                    added.append(shapes[node] @ nodes[members])
                row[node] = known[key]
    if added:
        LOG.warning("The mesh has serendipity cells. They are converted to complete ones.")
    return np.vstack([nodes, *added])


def _make_uniform(blocks: list[_Block]) -> ReferenceCell:
    kinds = {block.cell for block in blocks}
    if len(kinds) == 1:
        return kinds.pop()
    triangle = ReferenceCell("triangle", blocks[0].cell.order)
    square = ReferenceCell("quadrilateral", triangle.order)
    if kinds != {triangle, square}:
        listed = " and ".join(sorted(f"{kind.name} of order {kind.order}" for kind in kinds))
        raise InputError(f"it mixes cells: {listed}. Mesh it with one kind.")
    LOG.warning(
        "The mesh mixes triangles and quadrilaterals. Each quadrilateral is converted to two "
        "triangles."
    )
    halves = square.node_numbers(np.array([triangle.nodes, 1 - triangle.nodes]))
    for block in blocks:
        if block.cell == square:
            block.nodes = block.nodes[:, halves].reshape(-1, len(triangle.nodes))
    return triangle
