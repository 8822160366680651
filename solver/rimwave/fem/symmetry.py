"""The weight that makes a mesh the section of a body of revolution or of a ball.

At the nodes on the axis that weight is 0, and so would their lumped masses be. Any mass that is
not tiny costs the order of u there, as the true equation of such a node has no inertia. So they
get a tiny one, and the leapfrogs take them implicitly, as they do small cells. Where that cannot
be, they get the mass that leaves the explicit step as it is.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from rimwave.case.model import Case
from rimwave.mesh.domain import Domain
from rimwave.support.arrays import Floats, Mask

POWERS = {None: 0, "axial": 1, "spherical": 2}
_TINY = 1e-4
ON_AXIS = 1e-6  # of a cell's width


@dataclass(frozen=True)
class Symmetry:
    power: int  # of x in the weight
    is_explicit: Callable[[Floats], Mask]  # whether the steps are, at some points of the axis

    @classmethod
    def of(cls, case: Case, domain: Domain) -> Self | None:
        # No cell at a sheet that couples its sides can be taken implicitly.
        always = case.time.scheme == "rk4" or any(x.kind.sheet == "coupled" for x in domain.cuts)

        def is_explicit(points: Floats) -> Mask:
            in_layer = case.pml.holds(points, -1e-9 * np.abs(points).max()) if case.pml else False
            return np.broadcast_to(in_layer | always, points.shape[:-1])

        power = POWERS[case.mesh.symmetry]
        return cls(power, is_explicit) if power else None

    def weights(self, points: Floats) -> Floats:
        """2πx or 4πx², at points given as [cell, point, axis]."""
        x = points[..., 0]
        is_on_axis = x <= ON_AXIS * x.max(axis=1, keepdims=True, initial=0)
        weights = x**self.power
        if is_on_axis.any():
            nearest = np.where(is_on_axis, np.inf, x).min(axis=1, keepdims=True)
            shares = np.where(self.is_explicit(points), 1, _TINY)
            weights = np.where(is_on_axis, shares * (nearest / 2) ** self.power, weights)
        return 2 * math.pi * self.power * weights
