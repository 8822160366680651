"""Interval arithmetic: bounds on a formula over a span of time, which no narrow pulse escapes."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from rimwave.formula.expression import Expression, nodes
from rimwave.formula.operations import OPERATIONS

type Bounds = tuple[Any, Any]


def enclosures(root: Expression, variables: Mapping[str, Bounds]) -> dict[Expression, Bounds]:
    """Bounds on each part of a formula. They may be too wide, but shrink with the variables'."""
    found: dict[Expression, Bounds] = {}
    with np.errstate(all="ignore"):
        for node in nodes(root):
            operands = [found[x] for x in node.operands]
            if not operands:
                number = np.float64(node.value or 0)
                found[node] = variables.get(str(node.leaf), (number, number))
                continue
            evaluate = OPERATIONS[node.operation].evaluate
            if all(low is high for low, high in operands):
                found[node] = (evaluate(*(low for low, _ in operands)),) * 2
                continue
            if bounds := OPERATIONS[node.operation].bounds:
                found[node] = bounds(*operands)
                continue
            is_square = node.operation == "*" and node.operands[0] is node.operands[1]
            rule = _through_zero if is_square else _RULES.get(node.operation, _monotone)
            found[node] = rule(evaluate, *operands)
    return found


def _hull(*values: Any) -> Bounds:
    """It passes over a NaN, as from 0 times infinity or the root of a negative bound."""
    stacked = np.broadcast_arrays(*values)
    return np.fmin.reduce(stacked), np.fmax.reduce(stacked)


def _monotone(evaluate: Callable[..., Any], *operands: Bounds) -> Bounds:
    """Of an operation that is monotone in each operand: the extremes are at the corners."""
    if len(operands) == 1:
        return _hull(*map(evaluate, operands[0]))
    return _hull(*(evaluate(a, b) for a in operands[0] for b in operands[1]))


def _straddles(bounds: Bounds) -> Any:
    return (bounds[0] <= 0) & (bounds[1] >= 0)


def _unless(doubt: Any, bounds: Bounds, widest: Bounds = (-np.inf, np.inf)) -> Bounds:
    return np.where(doubt, widest[0], bounds[0]), np.where(doubt, widest[1], bounds[1])


def _through_zero(evaluate: Callable[..., Any], *operands: Bounds) -> Bounds:
    """Of a function that is monotone on either side of 0."""
    low, high = operands[0]
    return _hull(*(evaluate(*[x] * len(operands)) for x in (low, high, np.clip(0, low, high))))


def _quotient(evaluate: Callable[..., Any], above: Bounds, below: Bounds) -> Bounds:
    return _unless(_straddles(below), _monotone(evaluate, above, below))


def _power(evaluate: Callable[..., Any], base: Bounds, exponent: Bounds) -> Bounds:
    return _hull(*(evaluate(a, b) for a in (*base, np.clip(0, *base)) for b in exponent))


def _passes(bounds: Bounds, phase: float, period: float) -> Any:
    return np.floor((bounds[1] - phase) / period) >= np.ceil((bounds[0] - phase) / period)


def _wave(crest: float) -> Callable[..., Bounds]:
    def rule(evaluate: Callable[..., Any], angle: Bounds) -> Bounds:
        low, high = _monotone(evaluate, angle)
        trough, peak = (_passes(angle, crest + shift, 2 * np.pi) for shift in (np.pi, 0))
        return np.where(trough, -1, low), np.where(peak, 1, high)

    return rule


def _truth(bounds: Bounds) -> Bounds:
    return 1.0 * ~_straddles(bounds), 1.0 * ((bounds[0] != 0) | (bounds[1] != 0))


def _logic(evaluate: Callable[..., Any], *operands: Bounds) -> Bounds:
    return _monotone(evaluate, *map(_truth, operands))


def _choice(_: Callable[..., Any], condition: Bounds, yes: Bounds, no: Bounds) -> Bounds:
    truths = _truth(condition)
    return _hull(*(np.where(truth, a, b) for truth in truths for a, b in zip(yes, no, strict=True)))


def _bessel(evaluate: Callable[..., Any], order: Bounds, x: Bounds) -> Bounds:
    low, high = _monotone(evaluate, order, x)
    slack = np.minimum((x[1] - x[0]) ** 2, 1)
    return low - slack, high + slack


_RULES: dict[str, Callable[..., Bounds]] = {
    "/": _quotient,
    "^": _power,
    "abs": _through_zero,
    "cosh": _through_zero,
    "sin": _wave(np.pi / 2),
    "cos": _wave(0),
    "tan": lambda f, x: _unless(_passes(x, np.pi / 2, np.pi), _monotone(f, x)),
    "atan2": lambda f, y, x: _unless(
        _straddles(y) & (x[0] <= 0), _monotone(f, y, x), (-np.pi, np.pi)
    ),
    "besselj": _bessel,
    "bessely": _bessel,
    "where": _choice,
    **dict.fromkeys(("and", "or", "not"), _logic),
}
