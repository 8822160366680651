"""Formulas as graphs of floating-point operations.

A graph keeps the operations as the user wrote them. Computer algebra would not: SymPy turns
exp(-1000.0*(t - 1)) into 2e434*exp(-1000.0*t), which overflows.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from weakref import WeakValueDictionary

import numpy as np

from rimwave.formula.operations import OPERATIONS


@dataclass(frozen=True, eq=False, repr=False)
class Expression:
    """A number, a variable, or an operation on expressions. Equal expressions are one object."""

    operation: str
    operands: tuple[Expression, ...]
    leaf: float | str | None
    variables: frozenset[str]

    @property
    def value(self) -> float | None:
        """The number, if this is one."""
        return self.leaf if isinstance(self.leaf, float) else None

    def __reduce__(self) -> tuple[object, ...]:
        """A copy from another rank is one object with its equals too."""
        return _node, (self.operation, self.operands, self.leaf)

    def __add__(self, other: Operand) -> Expression:
        return call("+", self, other)

    def __sub__(self, other: Operand) -> Expression:
        return call("-", self, other)

    def __mul__(self, other: Operand) -> Expression:
        return call("*", self, other)

    def __truediv__(self, other: Operand) -> Expression:
        return call("/", self, other)

    def __pow__(self, other: Operand) -> Expression:
        return call("^", self, other)

    def __radd__(self, other: float) -> Expression:
        return call("+", other, self)

    def __rsub__(self, other: float) -> Expression:
        return call("-", other, self)

    def __rmul__(self, other: float) -> Expression:
        return call("*", other, self)

    def __rtruediv__(self, other: float) -> Expression:
        return call("/", other, self)

    def __neg__(self) -> Expression:
        return call("negate", self)


type Operand = Expression | float

_existing: WeakValueDictionary[object, Expression] = WeakValueDictionary()


def _node(operation: str, operands: tuple[Expression, ...], leaf: float | str | None) -> Expression:
    own = frozenset([leaf] if isinstance(leaf, str) else [])
    fresh = Expression(operation, operands, leaf, own.union(*(x.variables for x in operands)))
    return _existing.setdefault((operation, tuple(map(id, operands)), repr(leaf)), fresh)


def number(value: float) -> Expression:
    return _node("number", (), float(value) + 0.0)  # adding 0 turns -0 into 0


def variable(name: str) -> Expression:
    return _node("variable", (), name)


ZERO, ONE = number(0), number(1)


def symbol_name(parameter: str) -> str:
    """That of the variable which stands for one of the case's numbers. No other can have it."""
    return f"[{parameter}]"


def symbols_in(root: Expression) -> frozenset[str]:
    return frozenset(name for name in root.variables if name.startswith("["))


def arguments_of(root: Expression) -> frozenset[str]:
    """Its variables without the symbols."""
    return root.variables - symbols_in(root)


def call(operation: str, *arguments: Operand) -> Expression:
    """Apply an operation, working out what needs no variable."""
    operands = tuple(x if isinstance(x, Expression) else number(x) for x in arguments)
    if not any(x.variables for x in operands):
        with np.errstate(all="ignore"):
            return number(OPERATIONS[operation].evaluate(*(np.float64(x.leaf) for x in operands)))
    return _shortcut(operation, operands) or _node(operation, operands, None)


def _shortcut(operation: str, operands: tuple[Expression, ...]) -> Expression | None:
    first, last = operands[0], operands[-1]
    match operation, first.value, last.value:
        case ("*", 0, _) | ("*", _, 0) | ("/", 0, _):
            return ZERO
        case ("+", 0, _) | ("*", 1, _):
            return last
        case ("+" | "-", _, 0) | ("*" | "/" | "^", _, 1):
            return first
        case "^", _, 0:
            return ONE
        case "where", condition, _ if condition is not None or operands[1] is last:
            return operands[1] if condition else last
    return None


def nodes(*roots: Expression) -> list[Expression]:
    """Every distinct part, operands first. A loop, because a long sum is a deep graph."""
    ordered: dict[Expression, None] = {}
    pending = list(roots)
    while pending:
        missing = [x for x in pending[-1].operands if x not in ordered]
        if missing:
            pending += missing
        else:
            ordered[pending.pop()] = None
    return list(ordered)


def fold[T](root: Expression, rule: Callable[[Expression, list[T]], T]) -> T:
    """Compute something of each part from the same of its operands."""
    results: dict[Expression, T] = {}
    for node in nodes(root):
        results[node] = rule(node, [results[x] for x in node.operands])
    return results[root]


def substitute(root: Expression, replacements: Mapping[str, Expression]) -> Expression:
    def rule(node: Expression, operands: list[Expression]) -> Expression:
        if operands:
            return call(node.operation, *operands)
        return replacements.get(str(node.leaf), node)

    return fold(root, rule)
