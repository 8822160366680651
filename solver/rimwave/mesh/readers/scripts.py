"""Runs .geo scripts as Gmsh itself would, but for the case's size, order and refinement."""

import re
import tempfile
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

import gmsh
import numpy as np

from rimwave.case.mesh_files import companions
from rimwave.mesh.readers.gmsh_model import gmsh_model
from rimwave.mesh.readers.meshing import Meshed, Request, mesh_model, size_commands
from rimwave.support.errors import LOG
from rimwave.support.sheets import decode

_NO_CODE = re.compile(r'("[^"\n]*"|//[^\n]*|/\*.*?\*/)', re.DOTALL)
_MESH_COMMAND = re.compile(r"(?<![\w.])(?<!Coherence )Mesh(?=\s+[\w(]|\s*\()")
_EXIT = re.compile(r"\bExit\s*0?\s*;")
_LINEAR = re.compile(r"\bSetOrder\s+1\s*;|\bMesh\.ElementOrder\s*=\s*1\s*;")
_FIXED_COUNTS = re.compile(r"\b(Transfinite\w*|Layers)\b")


def mesh_shape(path: Path, request: Request, constants: Mapping[str, float]) -> Meshed:
    """Of one of rimwave's own scripts."""
    with gmsh_model({}):
        for name, value in constants.items():
            gmsh.parser.setNumber(name, [value])
        gmsh.merge(str(path))
        return mesh_model(request)


def mesh_script(path: Path, request: Request) -> Meshed:
    """Of a user's script. That can end the process, so call it through `in_child`."""
    scripts = [path, *(x for x in companions(path) if x.suffix.lower() == ".geo")]
    code = "".join(_NO_CODE.sub(" ", decode(x.read_bytes())[0]) for x in scripts)
    with gmsh_model({}), tempfile.TemporaryDirectory() as folder:
        gmsh.merge(str(_prepared(scripts, Path(folder), request.size)))
        made = mesh_model(request, own_order=1 if _LINEAR.search(code) else 2)
        is_fixed = bool(_FIXED_COUNTS.search(code)) or _is_stored()
    halvings = len(re.findall(r"\bRefineMesh\b", code)) + request.refine - made.refinements
    if request.size:
        check_size(made, request.size, halvings, is_fixed)
    return made._replace(has_slits="Crack" in code)


def _is_stored() -> bool:
    entities = gmsh.model.getEntities(gmsh.model.getDimension())
    return any(gmsh.model.getType(*entity).startswith("Discrete") for entity in entities)


def check_size(made: Meshed, size: float, halvings: int, is_fixed: bool) -> None:
    mesh = made.mesh
    ends = mesh.nodes[mesh.cells[:, mesh.cell.edges]]
    largest = np.linalg.norm(ends[:, :, 0] - ends[:, :, 1], axis=-1).mean(axis=1).max()
    largest *= 2**halvings
    low, high = (0.9, 1.25) if is_fixed else (0.5, 2.5)
    if not low <= largest / size <= high:
        cause = "it fixes the number of cells, or holds stored ones"
        cause = cause if is_fixed else "its own sizes, fields or small features decide"
        LOG.warning(
            f"mesh.size = {size:g} is not followed: the largest cells have edges of {largest:.2g}, "
            f"because in this file {cause}. Use mesh.refine, or change the file."
        )


def _prepared(scripts: list[Path], folder: Path, size: float | None) -> Path:
    """The first of some scripts, among clean copies of those that need one."""
    texts = {x.resolve(): _rewritten(decode(x.read_bytes())[0], size).encode() for x in scripts}
    changed = [
        path
        for path, text in texts.items()
        if text != path.read_bytes().replace(b"\r\n", b"\n") or Path(f"{path}.opt").exists()
    ]
    if not changed:
        return scripts[0]
    # The copies stand in a mirror of the file system, so that they find all that they name.
    copies = {scripts[0].absolute().parent.resolve() / scripts[0].name: next(iter(texts.values()))}
    copies = texts | copies
    parents = {parent for path in copies for parent in path.parents}
    for parent in sorted(parents):
        mirror = folder / parent.relative_to("/")
        mirror.mkdir(exist_ok=True)
        with suppress(OSError):  # a folder above may be closed to listing
            for entry in parent.iterdir():
                if entry not in parents and entry not in copies and entry.suffix != ".opt":
                    (mirror / entry.name).symlink_to(entry)
    for path, text in copies.items():
        (folder / path.relative_to("/")).write_bytes(text)
    return folder / scripts[0].absolute().parent.resolve().relative_to("/") / scripts[0].name


def _rewritten(text: str, size: float | None) -> str:
    """Gmsh reads plain UTF-8 only, and drops a last line that has no end."""
    pieces = _NO_CODE.split(text.removesuffix("\n") + "\n")
    for index in range(0, len(pieces), 2):
        pieces[index] = _EXIT.sub("Abort;", pieces[index])  # it ends the script, and not Gmsh
        if size:
            pieces[index] = _MESH_COMMAND.sub(f"{size_commands(size)}Mesh", pieces[index])
    return "".join(pieces)
