"""The kinds of file that `mesh.file` may name, and the further files that they draw on."""

import re
from contextlib import suppress
from pathlib import Path

MSH_SUFFIXES = (".msh", ".msh2", ".msh4")
XDMF_SUFFIXES = (".xdmf", ".xmf")
FOREIGN_SUFFIXES = (".unv", ".bdf", ".nas", ".mesh", ".vtk", ".med")
CAD_SUFFIXES = (".step", ".stp", ".brep", ".brp")
SURFACE_SUFFIXES = (".stl", ".obj")
GEOMETRY_SUFFIXES = (".geo", *SURFACE_SUFFIXES, *CAD_SUFFIXES)  # those that are still to be meshed
MESH_SUFFIXES = (*GEOMETRY_SUFFIXES, *MSH_SUFFIXES, *XDMF_SUFFIXES, *FOREIGN_SUFFIXES)

_REFERENCES = {
    ".geo": re.compile(rb'\b(?:Include|Merge|ShapeFromFile)\b[^;"]*"([^"]+)"'),
    **dict.fromkeys(XDMF_SUFFIXES, re.compile(rb">\s*([^<>]+?):/[^<>]*</DataItem>")),
}


def companions(path: Path) -> list[Path]:
    """The files that a script includes or merges, or that hold an XDMF file's arrays."""
    found = [path.resolve()]
    for file in found:
        with suppress(OSError, ValueError):
            if pattern := _REFERENCES.get(file.suffix.lower()):
                for name in pattern.findall(file.read_bytes()):
                    other = (file.parent / name.decode(errors="replace")).resolve()
                    found += [other] if other not in found and other.is_file() else []
    return found[1:]
