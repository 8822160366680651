"""A source that holds ∇u, which has no value at a node. It is integrated by quadrature."""

from collections.abc import Collection
from typing import Any

import numpy as np
from scipy import sparse

from rimwave.algebra.blocks import Block, MatrixBlock
from rimwave.algebra.layout import Layout, Selection
from rimwave.algebra.operator import Multiplied, Share
from rimwave.fem.rules import Rule, duals, measures
from rimwave.formula.expression import Expression
from rimwave.formula.parser import GRADIENT
from rimwave.support.arrays import Floats
from rimwave.system.varying import NodalSource


class GradientSource(NodalSource):
    """On a wall ∇u is the gradient along it."""

    def __init__(
        self,
        key: str,
        source: Expression,
        rule: Rule,
        layout: Layout,
        mass: Block,
        fields: dict[str, Selection],
        test: str,
    ) -> None:
        columns = map(np.ravel, np.broadcast_arrays(*rule.points.values()))
        points = dict(zip(rule.points, columns, strict=True))
        super().__init__(key, source, points, layout, mass, fields, test)
        region, table = rule.region, rule.region.tabulate(rule.reference)
        tangents = rule.tangents(np.arange(len(region.cell_unknowns)))
        dual, self._values = duals(tangents), _at_points(rule, table[0])
        self._readers = dict.fromkeys(self._fields, self._values)
        for axis, name in enumerate(GRADIENT):
            if name in self._fields and axis < dual.shape[-1]:
                slopes = (dual[..., axis, None] * table[1:].swapaxes(0, 1)).sum(axis=2)
                self._readers[name] = _at_points(rule, slopes)
            elif name in self._fields:
                self._readers[name] = 0 * self._values
        weights = rule.weighted(measures(tangents) * rule.weights)
        self._integrate = sparse.csr_array(self._values.T * np.ravel(weights))

    @property
    def is_conservative(self) -> bool:
        return False

    def arguments(self, local: Floats, local_v: Floats | None = None) -> dict[str, Floats]:
        return {n: self._readers[n] @ x for n, x in super().arguments(local, local_v).items()}

    def write(self, out: Floats, t: float, local: Floats, local_v: Floats | None = None) -> None:
        out[:] = self._integrate @ self.source(t=t, **self.arguments(local, local_v))

    def weights(self, test: Multiplied) -> Floats:
        return np.asarray(test.local[self.rows] @ self._integrate)

    def read_transposed(self, name: str, weights: Floats) -> Share:
        return self._fields[name], 1.0, weights @ self._readers[name]

    def _jacobian(self, name: str, slopes: Floats) -> Block:
        matrix = sparse.csr_array(self._integrate * slopes) @ self._readers[name]
        return MatrixBlock(matrix, self.rows, self._fields[name])

    def steepness(
        self, t: float, arguments: dict[str, Floats], names: Collection[str], reach: float
    ) -> Share:
        """A term in ∇u is of lower order than the stiffness, and limits no step."""
        return super().steepness(t, arguments, set(names) - set(GRADIENT), reach)

    def _on_diagonal(self, slopes: Floats) -> Floats:
        return np.asarray(self._integrate.multiply(self._values.T) @ slopes)


def _at_points(rule: Rule, table: Floats) -> Any:
    """The matrix from a region's nodes to all points, by a table [cell or none, point, node]."""
    region = rule.region
    shape = len(region.cell_unknowns), len(rule.weights), region.cell_unknowns.shape[1]
    entries, columns = (
        np.broadcast_to(x, shape).ravel() for x in (table, region.cell_unknowns[:, None])
    )
    starts = np.arange(0, len(entries) + 1, shape[2])
    return sparse.csr_array(
        (entries.copy(), columns.copy(), starts), (shape[0] * shape[1], region.size)
    )
