"""What the solves of earlier steps say about the next: a first guess, and how exact it need be."""

import math
from typing import NamedTuple

from rimwave.algebra.vectors import Term
from rimwave.support.arrays import Floats
from rimwave.support.parallel import Comm, total

_LENGTH = 4  # a cubic; higher degrees amplify the solver's own noise more than they gain
_WEIGHTS = [[(-1) ** k * math.comb(n, k + 1) for k in range(n)] for n in range(_LENGTH + 1)]
_TIGHTEST = 1e-12


class SolutionPredictor(NamedTuple):
    """The latest solutions x of one equation A x = b, and the products A x. It is immutable."""

    solutions: tuple[Floats, ...] = ()  # the latest first
    products: tuple[Floats, ...] = ()
    solves: int = 0
    tau: float = 0.0  # of their steps, where that matters
    goal: float = 0.0  # the residual to reach
    size: float = 0.0  # the norms of b and of its change in a step, on which the goal rests
    change: float = 0.0
    next_review: int = 0  # of the goal, in solves
    norm: int = -1  # tells which weights those norms had

    @property
    def solution(self) -> list[Term]:
        """The next, by extrapolation over equal steps."""
        return list(zip(_WEIGHTS[len(self.solutions)], self.solutions, strict=True))

    @property
    def product(self) -> list[Term]:
        return list(zip(_WEIGHTS[len(self.products)], self.products, strict=True))

    def changes_slowly(self, comm: Comm) -> bool:
        """Whether extrapolation is safe, and better than the latest solution."""
        if len(self.solutions) < _LENGTH - 1:
            return False
        new, last = self.solutions[:2]
        overlap, size = total(comm, [2 * (new @ last), new @ new + last @ last])
        return bool(overlap > 0.99 * size)

    def after(self, solution: Floats, product: Floats | None = None) -> "SolutionPredictor":
        """The vectors are kept, not copied."""
        solutions = solution, *self.solutions[: _LENGTH - 1]
        products = () if product is None else (product, *self.products[: _LENGTH - 1])
        return SolutionPredictor(solutions, products, self.solves + 1, *self[3:])

    def review_is_due(self, surprise: float, norm: int) -> bool:
        """After a guess that left this residual. While b changes slowly, the goal holds."""
        return self.solves >= self.next_review or surprise > 0.1 * self.size or norm != self.norm

    def reviewed(
        self, size: float, change: float, norm: int, tolerance: float | None, loosest: float
    ) -> "SolutionPredictor":
        """With the goal that suits the norms of b and of its change since the last step.

        The error of a second-order scheme goes with the square of the relative change in a step.
        Both norms dip twice in each period of a standing wave; the goal need not follow them.
        """
        wait = int(8 / max(1, 100 * change / size)) if size else 0
        held = min(max(size, 0.98 * self.size), 10 * size)
        change = min(max(change, 0.98 * self.change), 10 * change) if self.products else 0.0
        tied = 4e-4 * (change / held) ** 2 if held else 0.0
        relative = min(loosest, max(tied, _TIGHTEST if self.products else 1e-10))
        goal = tolerance * size if tolerance else relative * held
        return self._replace(
            goal=goal, size=held, change=change, next_review=self.solves + wait, norm=norm
        )
