"""Everything that a formula can do to numbers."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Operation(NamedTuple):
    arity: int
    evaluate: Callable[..., Any]
    bounds: Callable[..., Any] | None = None  # only a user's data bring these two along
    samples: Any = None


def _power(base: Any, exponent: Any) -> Any:
    # For u^3 and its kin, products are many times faster than pow.
    if np.ndim(exponent) == 0 and float(exponent) in range(2, 9):
        half = base if exponent < 4 else _power(base, exponent // 2)
        return half * half * base if exponent % 2 else half * half
    return np.power(base, exponent)


def _truth(test: Callable[..., Any], arity: int = 2) -> Operation:
    return Operation(arity, lambda *operands: test(*operands) * 1.0)


def _special(name: str, arity: int) -> Operation:
    def evaluate(*operands: Any) -> Any:
        import scipy.special  # slow to import and seldom needed

        return getattr(scipy.special, name)(*operands)

    return Operation(arity, evaluate)


_AS_IN_NUMPY = "sin cos tan sinh cosh tanh asin acos atan asinh acosh atanh exp log log10 sqrt"

FUNCTIONS = {
    **{name: Operation(1, getattr(np, name)) for name in _AS_IN_NUMPY.split()},
    "abs": Operation(1, np.abs),
    "sign": Operation(1, np.sign),
    "floor": Operation(1, np.floor),
    "ceil": Operation(1, np.ceil),
    "erf": _special("erf", 1),
    "atan2": Operation(2, np.atan2),
    "min": Operation(2, np.minimum),
    "max": Operation(2, np.maximum),
    "besselj": _special("jv", 2),
    "bessely": _special("yv", 2),
    "where": Operation(3, np.where),
}

OPERATIONS = FUNCTIONS | {
    "+": Operation(2, np.add),
    "-": Operation(2, np.subtract),
    "*": Operation(2, np.multiply),
    "/": Operation(2, np.divide),
    "^": Operation(2, _power),
    "negate": Operation(1, np.negative),
    "<": _truth(np.less),
    "<=": _truth(np.less_equal),
    ">": _truth(np.greater),
    ">=": _truth(np.greater_equal),
    "==": _truth(np.equal),
    "!=": _truth(np.not_equal),
    "and": _truth(np.logical_and),
    "or": _truth(np.logical_or),
    "not": _truth(np.logical_not, 1),
}
JUMPING = frozenset(["<", "<=", ">", ">=", "==", "!=", "sign", "floor", "ceil"])
