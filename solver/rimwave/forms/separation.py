"""Finds the factors g(t) in a UFL form, so that the rest can be assembled once."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import dolfinx
import ufl
from ufl import classes
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.corealg.traversal import traverse_unique_terminals

from rimwave.formula.expression import ONE, Expression, call, number, variable

_FUNCTIONS = "Sin Cos Tan Sinh Cosh Tanh Asin Acos Atan Atan2 Exp Sqrt Abs Erf"
_OPERATIONS = {name: name.lower() for name in _FUNCTIONS.split()} | {
    **{"Sum": "+", "Product": "*", "Division": "/", "Power": "^", "Ln": "log"},
    **{"LT": "<", "LE": "<=", "GT": ">", "GE": ">=", "EQ": "==", "NE": "!="},
    **{"AndCondition": "and", "OrCondition": "or", "NotCondition": "not"},
    **{"Conditional": "where", "MinValue": "min", "MaxValue": "max"},
}
# These are linear in their first operand, and any others are indices.
_LINEAR = (
    classes.Indexed,
    classes.IndexSum,
    classes.ComponentTensor,
    classes.Conj,
    classes.Restricted,
    classes.Grad,
    classes.Div,
)
_MOST_PARTS = 64  # of a product of sums

type Parts = list[tuple[Expression, Any]]  # the sum of each factor times its UFL expression


class Separation:
    def __init__(self, t: Any, solution: list[Any]) -> None:
        self._t, self._changing = t, {t, *solution}

    def holds(self, expression: Any) -> set[Any]:
        """Those of t, u and v that it has."""
        return self._changing.intersection(traverse_unique_terminals(expression))

    def by_pace(self, form: Any) -> dict[tuple[Expression, frozenset[Any]], Any]:
        """The form as a sum of g(t) times forms, by g and by what each form still holds."""
        found = defaultdict(list)
        for integral in form.integrals():
            for pace, rest in self._parts(apply_algebra_lowering(integral.integrand())):
                held = frozenset(self.holds(rest))
                found[pace, held].append(integral.reconstruct(integrand=rest))
        return {name: ufl.Form(integrals) for name, integrals in found.items()}

    def _parts(self, e: Any) -> Parts:
        held = self.holds(e)
        if not held:
            return [(ONE, e)]
        if (formula := self._formula(e)) is not None and formula.variables <= {"t"}:
            return [(formula, ufl.as_ufl(1.0))]
        first, *others = e.ufl_operands or (None,)
        if isinstance(e, classes.Sum):
            return _collected(self._parts(first) + self._parts(others[0]), self.holds)
        if self._t not in held and not isinstance(e, (classes.Product, *_LINEAR)):
            return [(ONE, e)]
        if isinstance(e, _LINEAR):
            return [(g, e._ufl_expr_reconstruct_(a, *others)) for g, a in self._parts(first)]
        if isinstance(e, classes.Product):
            pairs = [(x, y) for x in self._parts(first) for y in self._parts(others[0])]
            if len(pairs) <= _MOST_PARTS:
                parts = [(g * h, classes.Product(a, b)) for (g, a), (h, b) in pairs]
                return _collected(parts, self.holds)
        if isinstance(e, classes.Division) and len(below := self._parts(others[0])) == 1:
            ((h, b),) = below
            return [(g / h, classes.Division(a, b)) for g, a in self._parts(first)]
        is_whole_power = isinstance(e, classes.Power) and isinstance(others[0], classes.IntValue)
        if (is_whole_power or isinstance(e, classes.Abs)) and len(base := self._parts(first)) == 1:
            ((g, a),) = base
            return [(g ** float(others[0]), a ** others[0]) if others else (call("abs", g), abs(a))]
        return [(ONE, e)]

    def _formula(self, e: Any) -> Expression | None:
        """If it is a scalar that holds nothing but t, x and constants."""
        if e is self._t:
            return variable("t")
        if e.ufl_shape or e.ufl_free_indices:
            return None
        if isinstance(e, classes.RealValue | classes.Zero):
            return number(float(e))
        if isinstance(e, dolfinx.fem.Constant):
            return number(float(e.value))
        if isinstance(e, classes.Indexed) and isinstance(e.ufl_operands[0], ufl.SpatialCoordinate):
            return variable("xyz"[int(e.ufl_operands[1][0])])
        operands = []
        for operand in e.ufl_operands if type(e).__name__ in _OPERATIONS else ():
            if (formula := self._formula(operand)) is None:
                return None
            operands.append(formula)
        return call(_OPERATIONS[type(e).__name__], *operands) if operands else None

    def signals(self, form: Any) -> list[Expression]:
        """Its largest parts that are formulas in t and x. Error control looks ahead in them."""

        def of(e: Any) -> Iterator[Expression]:
            if self._t in self.holds(e):
                if (formula := self._formula(e)) is not None:
                    yield formula
                else:
                    yield from (x for operand in e.ufl_operands for x in of(operand))

        return list(dict.fromkeys(x for y in form.integrals() for x in of(y.integrand())))


def _collected(parts: Parts, holds: Any) -> Parts:
    """Those with the same factor are added up, unless only one of them changes."""
    sums: dict[tuple[Expression, frozenset[Any]], Any] = {}
    for pace, rest in parts:
        name = pace, frozenset(holds(rest))
        sums[name] = classes.Sum(sums[name], rest) if name in sums else rest
    return [(pace, rest) for (pace, _), rest in sums.items()]
