"""Cuts a run into pieces of time in which a formula holds no surprise."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from rimwave.formula.evaluation import Evaluator
from rimwave.formula.expression import Expression, nodes
from rimwave.formula.intervals import enclosures
from rimwave.formula.parser import SOLUTION
from rimwave.support.arrays import Floats, Indices, Mask

_SAMPLES = (1 - np.cos(np.pi * np.arange(9) / 8)) / 2  # Chebyshev's, in a piece of length 1
_TAIL = np.linalg.inv(np.polynomial.chebyshev.chebvander(2 * _SAMPLES - 1, 8))[5:]
_CUT = 0.4927  # off the middle, so that no round period falls in with the pieces
_DEEPEST = 44  # halvings, after which a piece is near the rounding of t
_MOST_VALUES = 4_000_000  # at one depth
_SWITCHES = ("<", "<=", ">", ">=", "sign", "floor", "ceil", "exp", "tanh", "cosh", "erf")


@dataclass(frozen=True)
class Timeline:
    """In each piece the formula is close to a quartic in t: under a period, and no hidden pulse."""

    edges: Floats
    peaks: Floats  # the largest magnitude in each piece
    peak_times: Floats

    @property
    def widths(self) -> Floats:
        return np.diff(self.edges)


def signals_in(root: Expression) -> list[Expression]:
    """The parts that depend on t but not on the solution, with sums taken apart.

    A small term, a switch or a pulse then counts by itself, and cannot hide beside a large term.
    """
    found, pending, seen = [], [root], set()
    while pending:
        node = pending.pop()
        if "t" not in node.variables or node in seen:
            continue
        seen.add(node)
        timed = [x for x in node.operands if "t" in x.variables]
        is_scaled = node.operation == "*" and any(x.value is not None for x in node.operands)
        if node.variables & SOLUTION or node.operation in ("+", "-", "negate") or is_scaled:
            pending += timed
        else:
            found.append(node)
    parts = nodes(*found)
    switches = [x for x in parts if x.operation in _SWITCHES and x.variables == {"t"}]
    return list(dict.fromkeys(found + switches))


def telling_points(root: Expression, points: Mapping[str, Floats], end: float) -> Indices:
    """A few of the points: some spread evenly, and those at which each part varies most."""
    count = len(points["x"])
    if not count:
        return np.empty(0, int)
    box = {name: (x, x) for name, x in points.items()} | {"t": (np.float64(0), np.float64(end))}
    chosen = set(np.linspace(0, count - 1, 12).astype(int).tolist())
    for node, (low, high) in enclosures(root, box).items():
        if "t" in node.variables and np.ndim(low):
            with np.errstate(all="ignore"):
                chosen.add(int(np.nan_to_num(high - low).argmax()))
    return np.array(sorted(chosen))


def timeline(
    root: Expression, end: float, precision: float, points: Mapping[str, Floats] | None = None
) -> Timeline:
    """What adds under `precision` of the integral of the formula's magnitude is passed over."""
    points = {name: np.reshape(x, (-1, 1)) for name, x in (points or {"x": np.zeros(1)}).items()}
    count = len(points["x"])
    starts, stops = np.zeros(1), np.full(1, end)
    levels: list[_Level] = []
    integral = 0.0
    while len(starts):
        level = _Level(root, points, starts, stops)
        negligible = precision * (integral + level.content.sum())
        level.cut = np.maximum(level.roughness, level.doubt) > negligible
        if 18 * count * level.cut.sum() > _MOST_VALUES:  # the bounds are too wide to be of use
            level.cut = level.roughness > negligible
        if len(levels) >= _DEEPEST or 18 * count * level.cut.sum() > _MOST_VALUES:
            level.cut[:] = False
        integral += level.content[~level.cut].sum()
        levels.append(level)
        starts, stops = starts[level.cut], stops[level.cut]
        middles = starts + _CUT * (stops - starts)
        starts, stops = np.r_[starts, middles], np.r_[middles, stops]
    return _joined(levels, precision * integral, end)


class _Level:
    """The pieces at one depth. Those that are `cut` make the next, first halves first."""

    cut: Mask

    def __init__(
        self, root: Expression, points: Mapping[str, Floats], starts: Floats, stops: Floats
    ) -> None:
        widths = stops - starts
        times = starts[:, None] + widths[:, None] * _SAMPLES
        shape = len(points["x"]), times.size
        spread_out = {name: np.broadcast_to(x, shape) for name, x in points.items()}
        values = Evaluator(root, spread_out)(t=times.ravel()).reshape(-1, *times.shape)
        # A value that is not finite is for the solver to report, if a step ever meets it.
        values = np.clip(np.nan_to_num(values, posinf=0, neginf=0), -1e290, 1e290)
        least, most, sizes = values.min(axis=2), values.max(axis=2), np.abs(values)
        box = {name: (x, x) for name, x in points.items()} | {"t": (starts, stops)}
        low, high = enclosures(root, box)[root]
        with np.errstate(all="ignore"):
            unseen = np.nan_to_num(np.fmax(least - low, high - most)) - 1e-3 * sizes.max(axis=2)
            tail = np.abs(values @ _TAIL.T).sum(axis=2) - 1e-12 * sizes.max(axis=2)
            self.doubt = widths * (unseen - (most - least)).max(axis=0)
            self.roughness = widths * (tail - 0.02 * (most - least)).max(axis=0)
        sizes = sizes.max(axis=0)
        self.content = widths * np.median(sizes, axis=1)
        self.starts, self.peaks = starts, sizes.max(axis=1)
        self.peak_times = times[np.arange(len(times)), sizes.argmax(axis=1)]


def _joined(levels: list[_Level], negligible: float, end: float) -> Timeline:
    """Undo the cuts that brought nothing to light."""
    eventful = np.zeros(0, dtype=bool)
    needed = []
    for level in reversed(levels):
        below = np.zeros(len(level.starts), dtype=bool)
        below[level.cut] = eventful.reshape(2, -1).any(axis=0)
        eventful = below | (level.roughness > negligible)
        needed.append(eventful & level.cut)
    reached, kept = np.ones(1, dtype=bool), []
    for level, cut in zip(levels, reversed(needed), strict=True):
        kept.append(np.array([level.starts, level.peaks, level.peak_times])[:, reached & ~cut])
        reached = np.tile(cut[level.cut], 2)
    pieces = np.hstack(kept)
    starts, peaks, peak_times = pieces[:, np.argsort(pieces[0])]
    return Timeline(np.r_[starts, end], peaks, peak_times)
