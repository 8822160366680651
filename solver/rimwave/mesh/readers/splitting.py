"""Splits prisms, pyramids and the hexahedra among them into tetrahedra that meet face to face.

Each quadrilateral face is cut through its lowest-numbered vertex, so both its cells agree. A cell
is then the cone from its own lowest vertex over the faces that do not hold it (Dompierre, Labbé,
Vallet and Camarero, 8th International Meshing Roundtable, 1999).
"""

from collections.abc import Iterator

import gmsh
import numpy as np

from rimwave.mesh.reference import ReferenceCell
from rimwave.support.arrays import Floats, Indices

_FACES = {  # in Gmsh's numbering, by the number of vertices
    4: "012 013 023 123",
    5: "0123 014 124 234 304",
    6: "012 345 0143 1254 2035",
    8: "0123 4567 0154 1265 2376 3047",
}


def halved(quadrilaterals: Indices) -> Indices:
    """Faces with their vertices in cyclic order, each as two triangles."""
    turned = (quadrilaterals.argmin(axis=1)[:, None] + np.arange(4)) % 4
    return np.take_along_axis(quadrilaterals, turned, 1)[:, [[0, 1, 2], [0, 2, 3]]].reshape(-1, 3)


def as_tetrahedra(
    blocks: list[tuple[int, Indices]], nodes: Floats, cell: ReferenceCell
) -> tuple[list[Indices], Floats]:
    """For blocks of a Gmsh type and its elements' nodes. Vertices keep their numbers."""
    weights = np.rint(cell.order * cell.straight.shape_functions(cell.nodes)).astype(int)
    # A node is known by its tetrahedron's vertices, each as often as its weight says.
    spelling = np.array([np.repeat(np.arange(4), row) for row in weights])
    keys, places, counts = [], [], []
    for gmsh_type, members in blocks:
        parts = list(_tetrahedra(gmsh_type, members, nodes, weights / cell.order))
        keys += [np.sort(corners[:, spelling], axis=-1) for corners, _ in parts]
        places += [positions for _, positions in parts]
        counts.append(sum(len(corners) for corners, _ in parts))
    distinct, first, numbers = np.unique(
        np.concatenate(keys).reshape(-1, cell.order), axis=0, return_index=True, return_inverse=True
    )
    is_vertex = distinct[:, 0] == distinct[:, -1]
    renumbered = np.where(is_vertex, distinct[:, 0], len(nodes) + np.arange(len(distinct)))
    cells = renumbered[numbers].reshape(-1, len(cell.nodes))
    added = np.concatenate(places).reshape(-1, 3)[first]
    return np.split(cells, np.cumsum(counts)[:-1]), np.vstack([nodes, added])


def _tetrahedra(
    gmsh_type: int, members: Indices, nodes: Floats, weights: Floats
) -> Iterator[tuple[Indices, Floats]]:
    """Their vertices, and the places of their nodes on the cells that they come from."""
    *_, reference, count = gmsh.model.mesh.getElementProperties(gmsh_type)
    reference = reference.reshape(-1, 3)
    faces = [np.array(list(map(int, face))) for face in _FACES[count].split()]
    lowest = [members[:, :count].argmin(axis=1)]
    lowest += [members[:, face].argmin(axis=1) * (len(face) == 4) for face in faces]
    patterns, pattern_of = np.unique(np.column_stack(lowest), axis=0, return_inverse=True)
    for index, (apex, *starts) in enumerate(patterns):
        alike = members[pattern_of == index]
        for face, start in zip(faces, starts, strict=True):
            ring = np.roll(face, -start)
            for k in range(1, len(face) - 1) if apex not in face else []:
                corners = [apex, ring[0], ring[k], ring[k + 1]]
                points = (weights @ reference[corners]).ravel()
                shapes = gmsh.model.mesh.getBasisFunctions(gmsh_type, points, "Lagrange")[1]
                yield alike[:, corners], shapes.reshape(len(weights), -1) @ nodes[alike]
