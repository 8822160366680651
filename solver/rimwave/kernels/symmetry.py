"""The stiffness of a tetrahedron, in a basis in which three quarters of it vanish.

Set the tetrahedron into a cube. Turning it by half about the cube's axes makes a group of four, and
sums and differences over each node's four images split a function into four classes. An entry of
the metric, taken along those axes, then couples each class to just one other. So does a slope, from
the nodes to the points of a rule that has the same symmetry, which serves curved cells.
"""

import itertools
from typing import NamedTuple

import numpy as np

from rimwave.support.arrays import Floats, Indices

AXES = np.array([[1.0, 0, 1], [0, 1, 1], [1, 1, 0]])  # the cube's coordinates from the cell's
_SIGNS = np.array([[1, 1, 1, 1], [1, -1, 1, -1], [1, 1, -1, -1], [1, -1, -1, 1]])
_PAIRS = [(a, a) for a in range(3)] + list(itertools.combinations(range(3), 2))


class Classes(NamedTuple):
    slots: Indices  # the node of each [image, orbit]; a node on an axis has several
    table: Floats  # [class, entry, column, row]
    point_slots: Indices | None = None  # the point of each [image, orbit]
    slopes: Floats | None = None  # [axis, class of the nodes, orbit of points, orbit of nodes]


def _orbits(points: Floats) -> Indices | None:
    """The point that is each [image, orbit], if the turns map the points on to each other."""
    barycentric = np.column_stack([1 - points.sum(axis=1), points])
    turned = np.array([barycentric[:, np.arange(4) ^ turn] for turn in range(4)])
    gaps = np.abs(turned[:, :, None] - barycentric).sum(axis=-1)
    images = gaps.argmin(axis=-1)
    return images[:, np.unique(images.min(axis=0))] if gaps.min(axis=-1).max() < 1e-12 else None


def classes_of(nodes: Floats, points: Floats, slopes: Floats, weights: Floats) -> Classes | None:
    """`slopes` is [axis, point, node]. None if the rule at those points lacks the symmetry."""
    if (slots := _orbits(nodes)) is None:
        return None
    share = 1 / np.bincount(slots.ravel())[slots]
    along = np.einsum("ab,apn->bpn", np.linalg.inv(AXES), slopes)[:, :, slots] * share
    along = np.einsum("ci,apio->apco", _SIGNS / 4, along)
    table = np.zeros((4, len(_PAIRS), *slots.shape[1:] * 2))
    for entry, (a, b) in enumerate(_PAIRS):
        whole = np.einsum("p,pco,pdq->cdqo", weights, along[a], along[b])
        whole = whole if a == b else whole + whole.transpose(1, 0, 3, 2)
        # Axis a is of class a + 1, and classes combine as their bits do.
        coupled = np.arange(4), np.arange(4) ^ (a + 1) ^ (b + 1)
        table[:, entry], whole[coupled] = whole[coupled], 0
        if np.abs(whole).max() > 1e-13 * np.abs(table).max():
            return None
    point_slots = _orbits(points)
    if point_slots is None or point_slots.size > len(points):
        return Classes(slots.ravel(), table)
    # A class of functions is known by its values at the first image of each point.
    return Classes(
        slots.ravel(), table, point_slots.ravel(), along[:, point_slots[0]].swapaxes(1, 2)
    )


def along_axes(metrics: Floats) -> Floats:
    """Metrics, as their six entries, taken along the cube's axes."""
    rows, columns = np.transpose(_PAIRS)
    full = np.empty((*metrics.shape[:-1], 3, 3))
    full[..., rows, columns] = full[..., columns, rows] = metrics
    return (AXES @ full @ AXES.T)[..., rows, columns]
