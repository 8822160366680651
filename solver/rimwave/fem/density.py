"""The derivative of a form with respect to its coefficient at each quadrature point."""

import numpy as np

from rimwave.algebra.layout import Field, Layout
from rimwave.algebra.vectors import Term, combination
from rimwave.fem.gradients import reference_slopes
from rimwave.fem.rules import Rule, duals, measures
from rimwave.formula.matrices import entry_pairs
from rimwave.kernels.correlation import Correlation, Side
from rimwave.physics.terms import Form
from rimwave.support.arrays import Floats, Mask


class Density:
    """Of a sum of weight × leftᵀ A right over many local vectors, where A is the form's matrix."""

    def __init__(
        self,
        rule: Rule,
        form: Form,
        test: Field,
        trial: Field,
        layout: Layout,
        support: Mask | None = None,
    ) -> None:
        """If each left vector, or each right one, is 0 off a `support`, other cells are skipped."""
        self._rule, self._form, self._layout, region = rule, form, layout, rule.region
        values: Floats = np.eye(len(rule.weights))[None]
        if not rule.is_at_nodes:
            values = region.tabulate(rule.reference)[:1]
        slopes = values
        if form != "product":
            is_projected = rule.is_at_nodes and form in ("slope", "flux")
            slopes = (
                reference_slopes(region) if is_projected else region.tabulate(rule.reference)[1:]
            )
        self._has_slopes = form in ("diffusion", "flux"), form not in ("product", "flux")
        places = np.arange(layout.local_size)
        left, right = (
            Side(slopes if sloped else values, places[x(region.nodes)][region.cell_unknowns])
            for x, sloped in zip((test, trial), self._has_slopes, strict=True)
        )
        self._cells = np.arange(len(left.places))
        if support is not None:
            self._cells = np.flatnonzero((support[left.places] | support[right.places]).any(axis=1))
            left, right = (x._replace(places=x.places[self._cells]) for x in (left, right))
        self._correlation = Correlation(left, right)
        self._left: Floats | None = None
        self._rights: list[Term] = []  # those that have come with this left

    def add(self, weight: float, left: Floats, right: Floats) -> None:
        if left is not self._left:
            self._pass_on()
        self._left = left
        self._rights.append((weight, right))

    def _pass_on(self) -> None:
        rights, left, self._rights = self._rights, self._left, []
        if left is not None and len(rights) > 1:
            self._correlation.add(1.0, left, combination(rights, self._layout.new_local()))
        elif left is not None and rights:
            self._correlation.add(rights[0][0], left, rights[0][1])

    def take(self, count: int) -> Floats:
        """As [entry, cell, point], for a coefficient of so many entries. It is then 0 again."""
        self._pass_on()
        rule, sums = self._rule, self._correlation.take()
        result = np.zeros((count, len(rule.region.cell_unknowns), len(rule.weights)))
        for cells in rule.batches(self._cells):
            tangents, part = rule.tangents(cells), sums[self._cells.searchsorted(cells)]
            if self._has_slopes[0]:
                part = duals(tangents).swapaxes(-1, -2) @ part
            if self._has_slopes[1]:
                part = part @ duals(tangents)
            entries = self._entries(part, count)
            result[:, cells] = entries * rule.weighted(measures(tangents) * rule.weights, cells)
        return result

    def _entries(self, sums: Floats, count: int) -> Floats:
        if self._form != "diffusion":
            return np.moveaxis(sums.reshape(*sums.shape[:2], -1), -1, 0)
        if count == 1:
            return np.trace(sums, axis1=2, axis2=3)[None]
        pairs = entry_pairs(sums.shape[-1])
        return np.array([sums[..., a, b] + (a != b) * sums[..., b, a] for a, b in pairs])
