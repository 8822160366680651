"""The matrix of ∫ (a·∇u) φ on lumped elements, such that its square is never above K.

A layer subtracts Gᵀ M⁻¹ G from K, and is unstable if that leaves less than nothing. So ∇u is taken
at the nodes, and on simplices first projected to the degree below the element's. Where the nodes do
not integrate its squares exactly, as on the sides of some simplices, it is scaled so that they do.
"""

from collections.abc import Sequence
from typing import Any

import basix
import numpy as np
from scipy import sparse

from rimwave.fem.rules import Rule, Values, duals, measures, part_of
from rimwave.fem.space import Region
from rimwave.support.arrays import Floats


def nodal_advection(rule: Rule, vector: Sequence[Values]) -> Any:
    region = rule.region
    slopes = reference_slopes(region)
    tests, trials = np.nonzero(np.abs(slopes).max(axis=0) > 1e-11)
    shape, parts = (region.size, region.size), []
    for cells in rule.batches():
        tangents, unknowns = rule.tangents(cells), region.cell_unknowns[cells]
        a = np.stack(np.broadcast_arrays(*(part_of(x, cells) for x in vector)), axis=-1)
        along = (duals(tangents) * a[..., None, :]).sum(axis=-1)
        along = (
            along * np.asarray(rule.weighted(measures(tangents) * rule.weights, cells))[..., None]
        )
        entries = np.einsum("cek,ke->ce", along[:, tests], slopes[:, tests, trials])
        kept = np.abs(entries) > 1e-11 * np.abs(entries).max(axis=1, keepdims=True)
        places = unknowns[:, tests][kept], unknowns[:, trials][kept]
        parts.append(sparse.csr_array((entries[kept], places), shape=shape).tocoo())
    if not parts:
        return sparse.csr_array(shape)
    data, rows, columns = (
        np.concatenate([getattr(x, name) for x in parts]) for name in ("data", "row", "col")
    )
    return sparse.csr_array((data, (rows, columns)), shape=shape)


def reference_slopes(region: Region) -> Floats:
    """As [direction, node, shape function]."""
    element, cell = region.element, region.cell
    if not cell.is_simplex:
        return element.tabulate(1, element.points)[1:, ..., 0]
    points, weights = cell.quadrature(2 * element.embedded_superdegree)
    inside, at_nodes = (
        basix.tabulate_polynomials(
            basix.PolynomialType.legendre, element.cell_type, region.order - 1, x
        )
        for x in (points, element.points)
    )
    values, vectors = np.linalg.eigh(at_nodes * region.nodal_rule[1] @ at_nodes.T)
    scaled = at_nodes.T @ (vectors / np.sqrt(values) @ vectors.T)
    return scaled @ (inside * weights) @ element.tabulate(1, points)[1:, ..., 0]
