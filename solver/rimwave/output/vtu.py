"""VTK's XML formats: a .vtu file of Lagrange cells for each time, and a .pvd that lists them."""

from pathlib import Path
from typing import IO, Any
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray

from rimwave.mesh.plain import PlainMesh
from rimwave.mesh.reference import ReferenceCell

# VTK's numbers for the linear cell and for the Lagrange cell of any order.
_CELL_TYPES = {
    "triangle": (5, 69),
    "quadrilateral": (9, 70),
    "tetrahedron": (10, 71),
    "hexahedron": (12, 72),
}
_TYPE_NAMES = {"float64": "Float64", "int64": "Int64", "uint8": "UInt8"}
_DATA_FOLLOWS = b'<AppendedData encoding="raw">_'


def write_vtu(file: IO[bytes], mesh: PlainMesh, fields: dict[str, NDArray[Any]]) -> None:
    count, width = mesh.cells.shape
    sections = {
        "Points": {"points": np.pad(mesh.nodes, ((0, 0), (0, 3 - mesh.cell.dimension)))},
        "Cells": {
            "connectivity": mesh.cells[:, np.argsort(mesh.cell.vtk_places)].ravel(),
            "offsets": width * np.arange(1, count + 1),
            "types": np.full(count, _CELL_TYPES[mesh.cell.name][mesh.cell.order > 1], np.uint8),
        },
        "PointData": fields,
    }
    # Before version 2.2, VTK numbered the edges of a Lagrange hexahedron differently.
    header = (
        '<VTKFile type="UnstructuredGrid" version="2.2" byte_order="LittleEndian" '
        'header_type="UInt64">\n<UnstructuredGrid>\n'
        f'<Piece NumberOfPoints="{len(mesh.nodes)}" NumberOfCells="{count}">\n'
    )
    offset = 0
    for section, arrays in sections.items():
        header += f"<{section}{' Scalars="u"' * ('u' in arrays)}>\n"
        for name, array in arrays.items():
            header += (
                f'<DataArray Name="{name}" type="{_TYPE_NAMES[array.dtype.name]}" '
                f'NumberOfComponents="{array[0].size}" format="appended" offset="{offset}"/>\n'
            )
            offset += 8 + array.nbytes
        header += f"</{section}>\n"
    file.write(f"{header}</Piece>\n</UnstructuredGrid>\n".encode() + _DATA_FOLLOWS)
    for array in (array for arrays in sections.values() for array in arrays.values()):
        file.write(array.nbytes.to_bytes(8, "little") + array.tobytes())
    file.write(b"\n</AppendedData>\n</VTKFile>\n")


def read_vtu(path: Path) -> tuple[PlainMesh, dict[str, NDArray[Any]]]:
    """Read what `write_vtu` wrote."""
    header, _, data = path.read_bytes().partition(_DATA_FOLLOWS)
    arrays = {}
    for item in ElementTree.fromstring(header + b"</VTKFile>").iter("DataArray"):
        start = int(item.attrib["offset"]) + 8
        content = data[start : start + int.from_bytes(data[start - 8 : start], "little")]
        arrays[item.attrib["Name"]] = np.frombuffer(content, item.attrib["type"].lower())
    kind, width = arrays.pop("types")[0], arrays.pop("offsets")[0]
    name = next(name for name, kinds in _CELL_TYPES.items() if kind in kinds)
    if (cell := ReferenceCell.with_nodes(name, width)) is None:
        raise ValueError(f"no {name} has {width} nodes")
    nodes = arrays.pop("points").reshape(-1, 3)[:, : cell.dimension]
    cells = arrays.pop("connectivity").reshape(-1, width)[:, cell.vtk_places]
    return PlainMesh(cell, nodes, cells, []), arrays


def pvd_text(snapshots: list[tuple[float, str]]) -> str:
    lines = "".join(f'<DataSet timestep="{t!r}" file="{name}"/>\n' for t, name in snapshots)
    return f'<VTKFile type="Collection">\n<Collection>\n{lines}</Collection>\n</VTKFile>\n'


def read_pvd(path: Path) -> list[tuple[float, str]]:
    if not path.exists():
        return []
    items = ElementTree.parse(path).iter("DataSet")
    return [(float(item.attrib["timestep"]), item.attrib["file"]) for item in items]
