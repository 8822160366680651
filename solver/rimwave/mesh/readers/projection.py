"""Spaces the nodes of quadrilaterals on curved surfaces smoothly.

Gmsh's search leaves each node on its surface, but some 1e-4 to one side. A polynomial of high order
through such nodes swings off the surface between them by about as much.
"""

import gmsh
import numpy as np

from rimwave.support.arrays import Floats, Indices

_ITERATIONS = 8


def smooth_surface_nodes() -> None:
    for _, surface in gmsh.model.getEntities(2):
        if gmsh.model.getType(2, surface).startswith(("Plane", "Discrete")):
            continue
        for kind, _, tags in zip(*gmsh.model.mesh.getElements(2, surface), strict=True):
            name, _, order, count, reference, _ = gmsh.model.mesh.getElementProperties(kind)
            if name.startswith("Quadrilateral") and order > 1:
                rows = np.lexsort(reference.reshape(-1, 2).round(9).T).reshape(order + 1, -1)
                _smooth(surface, tags.reshape(-1, count)[:, rows])


def _smooth(surface: int, grids: Indices) -> None:
    """`grids` has the nodes' tags as [cell, row, column]. Edges go first, as the rest follows."""
    edges = np.concatenate([grids[:, [0, -1]], grids.swapaxes(1, 2)[:, [0, -1]]])
    _project(surface, edges[..., 1:-1], _between_ends(_positions(edges), 2)[:, :, 1:-1])
    nodes = _positions(grids)
    ruled = _between_ends(nodes, 1)
    coons = ruled + _between_ends(nodes - ruled, 2)
    _project(surface, grids[:, 1:-1, 1:-1], coons[:, 1:-1, 1:-1])


def _positions(tags: Indices) -> Floats:
    return np.reshape([gmsh.model.mesh.getNode(tag)[0] for tag in tags.ravel()], (*tags.shape, 3))


def _between_ends(nodes: Floats, axis: int) -> Floats:
    return np.linspace(nodes.take(0, axis), nodes.take(-1, axis), nodes.shape[axis], axis=axis)


def _project(surface: int, tags: Indices, targets: Floats) -> None:
    """By Gauss-Newton steps from where they are. Nodes on the surface's curves stay."""
    own, positions, _ = gmsh.model.mesh.getNodes(2, surface, returnParametricCoord=False)
    moved, among_own, among_given = np.intersect1d(own, tags, return_indices=True)
    if not len(moved):
        return
    given, targets = positions.reshape(-1, 3)[among_own], targets.reshape(-1, 3)[among_given]
    uv = gmsh.model.getParametrization(2, surface, given.ravel()).reshape(-1, 2)
    for _ in range(_ITERATIONS):
        gaps = targets - gmsh.model.getValue(2, surface, uv.ravel()).reshape(-1, 3)
        tangents = gmsh.model.getDerivative(2, surface, uv.ravel()).reshape(-1, 2, 3)
        uv += (gaps[:, None] @ np.linalg.pinv(tangents, 1e-6))[:, 0]
    found = gmsh.model.getValue(2, surface, uv.ravel()).reshape(-1, 3)
    # Near a pole the steps may stray. Then Gmsh's node is the better one.
    distances = [np.linalg.norm(x - targets, axis=1) for x in (found, given)]
    for k in np.flatnonzero(distances[0] <= distances[1] * (1 + 1e-6)):
        gmsh.model.mesh.setNode(moved[k], found[k], uv[k])
