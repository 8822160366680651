"""What the solves of earlier steps say about the next: a first guess, and how exact it need be."""

from functools import cache

import numpy as np

from rimwave.arrays import Floats

_LENGTH, _DEGREE = 6, 3


class Extrapolation:
    """Continues a sequence of vectors at equal steps."""

    def __init__(self, size: int) -> None:
        self._ring = np.zeros((_LENGTH, size))
        self.count = 0

    def append(self, vector: Floats) -> None:
        self._ring[self.count % _LENGTH] = vector
        self.count += 1

    @property
    def latest(self) -> Floats:
        return self._ring[(self.count - 1) % _LENGTH]

    def predict(self) -> Floats:
        return _weights(min(self.count, _LENGTH), self.count % _LENGTH) @ self._ring


@cache
def _weights(known: int, next_slot: int) -> Floats:
    """A least-squares fit amplifies the solver's own noise less than interpolation would."""
    weights, ages = np.zeros(_LENGTH), np.arange(1, known + 1)
    if known:
        powers = np.vander(ages, min(known, _DEGREE + 1), increasing=True)
        weights[(next_slot - ages) % _LENGTH] = np.linalg.pinv(powers)[0]
    return weights


class Series:
    """The solutions x of one equation A x = b over the steps, and the products A x."""

    def __init__(self, size: int) -> None:
        self.solutions = Extrapolation(size)
        self.products = Extrapolation(size)
        self._size = self._change = 0.0

    def goal(self, size: float, change: float, tolerance: float | None) -> float:
        """The residual to reach, given the norms of b and of its change since the last step.

        The error of a second-order scheme goes with the square of the relative change in a step.
        Both norms dip twice in each period of a standing wave; the goal need not follow them.
        """
        if tolerance:
            return tolerance * size
        self._size = max(size, 0.9 * self._size)
        self._change = max(change / size if size else 0.0, 0.9 * min(self._change, 1))
        return self._size * min(1e-8, max(1e-12, 2e-4 * self._change**2))
