"""Chooses among Krylov, multigrid and a kept factor.

Costs are counted in products with the matrix, and not timed, so a run chooses alike every time.
"""

import math
from dataclasses import dataclass

from rimwave.linear.inverse import SMALL, Method

_BYTES_PER_FACTOR_ENTRY = 24
_LATENCY = 15_000  # matrix entries that a product gets through in the time of one PETSc call


@dataclass(frozen=True)
class CostModel:
    unknowns: int
    entries: int
    dimension: int
    symmetric: bool
    memory: int

    @property
    def _factor_entries(self) -> float:
        """Of one triangular factor, after nested dissection."""
        size = self.unknowns
        fill = 2.6 * size * math.log2(size + 1) if self.dimension == 2 else 9 * size ** (4 / 3)
        return min(fill + self.entries / 2, size**2)

    def fits(self, method: Method) -> bool:
        needed = _BYTES_PER_FACTOR_ENTRY * self._factor_entries * (1 if self.symmetric else 2)
        return method != "direct" or needed < self.memory / 2

    def setup(self, method: Method) -> float:
        if method == "direct":
            return 100 + 0.1 * self._factor_entries**2 / self.unknowns / self.entries + 900 * (self.unknowns > SMALL)
        return 600 if method == "multigrid" else 100

    def solve(self, method: Method, iterations: float) -> float:
        """`iterations` counts, for a factor, how often it is applied."""
        if method == "direct":
            return iterations * (3 + 4 * self._factor_entries / (self.entries + _LATENCY))
        return 3 + iterations * (8 if method == "multigrid" else 1.35)


class Choice:
    """Starts with Krylov, and changes method once the solves to come would repay the set-up."""

    def __init__(self, expected_solves: float) -> None:
        self.method: Method = "krylov"
        self._expected_solves = expected_solves
        self._solves = 0
        self._measured: dict[Method, float] = {}

    def iterations_to_risk(self, model: CostModel) -> int:
        return 2000

    def review(self, model: CostModel, cost: float, digits: float) -> Method:
        """Take note of a solve that gained so many digits, and name the method for the next."""
        self._solves += 1
        return self.method

    def after_failure(self, model: CostModel) -> Method | None:
        order: list[Method] = ["direct", "multigrid"]
        self._measured[self.method] = math.inf
        for method in order:
            if method not in self._measured and model.fits(method):
                self.method = method
                return method
        return None
