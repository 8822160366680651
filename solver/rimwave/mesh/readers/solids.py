"""Meshes the solids of a STEP or BREP file, and what a closed STL or OBJ surface encloses."""

import math
import re
import tempfile
from dataclasses import replace
from pathlib import Path

import gmsh
import numpy as np

from rimwave.case.mesh_files import SURFACE_SUFFIXES
from rimwave.mesh.readers.enclosure import OpenSurfaceError
from rimwave.mesh.readers.filling import fill
from rimwave.mesh.readers.gmsh_model import gmsh_model
from rimwave.mesh.readers.meshing import Meshed, Request, mesh_model
from rimwave.mesh.readers.open_edges import with_picture
from rimwave.mesh.readers.scripts import check_size
from rimwave.mesh.readers.surface import read_stl
from rimwave.mesh.readers.wavefront import read_obj
from rimwave.support.errors import InputError

_SHRINKINGS = 1.0, 0.9, 0.75, 0.6, 0.4
_CROSSING = re.compile("PLC Error|overlapping facets|Invalid boundary mesh")
_STEP_UNITS = {
    rb"(?i)CONVERSION_BASED_UNIT\s*\(\s*'INCH": "INCH",
    rb"(?i)CONVERSION_BASED_UNIT\s*\(\s*'F(OO|EE)T": "FT",
    rb"SI_UNIT\s*\(\s*\.MILLI\.\s*,\s*\.METRE": "MM",
    rb"SI_UNIT\s*\(\s*\.CENTI\.\s*,\s*\.METRE": "CM",
    rb"SI_UNIT\s*\(\s*\.MICRO\.\s*,\s*\.METRE": "UM",
    rb"SI_UNIT\s*\(\s*\$\s*,\s*\.METRE": "M",
}


def mesh_solids(path: Path, request: Request) -> Meshed:
    """Large facets on two close surfaces can cross. The size is then made a little smaller."""
    for shrinking in _SHRINKINGS[:-1]:
        try:
            return _meshed(path, request, shrinking)
        except InputError as error:
            if not (path.suffix.lower() in SURFACE_SUFFIXES and _CROSSING.search(str(error))):
                raise
    return _meshed(path, request, _SHRINKINGS[-1])


def _meshed(path: Path, request: Request, shrinking: float) -> Meshed:
    content, suffix = path.read_bytes(), path.suffix.lower()
    with tempfile.TemporaryDirectory() as folder, gmsh_model({}):
        copy = Path(folder, f"body{suffix}")
        copy.write_bytes(content)
        if suffix in SURFACE_SUFFIXES:
            try:
                fill(read_stl(copy) if suffix == ".stl" else read_obj(copy))
            except OpenSurfaceError as error:
                raise with_picture(error, path) from None
        else:
            # Lengths stay the file's own numbers. OpenCASCADE would turn them into millimetres.
            unit = next((x for mark, x in _STEP_UNITS.items() if re.search(mark, content)), "")
            gmsh.option.setString("Geometry.OCCTargetUnit", unit)
            _join_solids(copy)
        if shrinking < 1:
            usual = math.dist(*np.reshape(gmsh.model.getBoundingBox(-1, -1), (2, 3))) / 10
            request = replace(request, size=shrinking * (request.size or usual))
        made = mesh_model(request)
    if request.size:
        check_size(made, request.size, request.refine - made.refinements, is_fixed=False)
    return made


def _join_solids(path: Path) -> None:
    """Each solid and each face is a group, with the number and the label that Gmsh shows."""
    occ = gmsh.model.occ
    occ.importShapes(str(path))
    occ.synchronize()
    dimension = gmsh.model.getDimension()
    if dimension < 2:
        raise InputError("it has no solids or faces. Export it again.")
    entities = gmsh.model.getEntities(dimension) + gmsh.model.getEntities(dimension - 1)
    labels = [gmsh.model.getEntityName(*entity).rpartition("/")[2] for entity in entities]
    pieces = [[entity] for entity in entities]
    if len(gmsh.model.getEntities(dimension)) > 1:  # or no wave would pass between them
        pieces = _fragments(entities)
    names = {}
    for (of_dimension, number), label, parts in zip(entities, labels, pieces, strict=True):
        gmsh.model.addPhysicalGroup(of_dimension, [tag for _, tag in parts], number)
        if label.strip() and not label.startswith("Open CASCADE"):
            names[of_dimension, number] = label.strip()
    for (of_dimension, number), label in names.items():
        # Gmsh lets only one group have a name, so the blanks tell them apart until they are cut.
        gmsh.model.setPhysicalName(of_dimension, number, label + " " * number)


def _fragments(entities: list[tuple[int, int]]) -> list[list[tuple[int, int]]]:
    """What becomes of each entity when all are joined. Gmsh leaves out some that stay whole."""
    occ = gmsh.model.occ
    centres = [np.array(occ.getCenterOfMass(*entity)) for entity in entities]
    pieces = occ.fragment(entities, [])[1]
    occ.synchronize()
    now = {entity: occ.getCenterOfMass(*entity) for entity in gmsh.model.getEntities() if entity[0]}
    return [
        parts
        or [min((x for x in now if x[0] == entity[0]), key=lambda x: math.dist(now[x], centre))]
        for entity, centre, parts in zip(entities, centres, pieces, strict=True)
    ]
