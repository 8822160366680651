"""Writes a whole mesh as XDMF, from one rank."""

import io
from typing import Any
from xml.etree import ElementTree

import h5py
import numpy as np

from rimwave.mesh.plain import PlainMesh
from rimwave.mesh.readers.xdmf import GROUP_PREFIX
from rimwave.mesh.reference import ReferenceCell
from rimwave.support.arrays import Indices


def xdmf_files(mesh: PlainMesh, stem: str) -> dict[str, bytes]:
    """The content of both files, by name. Each group is a grid, as groups may overlap."""
    root = ElementTree.Element("Xdmf", Version="3.0")
    domain = ElementTree.SubElement(root, "Domain")
    arrays = io.BytesIO()  # HDF5 can crash when a disk fills up under it
    with h5py.File(arrays, "w") as file:

        def add(grid: ElementTree.Element, tag: str, data: Any, **attributes: str) -> None:
            dataset = file.create_dataset(f"data{len(file)}", data=data)
            ElementTree.SubElement(
                ElementTree.SubElement(grid, tag, attributes),
                "DataItem",
                Dimensions=" ".join(map(str, data.shape)),
                NumberType="Float" if data.dtype.kind == "f" else "Int",
                Precision=str(data.itemsize),
                Format="HDF",
            ).text = f"{stem}.h5:{dataset.name}"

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
            label = f"{GROUP_PREFIX}{group.dimension}D:{group.number} {group.name}"
            grid = add_grid(label, cell, group.corners)
            grid.append(main[1])
            tags = np.full((len(group.corners), 1), group.number, dtype=np.int32)
            add(grid, "Attribute", tags, Name="group", Center="Cell")
    ElementTree.indent(root)
    text = ElementTree.tostring(root, encoding="utf-8", xml_declaration=True)
    return {f"{stem}.h5": arrays.getvalue(), f"{stem}.xdmf": text}
