"""Functions that are given by their samples: signals in time, and fields on grids."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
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
    rate: int = 0  # which derivative of the signal, or how often the grid was differenced
    time_axis: int | None = None  # where a table's header has named one
    name: str = ""  # in the case
    slope_along: int | None = None  # the axis, if it stands for the grid's exact slope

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
        name = f"data {self.name} {self.digest} {is_signal}"
        if name not in OPERATIONS:
            own = replace(self, is_signal=is_signal)
            evaluate = own.signal if is_signal else own.field
            OPERATIONS[name] = Operation(len(self.axes), evaluate, own.bounds, own)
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
        if self.slope_along is None:
            values = self._grid(np.stack(within, axis=-1)).reshape(np.shape(beyond))
        else:
            values = sum(share * self.values[at] for at, share in self._corners(coordinates))
        return np.where(beyond, np.nan, values)

    def _corners(self, coordinates: Sequence[Any]) -> Iterator[tuple[tuple[Any, ...], Any]]:
        """The samples round each point, and their shares in its value or its slope."""
        sides = []
        for k, (x, axis) in enumerate(
            zip(np.broadcast_arrays(*coordinates), self.axes, strict=True)
        ):
            within = np.clip(x, axis[0], axis[-1])
            low = np.minimum(axis.searchsorted(within, side="right") - 1, len(axis) - 2)
            width = axis[low + 1] - axis[low]
            rise, share = (within == x) / width, (within - axis[low]) / width
            shares = (-rise, rise) if k == self.slope_along else (1 - share, share)
            sides.append(zip((low, low + 1), shares, strict=True))
        for corner in itertools.product(*sides):
            places, factors = zip(*corner, strict=True)
            yield places, math.prod(factors)

    def transposed(self, weights: Floats, *coordinates: Floats) -> Floats:
        """The derivative of Σ weights × values at some points, with respect to each sample."""
        if self.is_signal:
            return self._signal_transposed(weights, *coordinates)
        result = np.full(self.values.shape, np.nan if self.rate else 0.0)
        for at, share in self._corners(coordinates):
            np.add.at(result, at, share * weights)
        return result

    def _signal_transposed(self, weights: Floats, t: Floats) -> Floats:
        """The spline is Σ c B(t), where the collocation matrix times c gives the samples."""
        from scipy import sparse
        from scipy.interpolate import BSpline, make_interp_spline
        from scipy.sparse.linalg import spsolve

        (times,) = self.axes
        degree, within = min(3, len(times) - 1), np.clip(t, times[0], times[-1])
        if self.rate > degree:
            return np.zeros(len(times))
        knots = make_interp_spline(times, self.values, degree).t
        weights = weights * (abs(t - within) <= 1e-9 * (times[-1] - times[0]))
        inner = knots[self.rate : len(knots) - self.rate]
        result = weights @ BSpline.design_matrix(within, inner, degree - self.rate)
        for k in reversed(range(self.rate)):  # each derivative takes differences of the c
            own, order = knots[k : len(knots) - k], degree - k
            result = -np.diff(
                order * result / (own[order + 1 : -1] - own[1 : -order - 1]), prepend=0, append=0
            )
        return spsolve(sparse.csc_array(BSpline.design_matrix(times, knots, degree).T), result)

    @cached_property
    def _spline(self) -> Any:
        from scipy.interpolate import CubicSpline

        return CubicSpline(self.axes[0], self.values)

    @cached_property
    def _grid(self) -> Any:
        from scipy.interpolate import RegularGridInterpolator

        return RegularGridInterpolator(self.axes, self.values, bounds_error=False)

    def partials(self, *arguments: Expression, smoothed: bool) -> list[Expression]:
        if self.is_signal:
            return [replace(self, digest=f"{self.digest}'", rate=self.rate + 1).of(*arguments)]
        changes: list[dict[str, Any]] = [
            {"values": np.gradient(self.values, x, axis=k), "rate": self.rate + 1}
            if smoothed
            else {"slope_along": k}
            for k, x in enumerate(self.axes)
        ]
        return [
            replace(self, digest=f"{self.digest}'{k}{smoothed}", **change).of(*arguments)
            for k, change in enumerate(changes)
        ]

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
