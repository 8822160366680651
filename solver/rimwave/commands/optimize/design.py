"""The box of [design], which the search sees as a unit cube."""

import unicodedata

import numpy as np

from rimwave.adjoint.parameters import numeric_parameters
from rimwave.case.model import Case
from rimwave.commands.optimize.journal import Evaluation
from rimwave.support.arrays import Floats
from rimwave.support.errors import InputError, collecting_warnings, suggest


class Design:
    def __init__(self, case: Case) -> None:
        if not case.design:
            raise InputError("design: the case has none. Add [design], as with alpha = [0, 5].")
        values, self._case = numeric_parameters(case), case
        self.names = [unicodedata.normalize("NFKC", x) for x in case.design]
        for name, (low, high) in zip(self.names, case.design.values(), strict=True):
            if name not in values:
                advice = (
                    "Give it a plain value." if name in case.parameters else suggest(name, values)
                )
                raise InputError(f"design.{name} is no number in [parameters]. {advice}")
            if not low < high:
                raise InputError(f"design.{name}: write [low, high], with low below high.")
            if not low <= values[name] <= high:
                raise InputError(
                    f"parameters.{name} = {values[name]:g} is outside design.{name}. Start within "
                    "the bounds, or widen them."
                )
        self.start = [values[x] for x in self.names]
        self._low, self._high = np.transpose(list(case.design.values()))

    def place_of(self, values: list[float]) -> Floats:
        return (np.array(values) - self._low) / (self._high - self._low)

    def values_at(self, place: Floats) -> list[float]:
        """The start and the bounds come out exactly."""
        values = np.clip((1 - place) * self._low + place * self._high, self._low, self._high)
        return np.where(place == self.place_of(self.start), self.start, values).tolist()

    def case_with(self, values: list[float]) -> Case:
        settings = {f"parameters.{x}": y for x, y in zip(self.names, values, strict=True)}
        with collecting_warnings(is_shown=False):
            return self._case.with_settings(settings | {"design": self._case.design})

    def slopes(self, found: Evaluation) -> Floats:
        return np.array(found.gradient) * (self._high - self._low)

    def projected_slope(self, found: Evaluation) -> float:
        """The largest, but for those that point out of the box."""
        slopes, values = self.slopes(found), np.array(found.values)
        is_held = np.where(slopes > 0, values == self._low, values == self._high)
        return float(np.abs(slopes * ~is_held).max())

    def at_bounds(self, found: Evaluation) -> dict[str, str]:
        rows = zip(self.names, found.values, self._low, self._high, strict=True)
        return {x: "lower" if y == low else "upper" for x, y, low, high in rows if y in (low, high)}

    def text(self, values: list[float]) -> str:
        shown = [f"{x} = {y:.6g}" for x, y in zip(self.names, values, strict=True)]
        return ", ".join(shown[:4] + ["…"] * (len(shown) > 4))
