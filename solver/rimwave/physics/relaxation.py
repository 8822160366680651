"""Memory: the flux c ∇f gains c s ∇(f − φ), where T φ_t + φ = f.

M must be regular, so φ obeys (∂_t + 1/T)(T φ_t + φ − f) = 0. The bracket is 0 at the start, where
φ = f and φ_t = 0, and the factor before it makes any error in the bracket decay.
"""

from rimwave.formula.expression import ONE, ZERO, Expression, call
from rimwave.keys.table import NotNegative, Positive, Table, key
from rimwave.keys.values import Formula
from rimwave.physics.terms import Bilinear, Field, Place


class Relaxation(Table):
    """One relaxation, which multiplies the stiffness by 1 + s iωT/(1 + iωT)."""

    strength: NotNegative = key(..., "s.")
    time: Positive = key(..., "T.")


def relaxation_terms(
    relaxations: dict[str, tuple[Expression, Expression]],
    place: Place,
    f: Field,
    mass: Formula,
    c: tuple[Expression, ...],
) -> list[Bilinear]:
    """`relaxations` has the strength and the time of each, by its key in the entry."""
    # Any positive weight gives φ the same equation. The mass makes its residual compare with f's.
    weight = call("where", call(">", mass.symbolic, 0), mass.symbolic, 1)
    terms = []
    for name, (strength, time) in relaxations.items():
        phi = Field(f"{place.entry}.{name}", starts_as=f)
        terms += _terms(place, f, phi, _scaled(c, strength), time, weight)
    return terms


def _scaled(entries: tuple[Expression, ...], factor: Expression) -> tuple[Expression, ...]:
    return tuple(x * factor for x in entries)


def _terms(
    place: Place,
    f: Field,
    phi: Field,
    cs: tuple[Expression, ...],
    T: Expression,
    weight: Expression,
) -> list[Bilinear]:
    own_equation = (
        (2, phi, weight),
        (1, phi, 2 * weight / T),
        (0, phi, weight / T**2),
        (1, f, ZERO - weight / T),
        (0, f, ZERO - weight / T**2),
    )
    # The energy is ½ c s |∇(f − φ)|², of which f's row is the flux. The loss is c s T |∇φ_t|².
    energy = (f, f, cs), (f, phi, _scaled(cs, -ONE)), (phi, f, _scaled(cs, -ONE)), (phi, phi, cs)
    key = phi.name
    return [
        *(
            Bilinear(n, "product", phi, trial, place, (a,), key, None)
            for n, trial, a in own_equation
        ),
        *(
            Bilinear(0, "diffusion", test, trial, place, a, key, "energy", in_equation=test is f)
            for test, trial, a in energy
        ),
        Bilinear(1, "diffusion", phi, phi, place, _scaled(cs, T), key, "loss", in_equation=False),
    ]
