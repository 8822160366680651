"""Gives Gmsh the volumes that a closed surface encloses."""

import math
from collections import defaultdict

import gmsh
import numpy as np

from rimwave.mesh.readers.enclosure import closed
from rimwave.mesh.readers.surface import TRIANGLE, Surface, components, encloses

_LINE = 1  # Gmsh's number for it
_SHARP = math.radians(40)  # a bend that is kept as an edge, or as a corner of an edge


def fill(surface: Surface) -> None:
    """Each group of the surface is a boundary group. A shell inside another is a cavity."""
    surface = closed(surface)
    patches = _patches(surface)
    shell_of = components(len(surface.points), surface.edges)[surface.triangles[:, 0]]
    by_shell, by_group = defaultdict(list), defaultdict(list)
    for tag, triangle in patches.items():
        by_shell[shell_of[triangle]].append(tag)
        for number in surface.groups_of[int(surface.kinds[triangle])]:
            by_group[number].append(tag)
    shells = [surface.points[surface.triangles[shell_of == shell]] for shell in by_shell]
    around = [
        [j for j, other in enumerate(shells) if j != i and encloses(other, shell[0, 0])]
        for i, shell in enumerate(shells)
    ]
    gmsh.model.mesh.createGeometry()
    loops = [gmsh.model.geo.addSurfaceLoop(tags) for tags in by_shell.values()]
    for index, outer in enumerate(around):
        if len(outer) % 2 == 0:
            holes = [loops[j] for j, x in enumerate(around) if sorted([*outer, index]) == x]
            gmsh.model.geo.addVolume([loops[index], *holes])
    gmsh.model.geo.synchronize()
    for number, tags in by_group.items():
        # Gmsh lets only one group have a name, so the blanks tell them apart until they are cut.
        gmsh.model.addPhysicalGroup(2, tags, number, surface.names[number] + " " * number)


def _patches(surface: Surface) -> dict[int, int]:
    """Has Gmsh cut it at sharp bends and between groups. Returns a triangle of each patch."""
    mesh, count = gmsh.model.mesh, len(surface.triangles)
    whole, borders = gmsh.model.addDiscreteEntity(2), gmsh.model.addDiscreteEntity(1)
    mesh.addNodes(2, whole, 1 + np.arange(len(surface.points)), surface.points.ravel())
    mesh.addElementsByType(whole, TRIANGLE, 1 + np.arange(count), 1 + surface.triangles.ravel())
    ends = np.sort(surface.edges, axis=1)
    pairs = np.lexsort(ends.T).reshape(-1, 2)  # the two copies of each edge
    first, second = surface.kinds[pairs // 3].T
    mesh.addElementsByType(borders, _LINE, [], 1 + ends[pairs[first != second, 0]].ravel())
    mesh.classifySurfaces(_SHARP, True, True, _SHARP)
    tags = [tag for _, tag in gmsh.model.getEntities(2)]
    return {tag: int(mesh.getElementsByType(TRIANGLE, tag)[0][0]) - 1 for tag in tags}
