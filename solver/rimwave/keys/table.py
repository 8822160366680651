"""The base of all tables, and the kinds of key that many have."""

from typing import Annotated, Any, TypeVar

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    StrictInt,
    StrictStr,
    WithJsonSchema,
)

from rimwave.keys.values import CONSTANT, KEEPING_SYMBOLS, NUMBER_OR_TEXT, Number


def _listed(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


_GROUP = {"type": ["string", "integer"]}
Groups = Annotated[
    list[StrictStr | StrictInt],
    Field(min_length=1),
    BeforeValidator(_listed),
    WithJsonSchema({"anyOf": [_GROUP, {"type": "array", "items": _GROUP}]}),
]
_Item = TypeVar("_Item")
OneOrMore = Annotated[
    list[_Item],
    BeforeValidator(_listed),
    WithJsonSchema({"type": ["number", "array"], "items": {"type": "number"}}),
]
Positive = Annotated[float, Field(gt=0), KEEPING_SYMBOLS, NUMBER_OR_TEXT]
NotNegative = Annotated[float, Field(ge=0), KEEPING_SYMBOLS, NUMBER_OR_TEXT]
Whole = Annotated[int, CONSTANT, WithJsonSchema({"type": ["integer", "string"]})]
Point = Annotated[list[Number], Field(min_length=1, max_length=3)]


def key(default: Any, description: str, **limits: Any) -> Any:
    return Field(default=default, description=description, **limits)


class Table(BaseModel):
    model_config = ConfigDict(
        extra="forbid", frozen=True, validate_default=True, arbitrary_types_allowed=True
    )
