"""The solution at named points."""

from typing import ClassVar

import numpy as np

from rimwave.arrays import Floats, Indices
from rimwave.parallel import total
from rimwave.system.problem import Problem
from rimwave.system.sampling import coordinates_of, sample, sample_named


class Probes:
    """Every point has u. One on an acoustic wall has w as well."""

    RATE_OF: ClassVar = {"u": "v", "w": "w_t"}

    def __init__(self, problem: Problem, points: dict[str, list[float]]) -> None:
        self._layout = layout = problem.layout
        keyed = {f"probes.{name}": point for name, point in points.items()}
        everywhere = np.arange(layout.local_size)
        self._readings: dict[tuple[str, str], tuple[Indices, Floats]] = {}
        if not points:
            return
        in_bulk = sample_named(problem.space.whole, keyed)
        coordinates = coordinates_of(keyed, problem.space.domain.dimension)
        candidates = [("u", everywhere[layout.u(slice(None))], in_bulk)] + [
            ("w", everywhere[layout.w(wall.nodes)], sample(wall, coordinates))
            for wall in problem.walls
        ]
        for index, name in enumerate(points):
            for field, places, samples in candidates:
                if samples.found[index]:
                    row = samples.weights[[index]]
                    self._readings.setdefault((name, field), (places[row.indices], row.data))

    @property
    def columns(self) -> list[tuple[str, str]]:
        """The probe and the field of each value that `read` gives."""
        return list(self._readings)

    def read(self, vector: Floats) -> list[float]:
        if not self._readings:
            return []
        local = self._layout.with_ghosts(vector)
        shares = [float(local[places] @ weights) for places, weights in self._readings.values()]
        return list(total(self._layout.comm, shares).tolist())

    def values(self, u: Floats, v: Floats) -> dict[str, dict[str, float]]:
        result: dict[str, dict[str, float]] = {}
        for (name, field), value, rate in zip(
            self.columns, self.read(u), self.read(v), strict=True
        ):
            result.setdefault(name, {}).update({field: value, self.RATE_OF[field]: rate})
        return result
