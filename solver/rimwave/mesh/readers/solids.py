"""Meshes the solids of a STEP or BREP file, and what a closed STL surface encloses."""

import math
import re
import tempfile
from collections import defaultdict
from pathlib import Path

import gmsh
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from rimwave.mesh.readers.gmsh_model import gmsh_model
from rimwave.mesh.readers.meshing import Meshed, Request, mesh_model
from rimwave.mesh.readers.scripts import check_size
from rimwave.support.arrays import Floats
from rimwave.support.errors import InputError, point_text

_TRIANGLE = 2  # Gmsh's number for it
_SHARP = math.radians(40)  # a bend of an STL surface that is kept as an edge
_STEP_UNITS = {
    rb"(?i)CONVERSION_BASED_UNIT\s*\(\s*'INCH": "INCH",
    rb"(?i)CONVERSION_BASED_UNIT\s*\(\s*'F(OO|EE)T": "FT",
    rb"SI_UNIT\s*\(\s*\.MILLI\.\s*,\s*\.METRE": "MM",
    rb"SI_UNIT\s*\(\s*\.CENTI\.\s*,\s*\.METRE": "CM",
    rb"SI_UNIT\s*\(\s*\.MICRO\.\s*,\s*\.METRE": "UM",
    rb"SI_UNIT\s*\(\s*\$\s*,\s*\.METRE": "M",
}


def mesh_solids(path: Path, request: Request) -> Meshed:
    content, suffix = path.read_bytes(), path.suffix.lower()
    with tempfile.TemporaryDirectory() as folder, gmsh_model({}):
        copy = Path(folder, f"body{suffix}")
        copy.write_bytes(content)
        if suffix == ".stl":
            _fill_surface(copy)
        else:
            # Lengths stay the file's own numbers. OpenCASCADE would turn them into millimetres.
            unit = next((x for mark, x in _STEP_UNITS.items() if re.search(mark, content)), "")
            gmsh.option.setString("Geometry.OCCTargetUnit", unit)
            _join_solids(copy)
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


def _fill_surface(path: Path) -> None:
    """Each `solid` of the file is a boundary group. A shell inside another is a cavity."""
    gmsh.merge(str(path))
    gmsh.model.mesh.removeDuplicateNodes()
    solids = gmsh.model.getEntities(2)
    names = {number: gmsh.model.getEntityName(2, number).strip() for _, number in solids}
    solid_of = {
        int(element): number
        for _, number in solids
        for element in gmsh.model.mesh.getElementsByType(_TRIANGLE, number)[0]
    }
    _refuse_open_surface()
    gmsh.model.mesh.classifySurfaces(_SHARP, True, True, math.pi)
    patches = defaultdict(list)
    for _, tag in gmsh.model.getEntities(2):
        patches[solid_of[int(gmsh.model.mesh.getElementsByType(_TRIANGLE, tag)[0][0])]].append(tag)
    shells = _shells()
    around = [[j for j in range(len(shells)) if j != i and _encloses(shells[j][1], x[0, 0])]
              for i, (_, x) in enumerate(shells)]  # fmt: skip
    gmsh.model.mesh.createGeometry()
    loops = [gmsh.model.geo.addSurfaceLoop(tags) for tags, _ in shells]
    for index, outer in enumerate(around):
        if len(outer) % 2 == 0:
            holes = [loops[j] for j, x in enumerate(around) if sorted([*outer, index]) == x]
            gmsh.model.geo.addVolume([loops[index], *holes])
    gmsh.model.geo.synchronize()
    for number, tags in patches.items():
        gmsh.model.addPhysicalGroup(2, tags, number, names[number] + " " * number)


def _refuse_open_surface() -> None:
    triangles = gmsh.model.mesh.getElementsByType(_TRIANGLE)[1].reshape(-1, 3)
    if not len(triangles):
        raise InputError("it has no triangles. Export it again.")
    edges = np.sort(triangles[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2), axis=1)
    edges, counts = np.unique(edges, axis=0, return_counts=True)
    if (counts != 2).any():
        where = point_text(gmsh.model.mesh.getNode(edges[counts != 2][0, 0])[0])
        raise InputError(
            f"its surface is not closed: {(counts != 2).sum()} edges do not lie between exactly "
            f"two triangles, one of them at {where}. Make it watertight."
        )


def _shells() -> list[tuple[list[int], Floats]]:
    """The surfaces of each connected shell, and its triangles as [triangle, corner, axis]."""
    tags, coordinates, _ = gmsh.model.mesh.getNodes(returnParametricCoord=False)
    nodes = np.empty((int(tags.max()) + 1, 3))
    nodes[tags] = coordinates.reshape(-1, 3)
    corners = {
        tag: gmsh.model.mesh.getElementsByType(_TRIANGLE, tag)[1].reshape(-1, 3).astype(int)
        for _, tag in gmsh.model.getEntities(2)
    }
    every = np.vstack(list(corners.values()))
    links = np.ones(2 * len(every)), (every[:, :2].ravel(), every[:, 1:].ravel())
    _, shell_of = connected_components(sparse.coo_array(links, (len(nodes),) * 2), directed=False)
    members = defaultdict(list)
    for tag, triangles in corners.items():
        members[shell_of[triangles[0, 0]]].append(tag)
    return [(x, nodes[np.vstack([corners[tag] for tag in x])]) for x in members.values()]


def _encloses(triangles: Floats, point: Floats) -> bool:
    """Whether a ray from the point, in a direction that favours no edge, crosses an odd number."""
    ray = np.array([0.5377, 0.3188, 0.7805])
    a, b, c = np.moveaxis(triangles - point, 1, 0)
    sides = np.sign([np.cross(p, q) @ ray for p, q in ((a, b), (b, c), (c, a))])
    ahead = np.sign((np.cross(a, b) * c).sum(axis=1))
    return bool((sides == ahead).all(axis=0).sum() % 2)
