"""A case's formulas at the points where the system needs them, with checks that name the key."""

from collections.abc import Callable, Mapping
from functools import cached_property, lru_cache

import numpy as np

from rimwave.fem.space import Points
from rimwave.formula.evaluation import Evaluator
from rimwave.formula.expression import Expression
from rimwave.formula.parser import FIELD_OF
from rimwave.formula.timeline import Timeline, signals_in, telling_points, timeline
from rimwave.keys.values import Sign
from rimwave.support.arrays import Floats, Indices, Mask
from rimwave.support.errors import InputError
from rimwave.support.parallel import Comm

_WRONG: dict[Sign, Callable[[Floats], Mask]] = {
    "positive": lambda values: values <= 0,
    "zero or positive": lambda values: values < 0,
}


class Datum:
    """A formula at fixed points. Its checks raise on one rank alone; use them in `together`."""

    def __init__(self, key: str, expression: Expression, points: Points | None = None) -> None:
        self.key = key
        self.expression, self.variables = expression, expression.variables
        self.points = points or {}
        self._evaluate = Evaluator(expression, points)

    @cached_property
    def at_time(self) -> Callable[[float], float]:
        """For a formula in t alone. An implicit step returns to the same few times."""
        return lru_cache(maxsize=8)(lambda t: float(self(t=t)))

    def __call__(self, **variables: float | Floats) -> Floats:
        values = self._evaluate(**variables)
        if variables.get("t") == 0 and np.isnan(values).any():
            # With damping 3/t, a forcing holds (3/t) sin(t), which has a limit though no value.
            limit = self._evaluate(**variables | {"t": 1e-100})
            return np.where(np.isnan(values) & (np.abs(limit) < 1e50), limit, values)
        return values

    def along(self, variables: Mapping[str, Floats]) -> Floats:
        """With a value of each variable, t too, for each point."""
        given = dict(self.points) | dict(variables)
        columns = dict(zip(given, np.broadcast_arrays(*given.values()), strict=True))
        return Evaluator(self.expression, {"x": next(iter(columns.values()))} | columns)()

    def checked(self, sign: Sign = "any", /, **variables: float | Floats) -> Floats:
        values = self(**variables)
        if (bad := ~np.isfinite(values)).any():
            raise InputError(
                f"{self.key} is not finite{self.where(bad, variables)}. Look for a division by "
                "zero, an overflow, or a root or logarithm of a negative number."
            )
        if sign in _WRONG and (bad := _WRONG[sign](values)).any():
            value, place = values[bad].flat[0], self.where(bad, variables)
            remedy = "Correct its sign" if value else "A small value such as 1e-10 stands in for 0"
            raise InputError(f"{self.key} must be {sign}, but is {value:g}{place}. {remedy}.")
        return values

    def part(self, expression: Expression, places: Indices | None = None) -> "Datum":
        """Another formula under the same key, at all of these points or at some."""
        points = self.points
        if places is not None:
            columns = np.broadcast_arrays(*points.values())
            points = {name: x.ravel()[places] for name, x in zip(points, columns, strict=True)}
        return Datum(self.key, expression, points or None)

    def timelines(self, comm: Comm, end: float, precision: float) -> list[Timeline]:
        """One for each signal in the formula, the same on all ranks. It is collective."""
        return [
            timeline(signal, end, precision)
            if signal.variables == {"t"}
            else timeline(signal, end, precision, self.telling_points(comm, signal, end, 256))
            for signal in signals_in(self.expression)
        ]

    def telling_points(self, comm: Comm, part: Expression, end: float, most: int) -> Points:
        """A few of all ranks' points, which show how a part of the formula behaves in time."""
        if part.variables <= {"t"}:
            return {"x": np.zeros(1)}
        columns = np.broadcast_arrays(*self.points.values())
        points = dict(zip(self.points, map(np.ravel, columns), strict=True))
        chosen = telling_points(part, points, end)
        rows = np.hstack(comm.allgather([x[chosen] for x in points.values()]))
        return dict(zip(points, rows[:, :: 1 + rows.shape[1] // most], strict=True))

    def where(self, bad: Mask, variables: Mapping[str, float | Floats]) -> str:
        known = {**self.points, **variables}
        named = [
            f"{name} = {np.broadcast_to(known[name], np.shape(bad))[bad].flat[0]:.6g}"
            for name in (*"txyz", *FIELD_OF)
            if name in self.variables
        ]
        return f" at {', '.join(named)}" if named else ""
