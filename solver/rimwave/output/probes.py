"""The solution at named points."""

from typing import Any

import numpy as np

from rimwave.algebra.operator import total_of
from rimwave.fem.sampling import coordinates_of, sample, sample_named
from rimwave.physics.terms import Field
from rimwave.support.arrays import Floats, Indices
from rimwave.support.parallel import total
from rimwave.system.problem import Problem


class Probes:
    """Every point has u. One on an acoustic wall has w as well."""

    def __init__(self, problem: Problem, points: dict[str, list[float]]) -> None:
        layout, self._comm = problem.layout, problem.layout.comm
        keyed = {f"probes.{name}": point for name, point in points.items()}
        self._readings: dict[tuple[str, Field], tuple[Indices, Floats]] = {}
        if not points:
            return
        space = problem.space
        coordinates = coordinates_of(keyed, space.domain.dimension)
        everywhere = sample_named(space.whole, keyed)
        candidates = [
            (
                field,
                layout.fields[field.name](region.nodes),
                everywhere if region is space.whole else sample(region, coordinates),
            )
            for field in problem.named_fields
            for region in problem.regions_of(field)
        ]
        for index, name in enumerate(points):
            for field, places, samples in candidates:
                if samples.found[index] and (name, field) not in self._readings:
                    # The weights of ghosts go to their owners, so that reading needs no exchange.
                    weights = samples.weights[[index]].toarray()[0]
                    weights = total_of(layout, [(places, 1.0, weights)])
                    self._readings[name, field] = np.flatnonzero(weights), weights[weights != 0]

    @property
    def columns(self) -> list[tuple[str, Field]]:
        """The probe and the field of each value that is read."""
        return list(self._readings)

    def share(self, vector: Floats) -> list[float]:
        """This rank's terms in the values, which are sums over the ranks."""
        return [float(vector[places] @ weights) for places, weights in self._readings.values()]

    def shares(self, vectors: Any) -> Any:
        """The same for each row, which may be complex, as [row, value]."""
        columns = [vectors[:, places] @ weights for places, weights in self._readings.values()]
        return np.reshape(np.transpose(columns), (len(vectors), len(columns)))

    def transposed(self, factors: Floats, size: int) -> Floats:
        """The derivative of Σ factors × values, with respect to the vector that is read."""
        result = np.zeros(size)
        for factor, (places, weights) in zip(factors, self._readings.values(), strict=True):
            result[places] += factor * weights
        return result

    def values(self, u: Floats, v: Floats) -> dict[str, dict[str, float]]:
        result: dict[str, dict[str, float]] = {}
        values, rates = total(self._comm, [self.share(u), self.share(v)]).tolist()
        for (name, field), value, rate in zip(self.columns, values, rates, strict=True):
            result.setdefault(name, {}).update({field.name: value, field.velocity: rate})
        return result
