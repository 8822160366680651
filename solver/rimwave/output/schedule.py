"""Times at which something is to be written."""

import math
from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Schedule:
    """The multiples of `every` after the start, and the times `at`."""

    start: float
    every: float | None = None
    at: Sequence[float] = ()

    def after(self, t: float) -> float:
        """The first time that is later than t by more than rounding."""
        t += 1e-11 * max(abs(t), abs(self.start))
        later = [time for time in self.at if time > t]
        if self.every:  # rounded, so that 3 × 0.4 is 1.2
            count = math.floor((t - self.start) / self.every) + 1
            later.append(self.start + float(f"{count * self.every:.14g}"))
        return min(later, default=math.inf)

    def passed(self, before: float, now: float) -> bool:
        """Whether a step from `before` to `now` has reached one of the times."""
        return self.after(before) <= now + 1e-7 * (now - before) + 1e-11 * abs(now)
