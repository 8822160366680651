"""Derivatives of formulas, and their separation into products g(t) a(x)."""

import math
from collections.abc import Callable

from rimwave.formula.expression import (
    ONE,
    ZERO,
    Expression,
    arguments_of,
    call,
    fold,
    number,
    substitute,
    variable,
)
from rimwave.formula.operations import OPERATIONS

_MOST_PRODUCTS = 32

# The partial derivatives of each operation. Those not listed are piecewise constant.
_PARTIALS: dict[str, Callable[..., list[Expression]]] = {
    "+": lambda a, b: [ONE, ONE],
    "-": lambda a, b: [ONE, -ONE],
    "*": lambda a, b: [b, a],
    "/": lambda a, b: [ONE / b, -a / b**2],
    "^": lambda a, b: [b * a ** (b - 1), a**b * call("log", a)],
    "negate": lambda a: [-ONE],
    "sin": lambda a: [call("cos", a)],
    "cos": lambda a: [-call("sin", a)],
    "tan": lambda a: [ONE / call("cos", a) ** 2],
    "sinh": lambda a: [call("cosh", a)],
    "cosh": lambda a: [call("sinh", a)],
    "tanh": lambda a: [ONE - call("tanh", a) ** 2],
    "asin": lambda a: [(ONE - a**2) ** -0.5],
    "acos": lambda a: [-((ONE - a**2) ** -0.5)],
    "atan": lambda a: [ONE / (a**2 + 1)],
    "asinh": lambda a: [(a**2 + 1) ** -0.5],
    "acosh": lambda a: [(a**2 - 1) ** -0.5],
    "atanh": lambda a: [ONE / (ONE - a**2)],
    "exp": lambda a: [call("exp", a)],
    "log": lambda a: [ONE / a],
    "log10": lambda a: [ONE / (a * math.log(10))],
    "sqrt": lambda a: [number(0.5) / call("sqrt", a)],
    "abs": lambda a: [call("sign", a)],
    "erf": lambda a: [call("exp", -(a**2)) * (2 / math.sqrt(math.pi))],
    "atan2": lambda a, b: [b / (a**2 + b**2), -a / (a**2 + b**2)],
    "min": lambda a, b: [call("<", a, b), call(">=", a, b)],
    "max": lambda a, b: [call(">", a, b), call("<=", a, b)],
    "besselj": lambda m, a: [ZERO, (call("besselj", m - 1, a) - call("besselj", m + 1, a)) / 2],
    "bessely": lambda m, a: [ZERO, (call("bessely", m - 1, a) - call("bessely", m + 1, a)) / 2],
}


def derivative(root: Expression, name: str, smoothed: bool = True) -> Expression:
    """A grid of data is linear in each cell. Unless `smoothed`, its slope jumps between them."""

    def chain_rule(node: Expression, inner: list[Expression]) -> Expression:
        if name not in node.variables:
            return ZERO
        if not inner:
            return ONE
        if node.operation == "where":  # select, since the other branch may not be finite
            return call("where", node.operands[0], *inner[1:])
        if samples := OPERATIONS[node.operation].samples:
            outer = samples.partials(*node.operands, smoothed=smoothed)
        elif node.operation in _PARTIALS:
            outer = _PARTIALS[node.operation](*node.operands)
        else:
            return ZERO
        return sum((a * b for a, b in zip(outer, inner, strict=True) if b is not ZERO), ZERO)

    return fold(root, chain_rule)


def gradient(root: Expression, dimension: int) -> list[Expression]:
    return [derivative(root, name) for name in "xyz"[:dimension]]


def later_by(root: Expression, delay: float) -> Expression:
    """Its value at t + delay."""
    return substitute(root, {"t": variable("t") + delay}) if delay else root


def summands(root: Expression) -> list[Expression]:
    """The parts that add up to it, with their signs."""

    def rule(node: Expression, parts: list[list[Expression]]) -> list[Expression]:
        if node.operation not in ("+", "-", "negate"):
            return [node]
        last = parts[-1] if node.operation == "+" else [-x for x in parts[-1]]
        return [*parts[0], *last] if len(parts) == 2 else last

    return fold(root, rule)


type Products = dict[Expression, Expression]


def separate(root: Expression) -> Products:
    """Write a formula as a sum of g(t) a, as {a: g}, with t left in an a only where it must."""

    def rule(node: Expression, parts: list[Products]) -> Products:
        if arguments_of(node) <= {"t"}:
            return {ONE: node}
        if "t" not in node.variables:
            return {node: ONE}
        products = _expand(node, parts)
        return products if products and len(products) <= _MOST_PRODUCTS else {node: ONE}

    return {a: g for a, g in fold(root, rule).items() if g is not ZERO}


def _expand(node: Expression, parts: list[Products]) -> Products | None:
    first, last, operand = parts[0], parts[-1], node.operands[0]
    match node.operation:
        case "+":
            return _collect([*first.items(), *last.items()])
        case "-":
            return _collect([*first.items(), *((a, -g) for a, g in last.items())])
        case "negate":
            return {a: -g for a, g in first.items()}
        case "*":
            return _multiply(first, last)
        case "/" if len(last) == 1:
            return _multiply(first, {ONE / a: ONE / g for a, g in last.items()})
        case "^" if node.operands[1].value == 2:
            return _multiply(first, first)
        case "abs" if len(first) == 1:
            return {call("abs", a): call("abs", g) for a, g in first.items()}
        case "where" if arguments_of(operand) == {"t"}:
            return _collect(
                [(a, call("where", operand, g, 0)) for a, g in parts[1].items()]
                + [(a, call("where", operand, 0, g)) for a, g in last.items()]
            )
        case "where" if "t" not in operand.variables:
            return _collect(
                [(call("where", operand, a, 0), g) for a, g in parts[1].items()]
                + [(call("where", operand, 0, a), g) for a, g in last.items()]
            )
    return None


def _multiply(left: Products, right: Products) -> Products:
    return _collect([(a * b, g * h) for a, g in left.items() for b, h in right.items()])


def _collect(terms: list[tuple[Expression, Expression]]) -> Products:
    products: Products = {}
    for a, g in terms:
        if g is not ZERO:
            products[a] = products.get(a, ZERO) + g
    return products
