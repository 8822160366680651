"""Makes given formulas the solution, by adding each term's value on them to the right side.

That residual of the weak equations needs neither curvature nor second derivatives in space, and is
right at corners and where materials meet. It comes from the formulas and not from the matrices, so
a fault in those still shows in E.
"""

from collections import defaultdict
from dataclasses import replace

from rimwave.formula.calculus import derivative, gradient
from rimwave.formula.expression import ZERO, Expression, number, substitute, variable
from rimwave.formula.matrices import applied, dot
from rimwave.formula.parser import GRADIENT
from rimwave.physics.sheet import one_sided
from rimwave.physics.terms import (
    NAMED_FIELDS,
    Bilinear,
    Field,
    Integral,
    Place,
    Prescribed,
    Source,
    Term,
    U,
)


def manufactured(
    terms: list[Term], exact: dict[str, Expression], dimension: int, start: float, is_cut: bool
) -> list[Term]:
    """A field with no formula of its own stays as it starts."""

    def solution(field: Field, order: int) -> Expression:
        if order:
            return derivative(solution(field, order - 1), "t")
        if field.starts_as:
            return substitute(solution(field.starts_as, 0), {"t": number(start)})
        return exact.get(U.name if field.is_far_side else field.name, ZERO)

    values = {
        name: solution(field, order)
        for field in NAMED_FIELDS
        for order, name in enumerate((field.name, field.velocity))
    }
    forcing: dict[tuple[Field, Place], list[Expression]] = defaultdict(
        lambda: [ZERO] * (1 + dimension)
    )
    result: list[Term] = []
    for term in terms:
        if isinstance(term, Bilinear) and term.in_equation:
            trial = solution(term.trial, term.order)
            if is_cut and term.place.is_wall:
                trial = one_sided(trial, 1 + term.trial.is_far_side)
            for index, x in enumerate(_value(term, trial, dimension)):
                forcing[term.test, term.place][index] += x
        elif isinstance(term, Source) and term.formula.variables & set(GRADIENT):
            slope = tangential_gradient(solution(U, 0), dimension, term.place.is_wall)
            slopes = dict(zip(GRADIENT, [*slope, ZERO, ZERO], strict=False))
            forcing[term.test, term.place][0] -= substitute(term.formula, values | slopes)
        elif isinstance(term, Source):
            term = replace(term, formula=term.formula - substitute(term.formula, values))
        elif isinstance(term, Prescribed):
            term = replace(term, formula=exact[U.name], key=f"exact.{U.name}")
        result.append(term)
    key = "the forcing from [exact]"
    return result + [Integral(*where, tuple(x), key) for where, x in forcing.items()]


def _value(term: Bilinear, trial: Expression, dimension: int) -> list[Expression]:
    """The scalar, and then the vector, of ∫ scalar φ + vector·∇φ."""
    if term.form == "product":
        return [term.coefficient[0] * trial]
    slope = tangential_gradient(trial, dimension, term.place.is_wall)
    if term.form == "diffusion":
        return [ZERO, *applied(term.coefficient, slope)]
    return [dot(term.coefficient, slope)]


def tangential_gradient(expression: Expression, dimension: int, on_wall: bool) -> list[Expression]:
    """∇ in the bulk and ∇_Γ on a wall."""
    full = gradient(expression, dimension)
    if not on_wall:
        return full
    normal = [variable(f"n{axis}") for axis in "xyz"[:dimension]]
    across = dot(normal, full)
    return [part - across * n for part, n in zip(full, normal, strict=True)]
