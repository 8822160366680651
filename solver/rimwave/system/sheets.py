"""Pairs the nodes on the two sides of the sheets that couple them."""

import numpy as np

from rimwave.fem.space import Space
from rimwave.mesh.domain import Cut
from rimwave.support.arrays import Indices
from rimwave.support.errors import InputError, point_text
from rimwave.support.parallel import together


def twin_nodes(space: Space, cut: Cut) -> tuple[Indices, Indices]:
    """Those of side 1 in rising order, and for each that of side 2. On a free edge they are one."""
    near, far = (space.nodes_on(cut.cells[:, k], cut.facets[:, k]) for k in (0, 1))
    points = space.whole.coordinates
    partners = matching(points[near], points[far])
    pairs = np.unique([near.ravel(), np.take_along_axis(far, partners, 1).ravel()], axis=1)
    with together(space.comm):
        for side in np.sort(pairs, axis=1):
            if len(repeated := side[1:][np.diff(side) == 0]):
                raise InputError(
                    f"{cut.key}.on: at {point_text(points[repeated[0]])} the sheet branches, or "
                    "another sheet ends on it, so a side has two values of u. Leave a gap there."
                )
    return pairs[0], pairs[1]


def matching(first: np.ndarray, second: np.ndarray) -> Indices:
    """For points given as [facet, node, axis]: the nearest node of the same facet of `second`."""
    nearest = [np.abs(second - x[:, None]).sum(axis=2).argmin(axis=1) for x in first.swapaxes(0, 1)]
    return np.transpose(nearest)
