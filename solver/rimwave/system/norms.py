"""Errors by norm, and the paper's E = ‖u − u_h‖_V + ‖u_t − v_h‖_H. All by quadrature."""

import math

import numpy as np

from rimwave.fem.data import Datum
from rimwave.fem.rules import Rule, duals, measures
from rimwave.fem.space import Region
from rimwave.formula.calculus import derivative
from rimwave.formula.expression import Expression
from rimwave.physics.sheet import one_sided
from rimwave.support.arrays import Floats
from rimwave.support.parallel import together, total
from rimwave.system.manufacture import tangential_gradient

NORMS = tuple(f"{place}_{norm}" for place in ("bulk", "wall") for norm in ("l2", "h1", "v"))


def paper_norm(norms: dict[str, float]) -> float:
    """E, from the NORMS."""
    return sum(math.hypot(norms[f"bulk_{x}"], norms.get(f"wall_{x}", 0)) for x in ("h1", "v"))


class Distance:
    """From a formula to a discrete function and its velocity, over one region."""

    def __init__(self, region: Region, key: str, exact: Expression) -> None:
        self._key, self._rule = key, Rule(region, 2 * region.order + 2)
        self._table = region.tabulate(self._rule.reference)
        dimension = region.axes
        if region.behind is not None and region.cell.dimension < dimension:
            exact = one_sided(exact, 1)
        slope = tangential_gradient(exact, dimension, region.cell.dimension < dimension)
        self._exact = [derivative(exact, "t"), exact, *slope]

    def squares(self, t: float, u: Floats, v: Floats) -> Floats:
        """The squared errors: of u in L² and in H¹, and of v in L²."""
        rule, region, sums = self._rule, self._rule.region, np.zeros(3)
        with together(region.comm):
            for cells in rule.batches():
                points, nodes, tangents = (
                    rule.points_in(cells),
                    region.cell_unknowns[cells],
                    rule.tangents(cells),
                )
                rate, value, *slope = (
                    Datum(self._key, x, points).checked(t=t) for x in self._exact
                )
                own, *along = u[nodes] @ self._table.swapaxes(1, 2)
                dual, values = duals(tangents), (own - value) ** 2
                slopes = sum(
                    (sum(x * dual[:, :, k, axis] for k, x in enumerate(along)) - exact) ** 2
                    for axis, exact in enumerate(slope)
                )
                weights = rule.weighted(measures(tangents) * rule.weights, cells)
                rates = (v[nodes] @ self._table[0].T - rate) ** 2
                sums += [(weights * x).sum() for x in (values, values + slopes, rates)]
        return total(region.comm, sums)
