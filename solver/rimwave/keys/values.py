"""Formulas and numbers as the values of case keys, and the parameters that they share."""

import math
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from graphlib import CycleError, TopologicalSorter
from typing import Annotated, Any, Literal

from pydantic import (
    BeforeValidator,
    PlainSerializer,
    PlainValidator,
    ValidationInfo,
    WithJsonSchema,
)

from rimwave.formula.expression import Expression, number
from rimwave.formula.parser import VARIABLES, Names, find_name, parse
from rimwave.formula.tokens import WORDS, FormulaError, Token, tokenize
from rimwave.support.errors import InputError

type Sign = Literal["any", "positive", "zero or positive"]


@dataclass
class Formula:
    """A key's value as written and as parsed. It knows its key, for messages."""

    source: float | str = field(compare=False)
    expression: Expression
    key: str = field(default="", compare=False)


def _read(source: Any, parameters: Names) -> Expression:
    if isinstance(source, str):
        try:
            return parse(source, parameters)
        except FormulaError as error:
            shown = source if len(source) <= 80 else f"{source[:77]}..."
            raise FormulaError(f"cannot read the formula {shown!r}: {error}") from None
    if isinstance(source, bool) or not isinstance(source, int | float):
        raise FormulaError(f"{source!r} is not a number or a formula in quotes")
    if not abs(source) < 1e308:
        raise FormulaError("the value is not a finite number. Give one below 1e308")
    return number(source)


def read_parameters(sources: Mapping[str, Any], data: Names | None = None) -> Names:
    """Parse [parameters], in which any entry may use any other."""
    sources = {unicodedata.normalize("NFKC", name): source for name, source in sources.items()}
    parameters: dict[str, Expression] = {}
    uses = {}
    try:
        for name, source in sources.items():
            if name in VARIABLES or name in WORDS:
                raise FormulaError(f"'{name}' already has a meaning in formulas. Rename it")
            if tokenize(name)[:-1] != [Token("name", name)]:
                raise FormulaError("a name is a letter followed by letters, digits or '_'")
            tokens = tokenize(source) if isinstance(source, str) else []
            names = {token.text for token in tokens if token.kind == "name"}
            uses[name] = {find_name(used, sources) for used in names} & sources.keys()
        for used in TopologicalSorter(uses).static_order():
            name = str(used)
            known = {**(data or {}), **dict.fromkeys(sources, number(math.nan)), **parameters}
            parameters[name] = _read(sources[name], known)
    except CycleError as error:
        circle = " -> ".join(error.args[1])
        raise InputError(f"parameters: {circle} is a circle. Give one of them a value.") from None
    except FormulaError as error:
        raise InputError(f"parameters.{name}: {str(error).rstrip('.')}.") from None
    return {**(data or {}), **parameters}


def _formula_in(allowed: Sequence[str], source: Any, info: ValidationInfo) -> Formula:
    expression = _read(source, (info.context or {}).get("parameters", {}))
    if extra := expression.variables - set(allowed):
        permitted = f"Use only {', '.join(allowed)}" if allowed else "Give a constant"
        raise FormulaError(f"it cannot depend on {', '.join(sorted(extra))}. {permitted}")
    return Formula(source, expression)


def _depends_on(allowed: Sequence[str]) -> PlainValidator:
    return PlainValidator(lambda source, info: _formula_in(allowed, source, info))


def _constant(source: Any, info: ValidationInfo) -> float | None:
    return _formula_in("", source, info).expression.value


NUMBER_OR_TEXT = WithJsonSchema({"type": ["number", "string"]})
_AS_WRITTEN = PlainSerializer(lambda formula: formula.source)

CONSTANT = BeforeValidator(_constant)
Number = Annotated[float, CONSTANT, NUMBER_OR_TEXT]
OfTime = Annotated[Formula, _depends_on("t"), _AS_WRITTEN, NUMBER_OR_TEXT]
OfSpace = Annotated[Formula, _depends_on("xyz"), _AS_WRITTEN, NUMBER_OR_TEXT]
OfSpaceTime = Annotated[Formula, _depends_on("txyz"), _AS_WRITTEN, NUMBER_OR_TEXT]
Source = Annotated[Formula, _depends_on("txyzuv"), _AS_WRITTEN, NUMBER_OR_TEXT]
WallSource = Annotated[Formula, _depends_on([*"txyzuvw", "w_t"]), _AS_WRITTEN, NUMBER_OR_TEXT]
