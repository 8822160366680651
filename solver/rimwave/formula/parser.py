"""The grammar of formulas. Text becomes an expression here, and is never executed."""

import math
from collections.abc import Mapping

from rimwave.formula.expression import Expression, call, nodes, number, variable
from rimwave.formula.operations import FUNCTIONS
from rimwave.formula.sampled import Sampled
from rimwave.formula.tokens import FormulaError, Token, tokenize
from rimwave.support.errors import suggest

type Names = Mapping[str, Expression | Sampled]  # a user's parameters and data

MAX_NESTING = 100
MAX_OPERATIONS = 20_000

GRADIENT = ("u_x", "u_y", "u_z")
# The variables that stand for the solution.
FIELD_OF = {"u": "u", "w": "w", "v": "u", "w_t": "w"} | dict.fromkeys(GRADIENT, "u")
SOLUTION, VELOCITIES = frozenset(FIELD_OF), frozenset(["v", "w_t"])

_x, _y, _z = map(variable, "xyz")
VARIABLES = {name: variable(name) for name in "xyztuw"} | {
    "x1": _x,
    "x2": _y,
    "x3": _z,
    "r": call("sqrt", _x**2 + _y**2 + _z**2),
    "theta": call("atan2", _y, _x),
    "θ": call("atan2", _y, _x),
    "pi": number(math.pi),
}
_CONSTANTS = {"e": number(math.e)}  # a parameter may take this name
_FUNCTION_SYNONYMS = {"ln": "log", "pow": "^", "minimum": "min", "maximum": "max"} | {
    f"arc{name[1:]}": name for name in FUNCTIONS if name.startswith(("asin", "acos", "atan"))
}

_COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
_BINDING = {"or": 1, "and": 2, "+": 5, "-": 5, "*": 6, "/": 6, "^": 8}
_BINDING |= dict.fromkeys(_COMPARISONS, 4)
_PREFIX_BINDING = {"not": 3, "+": 7, "-": 7}

_ADVICE = {
    ",": "a comma stands outside a function's arguments. Write decimals with a point, as in 0.5",
    "|": "'|' is not an operator. Write abs(u) for |u|, and 'or' between conditions",
    "=": "'=' is not an operator. Give only the right-hand side, and compare with '=='",
    ")": "a ')' has no '(' or nothing before it. Check the parentheses",
    "": "it ends too early. Check the parentheses and the last operator",
}


def find_name(name: str, parameters: Mapping[str, object]) -> str | None:
    """The known name that `name` stands for: itself, or the only one that differs in case."""
    known = {*parameters, *VARIABLES, *_CONSTANTS}
    if name in known:
        return name
    alike = [other for other in known if other.lower() == name.lower()]
    return alike[0] if len(alike) == 1 else None


def parse(formula: str, parameters: Names | None = None) -> Expression:
    parser = _Parser(tokenize(formula), parameters or {})
    expression = parser.expression()
    parser.expect("")
    parts = nodes(expression)
    if len(parts) > MAX_OPERATIONS:
        raise FormulaError(f"with its parameters it exceeds {MAX_OPERATIONS:,} operations")
    if not all(math.isfinite(part.value or 0) for part in parts):
        raise FormulaError(
            "a part of it is not a finite real number. "
            "Look for a division by zero, a root of a negative number, or a power above 1e308"
        )
    return expression


class _Parser:
    """Precedence climbing: each call reads the operators that bind tighter than its caller's."""

    def __init__(self, tokens: list[Token], parameters: Names) -> None:
        self._tokens = tokens
        self._position = 0
        self._depth = 0
        self._parameters = {n: x for n, x in parameters.items() if isinstance(x, Expression)}
        self._data = {n: x for n, x in parameters.items() if isinstance(x, Sampled)}

    @property
    def _next(self) -> Token:
        return self._tokens[self._position]

    def _take(self) -> Token:
        self._position += 1
        return self._tokens[self._position - 1]

    def expect(self, text: str) -> None:
        if self._next.text != text:
            raise self._unexpected()
        self._position += 1

    def _unexpected(self) -> FormulaError:
        token, previous = self._next, self._tokens[self._position - 1]
        if token.kind in ("number", "name") or token.text == "(":
            return FormulaError(
                f"no operator stands between '{previous.text}' and '{token.text}'. "
                f"For a product, write {previous.text}*{token.text}"
            )
        return FormulaError(_ADVICE.get(token.text, f"{token.text!r} is not expected here"))

    def expression(self, weakest: int = 0) -> Expression:
        self._depth += 1
        if self._depth > MAX_NESTING:
            raise FormulaError(
                f"it is nested more than {MAX_NESTING} deep. Name inner parts under [parameters]"
            )
        left = self._operand()
        compared = None
        while (binding := _BINDING.get(self._next.text, 0)) > weakest:
            sign = self._take().text
            right = self.expression(binding - 1 if sign == "^" else binding)
            if sign in _COMPARISONS and compared:  # a < b < c
                left = call("and", left, call(sign, compared, right))
            else:
                left = call(sign, left, right)
            compared = right if sign in _COMPARISONS else None
        self._depth -= 1
        return left

    def _operand(self) -> Expression:
        if self._next.kind in ("sign", "end") and self._next.text not in ("(", *_PREFIX_BINDING):
            raise self._unexpected()
        kind, text = self._take()
        if kind == "number":
            return number(float(text))
        if kind == "name":
            return self._named(text)
        if text == "(":
            inner = self.expression()
            self.expect(")")
            return inner
        operand = self.expression(_PREFIX_BINDING[text])
        return operand if text == "+" else call("negate" if text == "-" else text, operand)

    def _named(self, name: str) -> Expression:
        own = find_name(name, self._data)
        if own in self._data and (self._next.text == "(" or not find_name(name, self._parameters)):
            return self._data[own].called_with(*self._arguments(name, len(self._data[own].axes)))
        function = _FUNCTION_SYNONYMS.get(name.lower(), name.lower())
        is_function = function in FUNCTIONS or function == "^"
        if is_function and self._next.text == "(":
            return self._call(function)
        # These came after the first release, so a parameter in either letter case keeps the name.
        free = {*VELOCITIES, *GRADIENT} - {parameter.lower() for parameter in self._parameters}
        names = (
            _CONSTANTS | VARIABLES | {x: variable(x) for x in sorted(free)} | dict(self._parameters)
        )
        if found := find_name(name, names):
            return names[found]
        if is_function:
            raise FormulaError(f"'{name}' is a function. Write {function}(...)")
        if self._next.text == "(":
            raise FormulaError(
                f"there is no function '{name}'. {suggest(name, [*FUNCTIONS, *self._data])}"
            )
        raise FormulaError(
            f"the name '{name}' is not known. {suggest(name, names)} "
            "Define your own under [parameters]"
        )

    def _arguments(self, function: str, arity: int) -> list[Expression]:
        if self._next.text != "(":
            raise FormulaError(f"'{function}' is a function. Write {function}(...)")
        arguments: list[Expression] = []
        while not arguments or self._next.text == ",":
            self._take()
            arguments.append(self.expression())
        self.expect(")")
        if len(arguments) != arity:
            raise FormulaError(
                f"{function} takes {arity} argument(s), not {len(arguments)}. "
                "If a comma is meant as a decimal mark, write a point"
            )
        return arguments

    def _call(self, function: str) -> Expression:
        arguments = self._arguments(function, 2 if function == "^" else FUNCTIONS[function].arity)
        if function.startswith("bessel") and arguments[0].variables:
            raise FormulaError(f"the order in {function}(order, x) must be a number")
        return call(function, *arguments)
