"""How fast absorbing walls take a diffuse field away."""

import math

import numpy as np

from rimwave.mesh.quality import measure
from rimwave.system.problem import Problem

MARGIN = 1.5  # waves that graze the absorbing walls last longer than Sabine's formula says
SHARES = (0.5, 0.7, 1.0)  # of a highest frequency, at which the absorption is looked at


def sabine_rate(problem: Problem, frequency: float, speed: float) -> float:
    """Of an amplitude. It is collective."""
    domain, area = problem.space.domain, 0.0
    volume = measure(domain, domain.dimension, np.arange(len(domain.cell_ids), dtype=np.int32))
    for wall in problem.places.boundaries:
        if share := wall.settings.absorbed_share(frequency):
            area += share * measure(domain, domain.dimension - 1, wall.entities)
    # A wave meets the boundary after so many times the volume over the surface.
    path = [2, math.pi, 4][domain.dimension - 1]
    return speed * area / (path * volume) / 2
