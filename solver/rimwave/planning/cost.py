"""Roughly how many seconds a run takes on one core. Only the ratios between choices matter."""

from typing import NamedTuple

import numpy as np

from rimwave.mesh.reference import ReferenceCell
from rimwave.support.arrays import Floats

MANY_THIN_CELLS = 0.03  # their share, from which a lower order or an implicit scheme may be cheaper
_THINNEST = 0.02  # the share of cells that never set an explicit step
_THIN = 0.5  # of the median cell's height; thinner cells are taken implicitly


class Method(NamedTuple):
    is_explicit: bool
    lumped: bool
    longest_step: float
    duration: float

    def seconds(self, cell: ReferenceCell, count: float, crossings: Floats) -> float:
        """`crossings` are the times in which a wave crosses the height of some cells."""
        nodes, order = count * cell.nodes_for_each, cell.order
        if not self.is_explicit:  # by a sparse factor
            factor, step = 2.5e-9 * nodes**2, 9e-8 * nodes ** (4 / 3)
            if cell.dimension < 3:
                factor, step = 2e-7 * nodes**1.5, 1.5e-6 * nodes
            return factor + step * self.duration / self.longest_step
        each = 2.2e-9 * cell.node_count * (10 + cell.node_count) / 4
        if not cell.is_simplex:
            each = 1e-9 * cell.node_count * (6 + order)
        crossing = max(np.quantile(crossings, _THINNEST), _THIN * np.median(crossings))
        stable = crossing * (4.7 if cell.is_simplex else 6.8) / (order * (order + 1))
        step, thin = min(stable / cell.dimension**0.5, self.longest_step), thin_share(crossings)
        return float(count * each * (1 + 60 * thin * (1 + 3 * thin)) * self.duration / step)


def thin_share(crossings: Floats) -> float:
    return float(np.mean(crossings < _THIN * np.median(crossings)))
