"""The forcing that makes a formula the solution.

It is the residual of the weak equations, so it needs neither curvature nor second derivatives in
space, and it is right at corners and where materials meet. It is derived from the formulas and
not from the assembled matrices, so that a fault in those still shows in E.
"""

from rimwave.algebra.layout import Field
from rimwave.case.tables import Medium
from rimwave.elements.space import Region
from rimwave.equations.builder import Builder
from rimwave.equations.parts import Placed
from rimwave.formula.calculus import derivative, gradient
from rimwave.formula.expression import ZERO, Expression, variable

KEY = "the forcing from [exact]"


def tangential_gradient(expression: Expression, region: Region) -> list[Expression]:
    """∇ in the bulk and ∇_Γ on a boundary."""
    full = gradient(expression, region.mesh.geometry.dim)
    if region.cell.dimension == len(full):
        return full
    normal = [variable(f"n{axis}") for axis in "xyz"[: len(full)]]
    across = _dot(normal, full)
    return [part - across * n for part, n in zip(full, normal, strict=True)]


def _dot(left: list[Expression], right: list[Expression]) -> Expression:
    return sum((a * b for a, b in zip(left, right, strict=False)), ZERO)


def exact_velocity(builder: Builder, name: str) -> Expression:
    """Of the field u or w; 0 when no solution is manufactured."""
    return derivative(builder.manufactured.get(name, ZERO), "t")


def force(builder: Builder, region: Region, value: Expression, field: Field) -> None:
    if value is not ZERO:
        builder.add_integral(region, KEY, [value], field)


def force_medium(builder: Builder, part: Placed[Medium], name: str, field: Field) -> None:
    if not builder.manufactured:
        return
    medium, region = part.settings, part.region
    solution, velocity = builder.manufactured[name], exact_velocity(builder, name)
    drift = [component.expression for component in medium.drift or []]
    value = (
        medium.mass.expression * derivative(velocity, "t")
        + medium.damping.expression * velocity
        + _dot(drift, tangential_gradient(velocity, region))
        + medium.spring.expression * solution
    )
    flux = [medium.stiffness.expression * x for x in tangential_gradient(solution, region)]
    builder.add_integral(region, KEY, [value, *flux], field)
