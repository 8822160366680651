"""Chooses among Krylov, multigrid and a kept factor.

Costs are counted in products with the matrix, and not timed, so a run chooses alike every time.
The constants are fitted to P2 and P4 meshes of 6,000 to 350,000 unknowns on two ranks;
`scripts/benchmark choice` shows how well they do.
"""

import math
from dataclasses import dataclass
from typing import Literal

type Method = Literal["krylov", "multigrid", "direct"]

METHODS: tuple[Method, ...] = ("krylov", "direct", "multigrid")
_MULTIGRID_ITERATIONS_PER_DIGIT = 3.7
_COLD_SOLVES = 4  # before there is a good first guess
_GAIN = 1.15  # a smaller one is within the error of the model


@dataclass(frozen=True)
class CostModel:
    unknowns: int
    entries: int
    dimension: int
    symmetric: bool
    memory: int
    has_own_factor: bool = False  # that of incomplete.py

    @property
    def has_long_rows(self) -> bool:
        """Then kernels, and a factor that drops small entries, read far less than the matrix."""
        return self.has_own_factor and self.entries > 60 * self.unknowns

    @property
    def is_small(self) -> bool:
        """Whether a whole factor on each rank beats one that is distributed."""
        return self.unknowns <= (40_000 if self.dimension == 2 else 2_000)

    @property
    def fill_levels(self) -> int:
        """Of the incomplete factor. Extra fill pays only in 2D, and if the rows are short."""
        row = self.entries / self.unknowns
        return 0 if self.dimension == 3 or row > 18 else 1 if row > 13 else 2

    @property
    def _fill(self) -> float:
        """The entries of one triangular factor, after nested dissection."""
        size = self.unknowns
        return 3 * size * math.log2(size + 1) if self.dimension == 2 else 12 * size ** (4 / 3)

    def fits(self, method: Method) -> bool:
        needed = 16 * (self._fill + self.entries) * (1 if self.symmetric else 2)
        return method != "direct" or needed < self.memory / 3

    @property
    def round(self) -> float:
        """The cost of checking a correction, in which Python's own time is some 100,000 entries."""
        return (0.5 if self.has_long_rows else 2) + 100_000 / self.entries

    def setup(self, method: Method) -> float:
        if method != "direct":
            return 150 if method == "krylov" else 400 if self.dimension == 2 else 800
        if self.is_small:
            return 900
        return 1600 + (0.7 * self.unknowns**2 / self.entries if self.dimension == 3 else 0)

    def iteration(self, method: Method) -> float:
        """The cost of one iteration, or of one solve with the factor."""
        if method == "krylov" and self.has_own_factor:
            return 1.3 if self.has_long_rows else 3.3
        if method == "krylov":
            return 4.8 if self.fill_levels else 3.3
        if method == "multigrid":
            return 8
        if self.is_small:
            return 6 + 110 * self.unknowns / self.entries
        if self.dimension == 2:
            return 10 + 300 * self.unknowns / self.entries
        return 12 + 1.25 * self._fill / self.entries


class Choice:
    """Starts with Krylov, and changes method once the solves to come would repay the set-up."""

    def __init__(self, expected_solves: float) -> None:
        self._expected_solves = expected_solves
        self._per_digit: dict[Method, float] = {}  # as measured

    def review(
        self, model: CostModel, method: Method, solves: int, cost: float, digits: float, exact: bool
    ) -> Method:
        """The method to go on with, after a solve that gained so many digits at this cost.

        `exact` says that the kept matrix is the true one, so that a factor needs no correcting.
        """
        digits = max(digits, 1)
        self._per_digit[method] = (self._per_digit.get(method, cost / digits) + cost / digits) / 2
        if solves < _COLD_SOLVES:
            digits *= 0.6
        remaining = max(self._expected_solves - solves, solves / 2, 1)

        def total(other: Method) -> float:
            setup = 0 if other == method else model.setup(other)
            each = model.iteration(other)
            if other in self._per_digit and (other != "direct" or not exact):
                each = self._per_digit[other] * digits
            elif other == "direct":
                each = (each + model.round) * (1 if exact else math.ceil(digits / 3))
            else:
                each *= _MULTIGRID_ITERATIONS_PER_DIGIT * digits
            return (setup + remaining * each) * (1 if other == method else _GAIN)

        return min(self._usable(model), key=total, default=method)

    def after_failure(self, model: CostModel, method: Method) -> Method | None:
        self._per_digit[method] = math.inf
        return next(iter(self._usable(model)), None)

    def forgive(self) -> None:
        self._per_digit = {x: cost for x, cost in self._per_digit.items() if cost != math.inf}

    def _usable(self, model: CostModel) -> list[Method]:
        return [x for x in METHODS if model.fits(x) and self._per_digit.get(x) != math.inf]
