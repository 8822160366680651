"""XDMF meshes as DOLFINx and meshio write them. Each rank reads its own slice of every array."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import h5py
import numpy as np

from rimwave.mesh.plain import PlainGroup, PlainMesh
from rimwave.mesh.reference import CELL_DIMENSION, ReferenceCell
from rimwave.support.arrays import Indices
from rimwave.support.errors import InputError
from rimwave.support.parallel import Comm, together

_CELL_NAMES = {"polyline": "interval", "edge": "interval"} | {name: name for name in CELL_DIMENSION}
_NAME_PREFIX = "rimwave group "  # marks a grid that is one named group


@dataclass(frozen=True)
class _Grid:
    name: str
    cell: ReferenceCell
    cells: Indices
    tags: Indices | None
    geometry: ElementTree.Element | None


def read_xdmf(comm: Comm, path: Path, facet_path: Path | None) -> PlainMesh:
    with together(comm):
        try:
            grids = _grids(comm, path) + (_grids(comm, facet_path) if facet_path else [])
            main = max(grids, key=lambda grid: (grid.cell.dimension, grid.geometry is not None))
            if main.cell.dimension < 2 or main.geometry is None:
                raise InputError("it has no surface or volume cells. Export those too.")
            nodes = _read_slice(comm, main.geometry, path).astype(float)
        except (OSError, KeyError, ValueError, ElementTree.ParseError) as error:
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
    grids = []
    for grid in ElementTree.parse(path).iterfind("Domain/Grid"):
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
        attributes = [x for x in grid.iterfind("Attribute") if x.get("Center") == "Cell"]
        attributes.sort(key=lambda x: "physical" not in x.get("Name", ""))
        tags = _read_slice(comm, attributes[0], path).astype(int).ravel() if attributes else None
        if tags is not None and len(tags) != len(cells):
            tags = None  # a vector field, not groups
        cells = cells[:, cell.vtk_places]
        grids.append(_Grid(grid.get("Name", ""), cell, cells, tags, grid.find("Geometry")))
    return grids


def _read_slice(comm: Comm, parent: ElementTree.Element, path: Path) -> Any:
    item = parent.find("DataItem")
    if item is None or not item.text:
        raise ValueError(f"{parent.tag} has no data")
    shape = [int(size) for size in item.attrib["Dimensions"].split()]
    rows = slice(shape[0] * comm.rank // comm.size, shape[0] * (comm.rank + 1) // comm.size)
    if item.get("Format", "XML") != "HDF":
        return np.array(item.text.split(), dtype=float).reshape(shape)[rows]
    name, _, dataset = item.text.strip().rpartition(":")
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
