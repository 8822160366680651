"""Functions that are given by their samples: signals in time, and fields on grids."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from rimwave.formula.expression import Expression, call
from rimwave.formula.operations import OPERATIONS, Operation
from rimwave.support.arrays import Floats


@dataclass(frozen=True)
class Sampled:
    digest: str  # of its numbers, so that equal data make equal expressions
    axes: list[Floats]
    values: Floats
    is_signal: bool = False
    rate: int = 0  # which derivative of the signal
    time_axis: int | None = None  # where a table's header has named one

    def called_with(self, *arguments: Expression) -> Expression:
        """The one argument that holds t goes to the axis of time, wherever it stands."""
        timed = [x for x in arguments if "t" in x.variables]
        if self.time_axis is None or len(timed) != 1:
            return self.of(*arguments)
        others = [x for x in arguments if x is not timed[0]]
        return self.of(*others[: self.time_axis], *timed, *others[self.time_axis :])

    def of(self, *arguments: Expression) -> Expression:
        """With one argument that holds t, it is a signal."""
        is_signal = self.is_signal or (len(arguments) == 1 and "t" in arguments[0].variables)
        name = f"data {self.digest} {is_signal}"
        if name not in OPERATIONS:
            own = replace(self, is_signal=is_signal)
            evaluate = own.signal if is_signal else own.field
            OPERATIONS[name] = Operation(len(self.axes), evaluate, own.partials, own.bounds)
        return call(name, *arguments)

    def signal(self, t: Any) -> Any:
        """A cubic spline, and 0 before and after it."""
        (times,) = self.axes
        within = np.clip(t, times[0], times[-1])
        slack = 1e-9 * (times[-1] - times[0])
        return np.where(abs(t - within) <= slack, self._spline(within, self.rate), 0.0)

    def field(self, *coordinates: Any) -> Any:
        """Linear, so that it keeps the samples' sign. A cell beyond the grid it is undefined."""
        within, beyond = [], np.False_
        for x, axis in zip(np.broadcast_arrays(*coordinates), self.axes, strict=True):
            within.append(np.clip(x, axis[0], axis[-1]))
            beyond = beyond | (x < 2 * axis[0] - axis[1]) | (x > 2 * axis[-1] - axis[-2])
        values = self._grid(np.stack(within, axis=-1)).reshape(np.shape(beyond))
        return np.where(beyond, np.nan, values)

    @cached_property
    def _spline(self) -> Any:
        from scipy.interpolate import CubicSpline

        return CubicSpline(self.axes[0], self.values)

    @cached_property
    def _grid(self) -> Any:
        from scipy.interpolate import RegularGridInterpolator

        return RegularGridInterpolator(self.axes, self.values, bounds_error=False)

    def partials(self, *arguments: Expression) -> list[Expression]:
        if self.is_signal:
            return [replace(self, digest=f"{self.digest}'", rate=self.rate + 1).of(*arguments)]
        return [
            replace(self, digest=f"{self.digest}'{k}", values=np.gradient(self.values, x, axis=k))
            .of(*arguments)
            for k, x in enumerate(self.axes)
        ]  # fmt: skip

    @cached_property
    def _padded(self) -> Floats:
        return np.r_[0, self._spline(self.axes[0], self.rate), 0, 0]

    def bounds(self, *spans: tuple[Any, Any]) -> tuple[Any, Any]:
        """Over a span of each argument. A signal's are its extreme samples there."""
        if not self.is_signal:
            return self.values.min(), self.values.max()
        ends = np.stack(np.broadcast_arrays(*spans[0]), axis=-1)
        places = self.axes[0].searchsorted(ends) + 1
        at_ends, is_empty = self.signal(ends), places[..., 0] == places[..., 1]
        found = []
        for extreme in (np.minimum, np.maximum):
            inner = extreme.reduceat(self._padded, places.ravel())[::2].reshape(is_empty.shape)
            outer = extreme.reduce(at_ends, axis=-1)
            found.append(np.where(is_empty, outer, extreme(inner, outer)))
        return found[0], found[1]
