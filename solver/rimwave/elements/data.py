"""A case's formulas at the points where the system needs them, with checks that name the key."""

from collections.abc import Callable
from functools import lru_cache
from typing import Literal

import numpy as np

from rimwave.elements.space import Points
from rimwave.formula.evaluation import Evaluator
from rimwave.formula.expression import Expression
from rimwave.support.arrays import Floats, Mask
from rimwave.support.errors import InputError

type Sign = Literal["any", "positive", "zero or positive"]

_WRONG: dict[Sign, Callable[[Floats], Mask]] = {
    "positive": lambda values: values <= 0,
    "zero or positive": lambda values: values < 0,
}


class Datum:
    """A formula at fixed points. Its checks raise on one rank alone; use them in `together`."""

    def __init__(self, key: str, expression: Expression, points: Points | None = None) -> None:
        self.key = key
        self.variables = expression.variables
        self._points = points or {}
        self._evaluate = Evaluator(expression, points)
        # For a formula in t alone. An implicit step asks for the same few times again and again.
        self.at_time = lru_cache(maxsize=8)(lambda t: float(self(t=t)))

    def __call__(self, **variables: float | Floats) -> Floats:
        values = self._evaluate(**variables)
        if variables.get("t") == 0 and np.isnan(values).any():
            # With damping 3/t, a forcing holds (3/t) sin(t), which has a limit though no value.
            limit = self._evaluate(**variables | {"t": 1e-100})
            return np.where(np.isnan(values) & (np.abs(limit) < 1e50), limit, values)
        return values

    def checked(self, sign: Sign = "any", /, **variables: float | Floats) -> Floats:
        values = self(**variables)
        if (bad := ~np.isfinite(values)).any():
            raise InputError(
                f"{self.key} is not finite{self._where(bad, variables)}. Look for a division by "
                "zero, an overflow, or a root or logarithm of a negative number."
            )
        if sign in _WRONG and (bad := _WRONG[sign](values)).any():
            raise InputError(
                f"{self.key} must be {sign}, but is {values[bad].flat[0]:g}"
                f"{self._where(bad, variables)}. Correct its sign."
            )
        return values

    def _where(self, bad: Mask, variables: dict[str, float | Floats]) -> str:
        known = self._points | variables
        named = [
            f"{name} = {np.broadcast_to(known[name], np.shape(bad))[bad].flat[0]:.6g}"
            for name in "txyzuw"
            if name in self.variables
        ]
        return f" at {', '.join(named)}" if named else ""
