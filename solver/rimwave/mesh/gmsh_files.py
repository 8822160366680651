"""Reads .msh files and meshes .geo scripts, through Gmsh. Only rank 0 does this."""

import re
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import gmsh
import numpy as np

from rimwave.case.text import decode
from rimwave.mesh.blending import with_smooth_interiors
from rimwave.mesh.gmsh_elements import cell_of, extract, physical_groups
from rimwave.mesh.plain import PlainMesh
from rimwave.mesh.reference import ReferenceCell
from rimwave.mesh.resample import TURNS, best_turns
from rimwave.support.errors import LOG, InputError
from rimwave.support.interruption import keeping_signal_handlers

_TETRAHEDRON = 4  # Gmsh's number for it
_NAMES = re.compile(rb"\$PhysicalNames(.*?)\$EndPhysicalNames\s*", re.DOTALL)


@contextmanager
def _gmsh_model(options: Mapping[str, float]) -> Iterator[None]:
    """A model of our own. A program that is using Gmsh itself gets its state back."""
    ours = not gmsh.isInitialized()
    if ours:
        with keeping_signal_handlers():
            gmsh.initialize(readConfigFiles=False, interruptible=False)
    options = {"General.Terminal": 0, **options}
    before = {name: gmsh.option.getNumber(name) for name in options}
    current = gmsh.model.getCurrent()
    gmsh.model.add("rimwave")
    try:
        for name, value in options.items():
            gmsh.option.setNumber(name, value)
        yield
    except Exception as error:
        if type(error) is not Exception:  # Gmsh raises nothing more specific
            raise
        raise InputError(f"Gmsh reports '{error}'. Open the file in Gmsh to mend it.") from None
    finally:
        if ours:
            with keeping_signal_handlers():
                gmsh.finalize()
        else:
            gmsh.model.remove()
            gmsh.model.setCurrent(current)
            for name, value in before.items():
                gmsh.option.setNumber(name, value)


def read_msh(path: Path) -> PlainMesh:
    content, version = _checked(path.read_bytes())
    names = _group_names(content)
    # Gmsh gives groups to whole entities. An MSH 2 file may put elements of several groups in one
    # entity, so there the groups are made the entities.
    by_element = version < 3
    with (
        tempfile.TemporaryDirectory() as folder,
        _gmsh_model({"Mesh.SwitchElementTags": by_element}),
    ):
        # A copy, because Gmsh would also run a script named like the file with .opt added.
        copy = Path(folder, "mesh.msh")
        copy.write_bytes(_NAMES.sub(b"", content, count=1))
        gmsh.merge(str(copy))
        memberships = physical_groups()
        if by_element:
            memberships = {entity: _own_number(*entity) for entity in memberships}
        if b"\n$Periodic" in content:
            LOG.warning(
                "The mesh has a periodic section. It is not used: those sides are boundaries."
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


def mesh_script(
    path: Path,
    order: int | None,
    refine: int,
    size: float | None = None,
    constants: Mapping[str, float] | None = None,
    check: Callable[[ReferenceCell, float, int], None] = lambda cell, count, refine: None,
) -> PlainMesh:
    """Mesh a .geo script. Refinement and higher orders put new nodes on the true geometry.

    `check` is told how many cells are about to be made, and may refuse.
    """
    with _gmsh_model({}):
        for name, value in (constants or {}).items():
            gmsh.parser.setNumber(name, [value])
        _run_script(path)
        order = order or max(2, int(gmsh.option.getNumber("Mesh.ElementOrder")))
        dimension = gmsh.model.getDimension()
        if size and dimension > 1:
            low, high = np.reshape(gmsh.model.getBoundingBox(-1, -1), (2, 3))
            simplex = ReferenceCell("triangle" if dimension == 2 else "tetrahedron", order)
            # Few bodies fill less than a twentieth of their bounding box.
            check(simplex, np.prod((high - low)[:dimension] / max(size, 1e-30)) / 10, refine)
            gmsh.option.setNumber("Mesh.MeshSizeFromPoints", 0)
            gmsh.option.setNumber("Mesh.MeshSizeMax", size)
        gmsh.option.setNumber("Mesh.ElementOrder", 1)
        gmsh.option.setNumber("Mesh.SecondOrderIncomplete", 0)
        if size or not len(gmsh.model.mesh.getElementTypes(dimension)):
            gmsh.model.mesh.clear()
            gmsh.model.mesh.generate(3)
        kinds, tags, _ = gmsh.model.mesh.getElements(max(dimension, 2))
        for kind, cells in zip(kinds, tags, strict=True):
            check(ReferenceCell(cell_of(kind).name, order), len(cells), refine)
        for _ in range(refine):
            _turn_tetrahedra()
            gmsh.model.mesh.refine()
        gmsh.model.mesh.setOrder(order)
        names = {key: gmsh.model.getPhysicalName(*key) for key in gmsh.model.getPhysicalGroups()}
        return with_smooth_interiors(extract(physical_groups(), names))


def _turn_tetrahedra() -> None:
    """Gmsh cuts a tetrahedron along the diagonal from its edge 02 to 13. Make that the shortest."""
    tags, coordinates, _ = gmsh.model.mesh.getNodes(returnParametricCoord=False)
    by_tag = np.argsort(tags)
    for _, volume in gmsh.model.getEntities(3):
        cells = gmsh.model.mesh.getElementsByType(_TETRAHEDRON, volume)[1].reshape(-1, 4)
        if len(cells):
            corners = coordinates.reshape(-1, 3)[
                by_tag[np.searchsorted(tags, cells, sorter=by_tag)]
            ]
            turned = np.take_along_axis(cells, TURNS[best_turns(corners)], axis=1)
            gmsh.model.mesh.removeElements(3, volume)
            gmsh.model.mesh.addElementsByType(volume, _TETRAHEDRON, [], turned.ravel())


def _run_script(path: Path) -> None:
    content = path.read_bytes()
    text = decode(content)[0].encode().removesuffix(b"\n") + b"\n"
    if text == content.replace(b"\r\n", b"\n") and not Path(f"{path}.opt").exists():
        gmsh.merge(str(path))
        return
    # Gmsh reads plain UTF-8 only, and drops a last line that has no end. The links let a clean
    # copy find the files that it includes.
    with tempfile.TemporaryDirectory() as folder:
        for sibling in path.absolute().parent.iterdir():
            if not sibling.name.startswith(path.name):
                Path(folder, sibling.name).symlink_to(sibling)
        Path(folder, path.name).write_bytes(text)
        gmsh.merge(str(Path(folder, path.name)))
