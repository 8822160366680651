"""XDMF meshes as DOLFINx and meshio write them. Each rank reads its own slice of every array."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from mpi4py import MPI

import h5py
import numpy as np

from rimwave.mesh.plain import PlainGroup, PlainMesh
from rimwave.mesh.reference import CELL_DIMENSION, ReferenceCell
from rimwave.support.arrays import Indices
from rimwave.support.errors import LOG, InputError, point_text
from rimwave.support.parallel import WORLD, Comm, together

_CELL_NAMES = {"polyline": "interval", "edge": "interval"} | {name: name for name in CELL_DIMENSION}
_ALONE = MPI.COMM_SELF
_NAME_PREFIX = "rimwave group "  # marks a grid that is one named group


@dataclass(frozen=True)
class _Grid:
    name: str
    cell: ReferenceCell
    cells: Indices
    tags: Indices | None
    geometry: ElementTree.Element | None  # its own, or else the first in its file
    path: Path


def read_xdmf(comm: Comm, path: Path, facet_path: Path | None) -> PlainMesh:
    with together(comm):
        try:
            grids = _grids(comm, path) + (_grids(comm, facet_path) if facet_path else [])
            main = max(grids, key=lambda grid: grid.cell.dimension)
            if main.cell.dimension < 2 or main.geometry is None:
                raise InputError("it has no surface or volume cells. Export those too.")
            nodes = _read_slice(comm, main.geometry, main.path).astype(float)
            grids = [_on_nodes_of(main, grid) for grid in grids]
        except (OSError, LookupError, ValueError, ElementTree.ParseError) as error:
            raise InputError(
                f"it is cut off, or is not an XDMF mesh with its .h5 file beside it ({error}). "
                "Copy or export both again."
            ) from None
    node_count = comm.allreduce(len(nodes))
    with together(comm):
        if any(((grid.cells < 0) | (grid.cells >= node_count)).any() for grid in grids):
            raise InputError("its cells name nodes that it does not have. Export it again.")
    groups: dict[tuple[int, int], PlainGroup] = {}
    for grid in grids:
        if grid.tags is None or grid.cell.name not in (main.cell.name, main.cell.facet.name):
            continue
        name = grid.name.removeprefix(_NAME_PREFIX) if grid.name.startswith(_NAME_PREFIX) else ""
        for number in np.unique(np.concatenate(comm.allgather(np.unique(grid.tags)))).tolist():
            corners = grid.cells[grid.tags == number, : grid.cell.vertex_count]
            key = grid.cell.dimension, number
            groups.setdefault(key, PlainGroup(*key, name.partition(" ")[2], corners))
    return PlainMesh(main.cell, nodes, main.cells, list(groups.values()))


def _grids(comm: Comm, path: Path) -> list[_Grid]:
    grids, tree = [], ElementTree.parse(path)
    for grid in tree.iterfind("Domain/Grid"):
        if (topology := grid.find("Topology")) is None:
            continue
        kind = topology.get("TopologyType") or topology.get("Type") or ""
        name = _CELL_NAMES.get(kind.lower().partition("_")[0])
        if kind.lower() == "polyvertex":
            continue
        cells = _read_slice(comm, topology, path).astype(np.int64)
        cell = ReferenceCell.with_nodes(name, cells.shape[-1]) if name else None
        if cell is None:
            raise InputError(
                f"its topology is '{kind}'. In XDMF, write complete cells of one kind to a grid; "
                "or give the .msh file."
            )
        attribute = _group_attribute(grid, topology, path)
        tags = None if attribute is None else _read_slice(comm, attribute, path).astype(int).ravel()
        geometry = next(grid.iterfind("Geometry"), tree.find("Domain//Geometry"))
        cells = cells[:, cell.vtk_places]
        grids.append(_Grid(grid.get("Name", ""), cell, cells, tags, geometry, path))
    return grids


def _group_attribute(
    grid: ElementTree.Element, topology: ElementTree.Element, path: Path
) -> ElementTree.Element | None:
    """The cell attribute that has one whole number for each cell, and best one of integer type."""
    ranked = []
    for attribute in grid.iterfind("Attribute[@Center='Cell']"):
        item, name = _item(attribute), attribute.get("Name", "").lower()
        is_integer = "Int" in (item.get("NumberType") or item.get("DataType") or "")
        if math.prod(_shape(item)) == _shape(_item(topology))[0] and (
            is_integer or not (_read_slice(_ALONE, attribute, path) % 1).any()
        ):
            ranked.append((("physical" not in name, not is_integer, "geometr" in name), attribute))
    ranked.sort(key=lambda entry: entry[0])
    if len(ranked) > 1 and ranked[0][0] == ranked[1][0] and WORLD.rank == 0:
        first, second = (entry[1].get("Name") for entry in ranked[:2])
        LOG.warning(
            f"In {path} both '{first}' and '{second}' could number the groups, and '{first}' is "
            "taken. To choose, put 'physical' into the name of one."
        )
    return ranked[0][1] if ranked else None


def _on_nodes_of(main: _Grid, grid: _Grid) -> _Grid:
    """A grid with a list of nodes of its own is matched to the mesh by their coordinates."""
    if grid.tags is None or grid.geometry is None or main.geometry is None:
        return grid
    if (grid.path, _item(grid.geometry).text) == (main.path, _item(main.geometry).text):
        return grid
    own = _read_slice(_ALONE, grid.geometry, grid.path)
    nodes = _read_slice(_ALONE, main.geometry, main.path)
    axes = min(own.shape[1], nodes.shape[1])
    if np.array_equal(own[:, :axes], nodes[:, :axes]):
        return grid
    from scipy.spatial import KDTree

    gaps, numbers = KDTree(nodes[:, :axes]).query(own[:, :axes])
    astray = grid.cells[gaps[grid.cells] > 1e-6 * np.ptp(nodes, axis=0).max()]
    if len(astray):
        raise InputError(
            f"{grid.path} has a node at {point_text(own[astray[0]])}, where the mesh has none. "
            "Export both from the same mesh."
        )
    return replace(grid, cells=numbers[grid.cells])


def _item(parent: ElementTree.Element) -> ElementTree.Element:
    item = parent.find("DataItem")
    if item is None or not item.text:
        raise ValueError(f"{parent.tag} has no data")
    return item


def _shape(item: ElementTree.Element) -> list[int]:
    return [int(size) for size in item.attrib["Dimensions"].split()]


def _read_slice(comm: Comm, parent: ElementTree.Element, path: Path) -> Any:
    item = _item(parent)
    shape, text = _shape(item), item.text or ""
    rows = slice(shape[0] * comm.rank // comm.size, shape[0] * (comm.rank + 1) // comm.size)
    if item.get("Format", "XML") != "HDF":
        return np.array(text.split(), dtype=float).reshape(shape)[rows]
    name, _, dataset = text.strip().rpartition(":")
    with h5py.File(path.parent / name, "r", locking=False) as file:
        return file[dataset][rows]


def write_xdmf(mesh: PlainMesh, path: Path) -> None:
    """Write a whole mesh from one rank, with a grid for each group, as groups may overlap."""
    root = ElementTree.Element("Xdmf", Version="3.0")
    domain = ElementTree.SubElement(root, "Domain")
    with h5py.File(path.with_suffix(".h5"), "w") as file:

        def add(grid: ElementTree.Element, tag: str, data: Any, **attributes: str) -> None:
            dataset = file.create_dataset(f"data{len(file)}", data=data)
            ElementTree.SubElement(
                ElementTree.SubElement(grid, tag, attributes),
                "DataItem",
                Dimensions=" ".join(map(str, data.shape)),
                NumberType="Float" if data.dtype.kind == "f" else "Int",
                Precision=str(data.itemsize),
                Format="HDF",
            ).text = f"{path.stem}.h5:{dataset.name}"

        def add_grid(name: str, cell: ReferenceCell, cells: Indices) -> ElementTree.Element:
            grid = ElementTree.SubElement(domain, "Grid", Name=name, GridType="Uniform")
            kind = "PolyLine" if cell.dimension == 1 else cell.name.title()
            count = str(len(cell.nodes))
            kind += f"_{count}" if cell.order > 1 else ""
            in_vtk_order = cells[:, np.argsort(cell.vtk_places)]
            add(grid, "Topology", in_vtk_order, TopologyType=kind, NodesPerElement=count)
            return grid

        main = add_grid("mesh", mesh.cell, mesh.cells)
        add(main, "Geometry", mesh.nodes, GeometryType="XYZ"[: mesh.cell.dimension])
        for group in mesh.groups:
            is_facets = group.dimension < mesh.cell.dimension
            cell = (mesh.cell.facet if is_facets else mesh.cell).straight
            label = f"{_NAME_PREFIX}{group.dimension}D:{group.number} {group.name}"
            grid = add_grid(label, cell, group.corners)
            grid.append(main[1])
            tags = np.full((len(group.corners), 1), group.number, dtype=np.int32)
            add(grid, "Attribute", tags, Name="group", Center="Cell")
    ElementTree.indent(root)
    ElementTree.ElementTree(root).write(path, encoding="utf-8", xml_declaration=True)
