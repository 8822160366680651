"""XDMF meshes as DOLFINx and meshio write them. Each rank reads its own slice of every array."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from mpi4py import MPI

import numpy as np

from rimwave.mesh.plain import PlainGroup, PlainMesh
from rimwave.mesh.readers.xdmf_items import items_of, read_rows, shape_of, size_of
from rimwave.mesh.reference import CELL_DIMENSION, ReferenceCell
from rimwave.support.arrays import Floats, Indices
from rimwave.support.errors import LOG, InputError, point_text
from rimwave.support.parallel import WORLD, Comm, Route, together, warn

GROUP_PREFIX = "rimwave group "  # marks a grid that is one named group

_CELL_NAMES = {"polyline": "interval", "edge": "interval", "tri": "triangle"}
_CELL_NAMES |= {"quad": "quadrilateral", "tet": "tetrahedron", "hex": "hexahedron"}
_CELL_NAMES |= {name: name for name in CELL_DIMENSION}
_ALONE = MPI.COMM_SELF


@dataclass(frozen=True)
class _Grid:
    name: str
    cell: ReferenceCell
    cells: Indices
    tags: Indices | None
    geometry: Element | None  # its own, or else the first in its file
    path: Path

    @property
    def corners(self) -> Indices:
        return self.cells[:, : self.cell.vertex_count]


def read_xdmf(comm: Comm, path: Path, facet_path: Path | None) -> PlainMesh:
    with together(comm):
        try:
            grids = _grids(comm, path) + (_grids(comm, facet_path) if facet_path else [])
            main = max(grids, key=lambda grid: grid.cell.dimension, default=None)
            if main is None or main.cell.dimension < 2 or main.geometry is None:
                raise InputError("it has no surface or volume cells. Export those too.")
            nodes = _nodes(comm, main.geometry, main.path)
            solid = [x for x in grids if x.cell.dimension == main.cell.dimension]
            facets = [
                x for x in grids if x.cell.name == main.cell.facet.name and x.tags is not None
            ]
            grids = [_on_nodes_of(main, grid) for grid in solid + facets]
        except (OSError, LookupError, ValueError, ElementTree.ParseError) as error:
            raise InputError(
                f"it is cut off, or is not an XDMF mesh with its .h5 file beside it ({error}). "
                "Copy or export both again."
            ) from None
    node_count = comm.allreduce(len(nodes))
    with together(comm):
        if any(((grid.cells < 0) | (grid.cells >= node_count)).any() for grid in grids):
            raise InputError("its cells name nodes that it does not have. Export it again.")
    cells = _all_cells(comm, grids[: len(solid)])
    return PlainMesh(main.cell, nodes, cells, _groups(comm, grids))


def _all_cells(comm: Comm, grids: list[_Grid]) -> Indices:
    """The first grid's, and those of the others that are new. The rest only mark groups."""
    main, cells = grids[0], [grids[0].cells]
    if len(grids) == 1:
        return main.cells
    for grid in grids:
        if grid.cell.name != main.cell.name:
            raise InputError(
                f"its grids '{main.name}' and '{grid.name}' have cells of different kinds. Write "
                "one kind, or give the .msh file."
            )
    corners = np.sort(np.vstack([grid.corners for grid in grids]), axis=1)
    owners = np.repeat(np.arange(len(grids)), [len(grid.cells) for grid in grids])
    route = Route(comm, corners[:, 0] % comm.size)
    arrived = route.there(np.column_stack([corners, owners]))
    order = np.lexsort(arrived.T[::-1])
    is_first = np.empty(len(order), dtype=bool)
    is_first[order] = np.diff(arrived[order, :-1], axis=0, prepend=-1).any(axis=1)
    is_new = route.back(is_first)
    for index, grid in enumerate(grids[1:], 1):
        new = grid.cells[is_new[owners == index]]
        if grid.cell.order == main.cell.order:
            cells.append(new)
        elif comm.allreduce(len(new)):
            raise InputError(
                f"its grids '{main.name}' and '{grid.name}' have cells of different orders. Write "
                "all cells in one grid."
            )
    return np.vstack(cells)


def _groups(comm: Comm, grids: list[_Grid]) -> list[PlainGroup]:
    groups: dict[tuple[int, int], PlainGroup] = {}
    for grid in (x for x in grids if x.tags is not None):
        label = grid.name.removeprefix(GROUP_PREFIX) if grid.name.startswith(GROUP_PREFIX) else ""
        tags = np.asarray(grid.tags)
        for number in np.unique(np.concatenate(comm.allgather(np.unique(tags)))).tolist():
            key, corners = (grid.cell.dimension, number), grid.corners[tags == number]
            if earlier := groups.get(key):
                groups[key] = replace(earlier, corners=np.vstack([earlier.corners, corners]))
                warn(
                    comm,
                    f"In {grid.path} the grid '{grid.name}' has the group {number}, as an earlier "
                    "grid has. The group holds the members of both.",
                )
            else:
                groups[key] = PlainGroup(*key, label.partition(" ")[2], corners)
    return list(groups.values())


def _uniform_grids(parent: Element) -> Iterator[Element]:
    """Of a series in time, the first alone."""
    members = parent.findall("Grid")
    for grid in members[:1] if parent.get("CollectionType") == "Temporal" else members:
        yield from [grid] if grid.find("Topology") is not None else _uniform_grids(grid)


def _grids(comm: Comm, path: Path) -> list[_Grid]:
    grids, tree = [], ElementTree.parse(path)
    for grid in (x for domain in tree.iterfind("Domain") for x in _uniform_grids(domain)):
        topology = next(grid.iterfind("Topology"))
        if (cell := _cell_of(topology)) is None:
            continue
        item, width = items_of(topology)[0], cell.node_count
        cells = read_rows(comm, item, path, width).astype(np.int64)
        cells -= int(topology.get("BaseOffset", 0))
        attribute = _group_attribute(grid, size_of(item) // width, path)
        tags = None if attribute is None else read_rows(comm, attribute, path, 1)[:, 0].astype(int)
        geometry = next(grid.iterfind("Geometry"), tree.find("Domain//Geometry"))
        cells = cells[:, cell.vtk_places]
        grids.append(_Grid(grid.get("Name", ""), cell, cells, tags, geometry, path))
    return grids


def _cell_of(topology: Element) -> ReferenceCell | None:
    """None for single points."""
    kind = topology.get("TopologyType") or topology.get("Type") or ""
    word, _, count = kind.lower().partition("_")
    if word == "polyvertex":
        return None
    cell = None
    if (name := _CELL_NAMES.get(word)) and "Order" not in topology.attrib:
        shape, straight = shape_of(items_of(topology)[0]), ReferenceCell(name, 1).node_count
        width = shape[-1] if len(shape) > 1 else topology.get("NodesPerElement", count or straight)
        cell = ReferenceCell.with_nodes(name, int(width))
    if cell is None:
        raise InputError(
            f"its topology is '{kind}'. In XDMF, write complete cells of one kind to a grid, with "
            "their nodes in the standard order; or give the .msh file."
        )
    return cell


def _nodes(comm: Comm, geometry: Element, path: Path) -> Floats:
    kind = (geometry.get("GeometryType") or geometry.get("Type") or "XYZ").upper()
    if kind not in ("XY", "XYZ", "X_Y", "X_Y_Z"):
        raise InputError(f"its GeometryType is '{kind}'. Write the nodes as XYZ or XY.")
    items = items_of(geometry)
    if "_" in kind:
        return np.hstack([read_rows(comm, item, path, 1) for item in items]).astype(float)
    shape = shape_of(items[0])
    width = shape[-1] if len(shape) > 1 and shape[-1] in (2, 3) else len(kind)
    return np.asarray(read_rows(comm, items[0], path, width), dtype=float)


def _group_attribute(grid: Element, count: int, path: Path) -> Element | None:
    """The cell attribute that has one whole number for each cell, and best one of integer type."""
    ranked = []
    for attribute in grid.iterfind("Attribute[@Center='Cell']"):
        item, name = items_of(attribute)[0], attribute.get("Name", "")
        is_integer = "Int" in (item.get("NumberType") or item.get("DataType") or "")
        if size_of(item) == count and (
            is_integer or not (read_rows(_ALONE, item, path, 1) % 1).any()
        ):
            rank = "physical" not in name.lower(), not is_integer, "geometr" in name.lower()
            ranked.append((rank, name, item))
    ranked.sort(key=lambda entry: entry[0])
    if len(ranked) > 1 and ranked[0][0] == ranked[1][0] and WORLD.rank == 0:
        first, second = (entry[1] for entry in ranked[:2])
        LOG.warning(
            f"In {path} both '{first}' and '{second}' could number the groups, and '{first}' is "
            "taken. To choose, put 'physical' into the name of one."
        )
    return ranked[0][2] if ranked else None


def _on_nodes_of(main: _Grid, grid: _Grid) -> _Grid:
    """A grid with a list of nodes of its own is matched to the mesh by their coordinates."""
    if grid.geometry is None or main.geometry is None:
        return grid
    texts = [[item.text for item in items_of(x)] for x in (grid.geometry, main.geometry)]
    if grid.path == main.path and texts[0] == texts[1]:
        return grid
    own, nodes = _nodes(_ALONE, grid.geometry, grid.path), _nodes(_ALONE, main.geometry, main.path)
    axes = min(own.shape[1], nodes.shape[1])
    if np.array_equal(own[:, :axes], nodes[:, :axes]):
        return grid
    from scipy.spatial import KDTree

    gaps, numbers = KDTree(nodes[:, :axes]).query(own[:, :axes])
    astray = grid.cells[gaps[grid.cells] > 1e-6 * np.ptp(nodes, axis=0).max()]
    if len(astray):
        raise InputError(
            f"the grid '{grid.name}' of {grid.path} has a node at {point_text(own[astray[0]])}, "
            "where the mesh has none. Export all grids from one mesh, with one list of nodes."
        )
    return replace(grid, cells=numbers[grid.cells])
