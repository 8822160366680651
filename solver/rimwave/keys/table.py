"""The base of all tables, and the keys that the bulk has in common with walls."""

from typing import Annotated, Any

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    StrictInt,
    StrictStr,
    WithJsonSchema,
)

from rimwave.keys.values import (
    CONSTANT,
    NUMBER_OR_TEXT,
    Number,
    OfSpace,
    OfSpaceTime,
    Source,
)


def _listed(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


_GROUP = {"type": ["string", "integer"]}
Groups = Annotated[
    list[StrictStr | StrictInt],
    Field(min_length=1),
    BeforeValidator(_listed),
    WithJsonSchema({"anyOf": [_GROUP, {"type": "array", "items": _GROUP}]}),
]
Positive = Annotated[float, Field(gt=0), CONSTANT, NUMBER_OR_TEXT]
Whole = Annotated[int, CONSTANT, WithJsonSchema({"type": ["integer", "string"]})]
Point = Annotated[list[Number], Field(min_length=2, max_length=3)]
Drift = Annotated[list[OfSpaceTime], Field(min_length=2, max_length=3)]


def key(default: Any, description: str, **limits: Any) -> Any:
    return Field(default=default, description=description, **limits)


class Table(BaseModel):
    model_config = ConfigDict(
        extra="forbid", frozen=True, validate_default=True, arbitrary_types_allowed=True
    )


class Part(Table):
    on: Groups | None = key(None, "Group names or numbers. Default: all that no other names.")


class Medium(Part):
    """The coefficients that the bulk and the dynamic boundaries have in common."""

    mass: OfSpace = key(1.0, "ρ or μ, the factor of the acceleration.")
    stiffness: OfSpace = key(1.0, "c or c_Γ, the squared wave speed when the mass is 1.")
    spring: OfSpace = key(0.0, "k, the factor of the displacement.")
    damping: OfSpaceTime = key(0.0, "α(t, x), the factor of the velocity.")
    drift: Drift | None = key(None, "β, one formula for each direction.")
    viscosity: OfSpaceTime | None = key(None, "ν, which adds −∇·(ν ∇u_t), on a wall along it.")
    source: Source = key(0.0, "f(t, x, u, v).")


class Bulk(Medium):
    """ρ u_tt + (α + β·∇) u_t − ∇·(c ∇u) + k u = f"""
