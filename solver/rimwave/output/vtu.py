"""VTK's XML formats: a .vtu file of Lagrange cells for each time, and a .pvd that lists them."""

from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray

from rimwave.mesh.plain import PlainMesh
from rimwave.mesh.reference import ReferenceCell
from rimwave.output.shared_file import SharedFile
from rimwave.support.arrays import Indices

# VTK's numbers for the linear cell and for the Lagrange cell of any order.
_CELL_TYPES = {
    "interval": (3, 68),
    "triangle": (5, 69),
    "quadrilateral": (9, 70),
    "tetrahedron": (10, 71),
    "hexahedron": (12, 72),
}
_TYPE_NAMES = {"float64": "Float64", "int64": "Int64", "uint8": "UInt8"}
_DATA_FOLLOWS = b'<AppendedData encoding="raw">_'


def write_vtu(file: SharedFile, mesh: PlainMesh, fields: dict[str, NDArray[Any]]) -> None:
    """From each rank's share. It is collective."""
    comm, (count, width) = file.comm, mesh.cells.shape
    first, (points, cells) = comm.exscan(count) or 0, map(comm.allreduce, (len(mesh.nodes), count))
    missing = 3 - mesh.nodes.shape[1]
    sections = {
        "Points": {"points": np.pad(mesh.nodes, ((0, 0), (0, missing))) if missing else mesh.nodes},
        "Cells": {
            "connectivity": mesh.cells.take(np.argsort(mesh.cell.vtk_places), axis=1).ravel(),
            "offsets": width * np.arange(first + 1, first + count + 1),
            "types": np.full(count, _CELL_TYPES[mesh.cell.name][mesh.cell.order > 1], np.uint8),
        },
        "PointData": fields,
    }
    # Earlier versions number a Lagrange hexahedron's edges differently, but meshio reads no other.
    version = "2.2" if mesh.cell.name == "hexahedron" and mesh.cell.order > 1 else "1.0"
    header = (
        f'<VTKFile type="UnstructuredGrid" version="{version}" byte_order="LittleEndian" '
        'header_type="UInt64">\n<UnstructuredGrid>\n'
        f'<Piece NumberOfPoints="{points}" NumberOfCells="{cells}">\n'
    )
    offset, sizes = 0, []
    for section, arrays in sections.items():
        header += f"<{section}{' Scalars="u"' * ('u' in arrays)}>\n"
        for name, array in arrays.items():
            header += (
                f'<DataArray Name="{name}" type="{_TYPE_NAMES[array.dtype.name]}" '
                f'NumberOfComponents="{3 if array.ndim > 1 else 1}" '
                f'format="appended" offset="{offset}"/>\n'
            )
            sizes.append((array, comm.allreduce(array.nbytes)))
            offset += 8 + sizes[-1][1]
        header += f"</{section}>\n"
    file.append_once(f"{header}</Piece>\n</UnstructuredGrid>\n".encode() + _DATA_FOLLOWS)
    for array, size in sizes:
        file.append_once(size.to_bytes(8, "little"))
        file.append(array)
    file.append_once(b"\n</AppendedData>\n</VTKFile>\n")


class MappedVtu:
    """What `write_vtu` wrote. Only the parts of it that are looked at are read."""

    def __init__(self, path: Path) -> None:
        content = np.memmap(path, mode="r")
        header = content[:4096].tobytes().partition(_DATA_FOLLOWS)[0]
        data, self.fields = content[len(header) + len(_DATA_FOLLOWS) :], {}
        for item in ElementTree.fromstring(header + b"</VTKFile>").iter("DataArray"):
            start = int(item.attrib["offset"]) + 8
            size = int.from_bytes(data[start - 8 : start].tobytes(), "little")
            if start + size > len(data):
                raise ValueError(f"{path} is cut short")
            self.fields[item.attrib["Name"]] = np.frombuffer(
                data[start : start + size], item.attrib["type"].lower()
            )
        kind, width = self.fields.pop("types")[0], self.fields.pop("offsets")[0]
        name = next(name for name, kinds in _CELL_TYPES.items() if kind in kinds)
        if (cell := ReferenceCell.with_nodes(name, width)) is None:
            raise ValueError(f"no {name} has {width} nodes")
        nodes = self.fields.pop("points").reshape(-1, 3)
        axes = next((k for k in (3, 2) if k == cell.dimension or nodes[:, k - 1].any()), 1)
        self.cell, self.nodes = cell, nodes[:, :axes]
        self._cells = self.fields.pop("connectivity").reshape(-1, width)
        self.count = len(self._cells)

    def cells(self, some: Indices | slice = slice(None)) -> Indices:
        return self._cells[some][:, self.cell.vtk_places]

    def vertices(self, some: slice) -> Indices:
        return self._cells[some][:, self.cell.vtk_places[: self.cell.vertex_count]]


def read_vtu(path: Path) -> tuple[PlainMesh, dict[str, NDArray[Any]]]:
    """The whole of it."""
    file = MappedVtu(path)
    fields = {name: values.copy() for name, values in file.fields.items()}
    return PlainMesh(file.cell, file.nodes.copy(), file.cells(), []), fields


def pvd_text(snapshots: list[tuple[float, str]]) -> str:
    lines = "".join(f'<DataSet timestep="{t!r}" file="{name}"/>\n' for t, name in snapshots)
    header = '<VTKFile type="Collection" version="0.1">\n'
    return f"{header}<Collection>\n{lines}</Collection>\n</VTKFile>\n"


def read_pvd(path: Path) -> list[tuple[float, str]]:
    if not path.exists():
        return []
    items = ElementTree.parse(path).iter("DataSet")
    return [(float(item.attrib["timestep"]), item.attrib["file"]) for item in items]
