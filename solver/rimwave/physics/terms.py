"""What a file in physics/ returns: fields, and the terms of the weak equations in them.

These are plain values. Their formulas still hold the case's parameters as symbols.
"""

from dataclasses import dataclass
from typing import Literal

from rimwave.formula.expression import ZERO, Expression
from rimwave.keys.values import Sign

type Form = Literal[
    "product",  # ∫ a f φ
    "diffusion",  # ∫ a ∇f·∇φ, where a may be a symmetric matrix
    "advection",  # ∫ (a·∇f) φ
    "slope",  # the same, by the quadrature of the mass
    "flux",  # ∫ f a·∇φ, the transpose of that
]
type Account = Literal["energy", "loss"] | None


@dataclass(frozen=True)
class Field:
    """An unknown at each node where it has a mass term. Terms that name it share it."""

    name: str
    velocity: str = ""  # only the fields that a case can name have a name for it
    starts_as: "Field | None" = None  # else it starts at 0
    is_far_side: bool = False  # it is no unknown of its own, but u on side 2 of a sheet

    @property
    def velocity_name(self) -> str:
        return self.velocity or f"{self.name}_t"


U, W = Field("u", "v"), Field("w", "w_t")
NAMED_FIELDS = U, W


@dataclass(frozen=True)
class Place:
    """The cells of an entry of [[bulk]], or the facets of one of [[boundary]]."""

    entry: str
    is_wall: bool
    material: str | None = None  # only those with this entry of [[bulk]] behind them
    in_layer: bool = False  # only those in the PML
    beyond: str | None = None  # only those of a sheet with this entry of [[bulk]] on side 2


@dataclass(frozen=True)
class Bilinear:
    """A form of the `order`th time derivative of `trial`, in the equation of `test`.

    Orders 0, 1 and 2 enter K, B and M. In the budget, a term that `counts_as` energy stores half
    its form, and one that counts as loss takes its form with the velocity of `test` as power.
    """

    order: int
    form: Form
    test: Field
    trial: Field
    place: Place
    coefficient: tuple[Expression, ...]  # a scalar, or the entries of a vector or a matrix
    key: str  # of the case, for messages
    counts_as: Account
    sign: Sign = "any"
    in_equation: bool = True  # if not, it only states a part of the energy or of the loss
    of_layer: bool = False


@dataclass(frozen=True)
class Source:
    """A formula in t, x and the solution, interpolated at the nodes, on the right side."""

    test: Field
    place: Place
    formula: Expression
    key: str


@dataclass(frozen=True)
class Integral:
    """∫ a φ + b·∇φ on the right side, by quadrature. The coefficient is a, and then b."""

    test: Field
    place: Place
    coefficient: tuple[Expression, ...]
    key: str


@dataclass(frozen=True)
class PointLoad:
    """formula(t) φ(at), on the right side of the equation of u."""

    entry: str
    at: tuple[float, ...]
    formula: Expression
    key: str


@dataclass(frozen=True)
class Prescribed:
    """u = formula. Where two such places meet, the earlier term holds."""

    place: Place
    formula: Expression
    key: str


@dataclass(frozen=True)
class DynamicWall:
    """Says that a named field has dynamics of its own on a wall. Norms and pictures include it."""

    field: Field
    place: Place


type Term = Bilinear | Source | Integral | PointLoad | Prescribed | DynamicWall


def mass(
    place: Place, field: Field, factor: Expression, key: str, sign: Sign = "zero or positive"
) -> Bilinear:
    return Bilinear(2, "product", field, field, place, (factor,), key, "energy", sign)


def damping(place: Place, test: Field, trial: Field, factor: Expression, key: str) -> Bilinear:
    return Bilinear(1, "product", test, trial, place, (factor,), key, "loss")


def spring(place: Place, field: Field, factor: Expression, key: str) -> Bilinear:
    return Bilinear(0, "product", field, field, place, (factor,), key, "energy")


def exchange(place: Place, a: Field, b: Field, factor: Expression, key: str) -> list[Bilinear]:
    """factor b′ in the equation of a, and −factor a′ in that of b. Being skew, it loses nothing."""
    return [
        Bilinear(1, "product", a, b, place, (factor,), key, None),
        Bilinear(1, "product", b, a, place, (ZERO - factor,), key, None),
    ]
