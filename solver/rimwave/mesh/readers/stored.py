"""Reads stored meshes through Gmsh: its own format, UNV, Nastran, Medit, VTK and MED."""

import re
import tempfile
from pathlib import Path

import gmsh
import numpy as np

from rimwave.mesh.plain import PlainMesh
from rimwave.mesh.readers import vtk
from rimwave.mesh.readers.gmsh_elements import Memberships, extract, group_names, physical_groups
from rimwave.mesh.readers.gmsh_model import gmsh_model
from rimwave.support.arrays import Indices
from rimwave.support.errors import LOG, InputError
from rimwave.support.sheets import decode

_NAMES = re.compile(rb"\$PhysicalNames(.*?)\$EndPhysicalNames\s*", re.DOTALL)
_LAST_WORDS = {".unv": rb"-1\s*$", ".bdf": rb"(?i)ENDDATA", ".mesh": rb"(?i)\bEnd\s*$"}


def read_foreign(path: Path) -> PlainMesh:
    """Where a format has no named groups, its elements' numbers are the groups."""
    suffix, content = path.suffix.lower().replace(".nas", ".bdf"), path.read_bytes()
    if suffix != ".med" and b"BINARY" not in content[:1000]:
        content = decode(content)[0].encode()
    if not re.search(_LAST_WORDS.get(suffix, b""), content[-10_000:]):
        LOG.warning(f"{path} lacks the closing line of its format. Check that it is not cut off.")
    with tempfile.TemporaryDirectory() as folder, gmsh_model({}):
        copy = Path(folder, f"mesh{suffix}")
        copy.write_bytes(vtk.as_oldest_text(content) if suffix == ".vtk" else content)
        gmsh.merge(str(copy))
        if suffix == ".vtk":
            return extract(_regrouped(vtk.cell_numbers(content)), {})
        memberships = physical_groups()
        if not any(memberships.values()):
            memberships = {entity: [entity[1]] * (entity[1] > 0) for entity in memberships}
        return extract(memberships, group_names())


def _regrouped(numbers: Indices) -> Memberships:
    """Make an entity for each number. Gmsh has tagged the elements in the file's order."""
    if not len(numbers):
        return physical_groups()
    memberships, first = {}, min(x.min() for x in gmsh.model.mesh.getElements()[1])
    for kind in gmsh.model.mesh.getElementTypes():
        dimension = gmsh.model.mesh.getElementProperties(kind)[1]
        tags, nodes = gmsh.model.mesh.getElementsByType(kind)
        own = numbers[tags - first]
        for number in np.unique(own).tolist():
            entity = gmsh.model.addDiscreteEntity(dimension)
            members = nodes.reshape(len(tags), -1)[own == number]
            gmsh.model.mesh.addElementsByType(entity, kind, [], members.ravel())
            memberships[dimension, entity] = [number] * (number >= 0)
    return memberships


def read_msh(path: Path, is_periodic: bool = False) -> PlainMesh:
    content, version = _checked(path.read_bytes())
    names = _group_names(content)
    # Gmsh gives groups to whole entities. An MSH 2 file may put elements of several groups in one
    # entity, so there the groups are made the entities.
    by_element = version < 3
    with (
        tempfile.TemporaryDirectory() as folder,
        gmsh_model({"Mesh.SwitchElementTags": by_element}),
    ):
        # A copy, because Gmsh would also run a script named like the file with .opt added.
        copy = Path(folder, "mesh.msh")
        copy.write_bytes(_NAMES.sub(b"", content, count=1))
        gmsh.merge(str(copy))
        memberships = physical_groups()
        if by_element:
            memberships = {entity: _own_number(*entity) for entity in memberships}
        if b"\n$Periodic" in content and not is_periodic:
            LOG.warning(
                "The mesh has a periodic section. It is not used: those sides are walls, unless "
                "a boundary of the type periodic names them."
            )
        return extract(memberships, names)


def _own_number(dimension: int, tag: int) -> list[int]:
    parent_dimension, parent = gmsh.model.getParent(dimension, tag)
    if parent_dimension >= 0:  # a piece of a partitioned mesh
        tag = parent if parent_dimension == dimension else 0
    return [tag] if tag else []


def _checked(content: bytes) -> tuple[bytes, float]:
    """Refuse what Gmsh would half read, or would run as a script."""
    if not re.search(rb"\$MeshFormat\s+[\d.]+ 1 ", content[:1000]):
        content = decode(content)[0].encode()
    if not content.strip():
        raise InputError("the file is empty. Export the mesh again.")
    header = re.search(rb"\$MeshFormat\s+(\d(\.\d)?)", content[:10_000])
    if not header:
        raise InputError(
            "it does not begin with $MeshFormat. Export it from Gmsh as MSH 4.1 or 2.2."
        )
    last = re.search(rb"\$End(\w+)$", content.rstrip()[-100:])
    closed = last and re.search(rb"\$%b\s" % last[1], content)
    if not closed or b"$EndElements" not in content:
        raise InputError("the file is cut off, or holds no elements. Copy or export it again.")
    return content[header.start() :], float(header[1])


def _group_names(content: bytes) -> dict[tuple[int, int], str]:
    section = _NAMES.search(content)
    lines = re.findall(r'(\d+)\s+(\d+)\s+"(.*)"', decode(section[1])[0]) if section else []
    return {(int(dimension), int(number)): name for dimension, number, name in lines}
