"""Formulas and numbers as the values of case keys, and the parameters that they share."""

import itertools
import math
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from graphlib import CycleError, TopologicalSorter
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from pydantic import (
    BeforeValidator,
    PlainSerializer,
    PlainValidator,
    ValidationInfo,
    ValidatorFunctionWrapHandler,
    WithJsonSchema,
    WrapValidator,
)

from rimwave.formula.evaluation import Evaluator
from rimwave.formula.expression import Expression, number, symbol_name, variable
from rimwave.formula.parser import GRADIENT, VARIABLES, Names, find_name, parse
from rimwave.formula.tokens import WORDS, FormulaError, Token, tokenize
from rimwave.support.errors import InputError

type Sign = Literal["any", "positive", "zero or positive"]


@dataclass
class Formula:
    """A key's value as written and as parsed. It knows its key, for messages."""

    source: float | str = field(compare=False)
    expression: Expression
    symbolic: Expression = field(compare=False)  # with its numeric parameters as symbols
    key: str = field(default="", compare=False)


class Constant(float):
    """A number that remembers the parameters from which it came."""

    symbolic: Expression


def symbolic(value: float) -> Expression:
    return value.symbolic if isinstance(value, Constant) else number(value)


class Parameters(NamedTuple):
    """The names that formulas can use."""

    values: Names
    symbols: Names  # the same, where each plain number is a symbol
    bindings: dict[str, Expression]  # the value of each symbol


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


def read_parameters(sources: Mapping[str, Any], data: Names | None = None) -> Parameters:
    """Parse [parameters], in which any entry may use any other."""
    sources = {unicodedata.normalize("NFKC", name): source for name, source in sources.items()}
    parameters: dict[str, Expression] = {}
    symbols: dict[str, Expression] = {}
    bindings, uses = {}, {}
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
            parameters[name] = value = _read(sources[name], known)
            if value.value is None or uses[name]:
                symbols[name] = _with_symbols(sources[name], known | symbols, value)
            else:
                symbols[name], bindings[symbol_name(name)] = variable(symbol_name(name)), value
    except CycleError as error:
        circle = " -> ".join(error.args[1])
        raise InputError(f"parameters: {circle} is a circle. Give one of them a value.") from None
    except FormulaError as error:
        raise InputError(f"parameters.{name}: {str(error).rstrip('.')}.") from None
    return Parameters({**(data or {}), **parameters}, {**(data or {}), **symbols}, bindings)


def _with_symbols(source: Any, symbols: Names, value: Expression) -> Expression:
    try:
        return _read(source, symbols)
    except FormulaError:  # only with its numbers worked out is it short enough
        return value


def _formula_in(allowed: Sequence[str], source: Any, info: ValidationInfo) -> Formula:
    parameters = (info.context or {}).get("parameters", Parameters({}, {}, {}))
    expression = _read(source, parameters.values)
    if extra := expression.variables - set(allowed):
        permitted = f"Use only {', '.join(allowed)}" if allowed else "Give a constant"
        raise FormulaError(f"it cannot depend on {', '.join(sorted(extra))}. {permitted}")
    return Formula(source, expression, _with_symbols(source, parameters.symbols, expression))


def _depends_on(allowed: Sequence[str]) -> PlainValidator:
    return PlainValidator(lambda source, info: _formula_in(allowed, source, info))


def _formula_or_matrix(source: Any, info: ValidationInfo) -> Formula | list[list[Formula]]:
    if not isinstance(source, list):
        return _formula_in("txyz", source, info)
    if not (
        0 < len(source) <= 3 and all(isinstance(x, list) and len(x) == len(source) for x in source)
    ):
        raise FormulaError("a matrix is a list of its rows, as in [[1.5, 0.6], [0.6, 0.8]]")
    rows = [[_formula_in("txyz", x, info) for x in row] for row in source]
    points = dict(zip("txyz", np.random.default_rng(0).uniform(0, 2, (4, 50)), strict=True))
    for a, b in itertools.combinations(range(len(rows)), 2):
        above, below = (Evaluator(x.expression, points)() for x in (rows[a][b], rows[b][a]))
        if not np.allclose(above, below, rtol=1e-9, atol=0, equal_nan=True):
            raise FormulaError(f"the entries [{a}][{b}] and [{b}][{a}] differ. Make it symmetric")
    return rows


def _written(value: Any) -> Any:
    return list(map(_written, value)) if isinstance(value, list) else value.source


def _constant(source: Any, info: ValidationInfo) -> float | None:
    return _formula_in("", source, info).expression.value


def _keeping_symbols(
    source: Any, check: ValidatorFunctionWrapHandler, info: ValidationInfo
) -> float:
    formula = _formula_in("", source, info)
    value = check(formula.expression.value)
    if formula.symbolic.variables:
        value = Constant(value)
        value.symbolic = formula.symbolic
    return value


NUMBER_OR_TEXT = WithJsonSchema({"type": ["number", "string"]})
_AS_WRITTEN = PlainSerializer(_written)

CONSTANT = BeforeValidator(_constant)
KEEPING_SYMBOLS = WrapValidator(_keeping_symbols)
Number = Annotated[float, CONSTANT, NUMBER_OR_TEXT]
Weight = Annotated[float, KEEPING_SYMBOLS, NUMBER_OR_TEXT]
OfTime = Annotated[Formula, _depends_on("t"), _AS_WRITTEN, NUMBER_OR_TEXT]
OfSpace = Annotated[Formula, _depends_on("xyz"), _AS_WRITTEN, NUMBER_OR_TEXT]
OfSpaceTime = Annotated[Formula, _depends_on("txyz"), _AS_WRITTEN, NUMBER_OR_TEXT]
Tensor = Annotated[
    Formula | list[list[Formula]],
    PlainValidator(_formula_or_matrix),
    _AS_WRITTEN,
    WithJsonSchema({"type": ["number", "string", "array"], "items": {"type": "array"}}),
]
_OF_SOURCE = [*"txyzuv", *GRADIENT]
Source = Annotated[Formula, _depends_on(_OF_SOURCE), _AS_WRITTEN, NUMBER_OR_TEXT]
WallSource = Annotated[Formula, _depends_on([*_OF_SOURCE, "w", "w_t"]), _AS_WRITTEN, NUMBER_OR_TEXT]
