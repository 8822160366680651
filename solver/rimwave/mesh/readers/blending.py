"""Places the inner nodes of curved simplices so that high orders converge at the full rate.

The curve of each edge is extended into the cell by λ_i λ_j (λ_j − λ_i)^k, and likewise the bulge of
each boundary face. The k-th derivatives of the cell's map are then O(h^k), as the theory asks
(M. Lenoir, SIAM J. Numer. Anal. 23, 1986). Gmsh's own inner nodes lose half an order or more.
"""

import itertools
from dataclasses import replace

import numpy as np

from rimwave.mesh.plain import PlainMesh
from rimwave.support.arrays import Floats


def with_smooth_interiors(mesh: PlainMesh) -> PlainMesh:
    cell = mesh.cell
    if not cell.is_simplex or cell.order < 3:
        return mesh
    weights = np.column_stack([1 - cell.nodes.sum(axis=1), cell.nodes]).T
    basis = list(weights)
    for a, b in itertools.combinations(weights, 2):
        basis += [a * b * (b - a) ** k for k in range(cell.order - 1)]
    nodes = _blended(mesh, mesh.nodes, basis)
    if cell.dimension == 3:
        _return_to_boundary(mesh, nodes, weights)
        for a, b, c in itertools.combinations(weights, 3):
            powers = [(i, j) for j in range(cell.order - 2) for i in range(cell.order - 2 - j)]
            basis += [a * b * c * (b - a) ** i * (c - a) ** j for i, j in powers]
        nodes = _blended(mesh, nodes, basis)
    return replace(mesh, nodes=nodes)


def _blended(mesh: PlainMesh, nodes: Floats, basis: list[Floats]) -> Floats:
    """Interpolate each cell's first nodes, of which Basix has the inner ones last."""
    values, given = np.column_stack(basis), len(basis)
    blend = values[given:] @ np.linalg.inv(values[:given])
    result = nodes.copy()
    result[mesh.cells[:, given:]] = blend @ nodes[mesh.cells[:, :given]]
    return result


def _return_to_boundary(mesh: PlainMesh, nodes: Floats, weights: Floats) -> None:
    """Move the nodes inside boundary faces along the normal, on to the surface that Gmsh found."""
    cell = mesh.cell
    is_unshared = np.bincount(mesh.cells.ravel()) == 1
    inward = np.vstack([-np.ones(3), np.eye(3)])  # the gradients of the weights
    for node in np.flatnonzero((weights > 1e-9).sum(axis=0) == 3):
        cells = mesh.cells[is_unshared[mesh.cells[:, node]]]
        tangents = cell.tangents(mesh.nodes[cells], cell.nodes[[node]])[:, 0]
        normal = np.linalg.inv(tangents) @ inward[weights[:, node].argmin()]
        normal /= np.linalg.norm(normal, axis=1, keepdims=True)
        gap = mesh.nodes[cells[:, node]] - nodes[cells[:, node]]
        nodes[cells[:, node]] += normal * (gap * normal).sum(axis=1, keepdims=True)
