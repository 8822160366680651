"""Matrices that couple only the unknowns at one node, and so are solved node by node.

A wall's own unknowns are each tied to the u at their node, and not to each other. So the matrix of
a node is an arrow: a diagonal, with one full row and column.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from rimwave.algebra.blocks import Block, NodalBlock
from rimwave.algebra.layout import Layout
from rimwave.algebra.operator import Operator, total_of
from rimwave.support.arrays import Floats, Indices, Mask


@dataclass(frozen=True, eq=False)
class Arrows:
    """On vectors that begin with the extra unknowns. `hosts` has the place of the u of each."""

    hosts: Indices
    diagonal: Floats
    up: Floats  # in the row of the host, and the column of the extra unknown
    down: Floats  # the other way round

    __array_ufunc__ = None

    def __add__(self, other: Arrows) -> Arrows:
        parts = self.diagonal + other.diagonal, self.up + other.up, self.down + other.down
        return Arrows(self.hosts, *parts)

    def __sub__(self, other: Arrows) -> Arrows:
        return self + -1.0 * other

    def __rmul__(self, rows: float | Floats) -> Arrows:
        """Times a number, or a diagonal matrix on the left."""
        if not isinstance(rows, np.ndarray):
            return Arrows(self.hosts, rows * self.diagonal, rows * self.up, rows * self.down)
        up, down = rows[self.hosts] * self.up, rows[: len(self.hosts)] * self.down
        return Arrows(self.hosts, rows * self.diagonal, up, down)

    def __matmul__(self, vector: Floats) -> Floats:
        result, count = self.diagonal * vector, len(self.hosts)
        if count:
            result[:count] += self.down * vector[self.hosts]
            result += self.at_hosts(self.up * vector[:count])
        return result

    def then(self, right: Arrows) -> Arrows:
        """The product of the matrices, where each node has at most one extra unknown."""
        count, hosts = len(self.hosts), self.hosts
        diagonal = self.diagonal * right.diagonal + self.at_hosts(self.up * right.down)
        diagonal[:count] += self.down * right.up
        up = self.diagonal[hosts] * right.up + self.up * right.diagonal[:count]
        down = self.down * right.diagonal[hosts] + self.diagonal[:count] * right.down
        return Arrows(hosts, diagonal, up, down)

    def at_hosts(self, values: Floats) -> Floats:
        return np.bincount(self.hosts, values, len(self.diagonal))

    def holding(self, fixed: Indices) -> Arrows:
        """With the rows of the identity at some unknowns u."""
        diagonal, is_fixed = self.diagonal.copy(), np.zeros(len(self.diagonal), dtype=bool)
        diagonal[fixed], is_fixed[fixed] = 1, True
        return Arrows(self.hosts, diagonal, self.up * ~is_fixed[self.hosts], self.down)

    @cached_property
    def _eliminated(self) -> tuple[Floats, Floats, Floats]:
        own = self.diagonal[: len(self.hosts)]
        return (
            1 / (self.diagonal - self.at_hosts(self.up * self.down / own)),
            self.up / own,
            self.down / own,
        )

    def solve(self, rhs: Floats) -> Floats:
        count = len(self.hosts)
        if not count:
            return rhs / self.diagonal
        inverse, up, down = self._eliminated
        x = (rhs - self.at_hosts(up * rhs[:count])) * inverse
        x[:count] -= down * x[self.hosts]
        return x


class NodalForm:
    """Turns operators of nodal blocks into arrows, on all of a rank's unknowns or on some."""

    def __init__(self, layout: Layout, chosen: Mask | None = None) -> None:
        """The hosts of the extra unknowns that are `chosen` must be so too."""
        self._layout = layout
        self.places = slice(None) if chosen is None else np.flatnonzero(chosen)
        self.hosts = (
            layout.hosts
            if chosen is None
            else np.cumsum(chosen)[layout.hosts[chosen[: layout.extra_size]]] - 1
        )
        self._size = layout.size if chosen is None else int(chosen.sum())
        self._known: WeakKeyDictionary[Block, Arrows] = WeakKeyDictionary()

    def diagonal(self, entries: float | Floats) -> Arrows:
        none = np.zeros(len(self.hosts))
        return Arrows(self.hosts, entries + np.zeros(self._size), none, none)

    def __call__(self, operator: Operator) -> Arrows:
        """It is collective when it meets a block for the first time."""
        parts = [factor * self._of(block) for block, factor in operator.terms.items()]
        return sum(parts[1:], parts[0]) if parts else self.diagonal(0.0)

    def _of(self, block: Block) -> Arrows:
        if block not in self._known and isinstance(block, NodalBlock):
            layout, count = self._layout, len(self.hosts)
            by_row, by_column = (
                total_of(layout, [(places, 1.0, block.entries)])
                for places in (block.rows, block.columns)
            )
            if block.symmetric:
                self._known[block] = self.diagonal(by_row[self.places])
            else:
                parts = (
                    np.zeros(self._size),
                    by_column[self.places][:count].copy(),
                    by_row[self.places][:count].copy(),
                )
                self._known[block] = Arrows(self.hosts, *parts)
        return self._known[block]
