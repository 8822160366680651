"""A wall inside the domain, across which u jumps. Its own unknowns sit on side 1."""

from dataclasses import replace

from rimwave.formula.expression import ZERO, Expression, call, fold, substitute, variable
from rimwave.formula.operations import JUMPING
from rimwave.physics.terms import Bilinear, Field, U


def one_sided(formula: Expression, side: int) -> Expression:
    """Its limit from side 1 or 2: whatever can jump is decided a little way into that side."""
    depth = variable("inward") * (1 if side == 1 else -1)
    moved = {x: variable(x) + depth * variable(f"n{x}") for x in "xyz"}

    def rule(node: Expression, operands: list[Expression]) -> Expression:
        if node.operation in JUMPING:
            return substitute(node, moved)
        return call(node.operation, *operands) if operands else node

    return fold(formula, rule)


def on_the_jump(term: Bilinear, far_side: Field) -> list[Bilinear]:
    """A wall's term with [u] = u₁ − u₂ in place of u, and likewise for u's test function."""

    def parts(field: Field) -> list[tuple[Field, bool]]:
        return [(field, False), (far_side, True)] if field == U else [(field, False)]

    factor = one_sided(term.coefficient[0], 1)
    return [
        replace(term, test=test, trial=trial, coefficient=(ZERO - factor if a != b else factor,))
        for test, a in parts(term.test)
        for trial, b in parts(term.trial)
    ]
