"""Follows each parameter into the keys that are numbers, and not formulas.

Most such numbers keep their symbols in the terms. Some reach them through a fit, or through a
survey of the mesh; there the terms are made again at nearby values, and differenced. The rest, such
as the size of the domain, have no derivative here.
"""

import re
from collections import defaultdict
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from rimwave.case.model import Case, bindings_of, bound, leaves
from rimwave.formula.expression import (
    ZERO,
    Expression,
    call,
    substitute,
    symbol_name,
    symbols_in,
    variable,
)
from rimwave.keys.values import Formula
from rimwave.physics.terms import Bilinear, PointLoad, Term
from rimwave.support.errors import InputError, collecting_warnings
from rimwave.system.formulation import Formulation
from rimwave.system.problem import Problem

_STEP = 1e-4  # of a parameter's value
_ONE_SIDED = (-1.5, 2.0, -0.5)  # of order 2; the value may be at an end of its range
_HARMLESS = re.compile(r"(parameters|output|solver|design|objective)\b")
_KEEPS_SYMBOLS = re.compile(r"(bulk|boundary)[^.]*\.(branches|impedance|relaxation)\b")
_FITTED = re.compile(r"\.(branches|relaxation)\b")
_IN_TERMS = re.compile(r"bulk|boundary|point_source")


def numeric_parameters(case: Case) -> dict[str, float]:
    return {symbol[1:-1]: x.value or 0.0 for symbol, x in bindings_of(case).items()}


def differentiable_terms(problem: Problem, names: list[str]) -> tuple[list[Term], dict[str, str]]:
    """The symbolic terms, with all that depends on a parameter; and why some have no derivative."""
    case, terms, refused = problem.case, list(problem.symbolic_terms), {}
    surveyed = (
        _symbols_in_speeds(case) if case.pml or any(x.attenuates for x in case.bulk) else set()
    )
    may_be_in_numbers = _is_any_in_numbers(case, names)
    for name in names:
        symbol, value = symbol_name(name), numeric_parameters(case)[name]
        try:
            step, nearby = _STEP * (abs(value) or 1), case
            if may_be_in_numbers:
                step, nearby = _nearby(case, name, value)
            changed = _changed_numbers(case, nearby)
            if fixed := [
                key
                for key, x in changed.items()
                if isinstance(x, Expression) or not _IN_TERMS.match(key)
            ]:
                raise InputError(f"it is in {fixed[0]}")
            if case.initial.mode_near and _is_in_matrices(problem, symbol):
                raise InputError("it changes the mode of initial.mode_near")
            is_hidden = any(not (_KEEPS_SYMBOLS.match(key) and x) for key, x in changed.items())
            if is_hidden or symbol in surveyed or (case.pml and not value):
                terms = _with_differences(problem, terms, name, value, step)
        except InputError as error:
            refused[name] = str(error)
    return terms, refused


def _is_any_in_numbers(case: Case, names: list[str]) -> bool:
    """Asks of all at once, as reading a case takes time. Unequal nudges cannot cancel."""
    values, shares = numeric_parameters(case), np.random.default_rng(0).uniform(1, 2, len(names))
    nudged = {
        x: values[x] + _STEP * y * (abs(values[x]) or 1) for x, y in zip(names, shares, strict=True)
    }
    try:
        return bool(_changed_numbers(case, _with_values(case, nudged)))
    except InputError:
        return True


def _nearby(case: Case, name: str, value: float) -> tuple[float, Case]:
    """A step, and the case two of them further on."""
    for step in (_STEP * (abs(value) or 1) * sign for sign in (1, -1)):
        try:
            return step, _with_values(case, {name: value + 2 * step})
        except InputError as error:
            key = str(error).partition(":")[0]
    raise InputError(f"it is in {key}")


def _with_values(case: Case, values: dict[str, float]) -> Case:
    with collecting_warnings(is_shown=False):
        return case.with_settings({f"parameters.{name}": x for name, x in values.items()})


def _changed_numbers(case: Case, other: Case) -> dict[str, object]:
    """A formula that is too long for its symbols counts as a number."""
    before, after = (
        {key: x.symbolic if isinstance(x, Formula) else x for key, x in leaves(own)}
        for own in (case, other)
    )
    return {
        key: value
        for key, value in before.items()
        if value != after.get(key) and (isinstance(value, Expression) or not _HARMLESS.match(key))
    }


def _symbols_in_speeds(case: Case) -> set[str]:
    formulas = (x for bulk in case.bulk for x in (bulk.mass, *bulk.stiffness_entries))
    return {symbol for x in formulas for symbol in symbols_in(x.symbolic)}


def _is_in_matrices(problem: Problem, symbol: str) -> bool:
    """Or anywhere else that a mode depends on: the linearised sources, and the state for them."""
    case = problem.case
    is_nonlinear = not problem.system.is_linear
    return any(
        isinstance(x, Formula)
        and symbol in x.symbolic.variables
        and not key.startswith(("objective", "point_source"))
        and (is_nonlinear or not key.startswith("initial"))
        for key, x in leaves(case)
    ) or any(
        symbol in a.variables
        for x in problem.symbolic_terms
        if isinstance(x, Bilinear)
        for a in x.coefficient
    )


def _with_differences(
    problem: Problem, terms: list[Term], name: str, value: float, step: float
) -> list[Term]:
    """The terms gain (p − value) times the slope of whatever else changes with p."""
    with collecting_warnings(is_shown=False):
        cases = (_with_values(problem.case, {name: value + k * step}) for k in (1, 2))
        formulations = [problem, *(Formulation(x, problem.space) for x in cases)]
    _refuse_rough_fits(formulations)
    versions, terms = [x.symbolic_terms for x in formulations], terms.copy()
    change, factors = variable(symbol_name(name)) - value, [x / step for x in _ONE_SIDED]
    plus = partial(_plus, problem.case, change)
    for loads in zip(
        *([x for x in own if isinstance(x, PointLoad)] for own in versions), strict=True
    ):
        if loads[0].at != loads[1].at:
            terms += [
                replace(x, formula=change * (c * bound(problem.case, x.formula)))
                for c, x in zip(factors, loads, strict=True)
            ]
    groups = list(map(_by_kind, versions))
    if groups[0].keys() - groups[1].keys():
        raise InputError("the equations gain or lose terms at this value")
    for kind in groups[1]:
        found: list[list[Any]] = [
            [own[k] for k in group[kind]] for own, group in zip(versions, groups, strict=True)
        ]
        if len(set(map(len, found))) == 1:
            for index, alike in zip(groups[0][kind], zip(*found, strict=True), strict=True):
                terms[index] = plus(terms[index], list(zip(factors, alike, strict=True)))
        elif _has_unknowns(problem, found[1]):
            weighted = [(c, x) for c, own in zip(factors, found, strict=True) for x in own]
            zeros = (ZERO,) * len(found[1][0].coefficient)
            terms.append(plus(replace(found[1][0], coefficient=zeros, sign="any"), weighted))
    return terms


def _refuse_rough_fits(formulations: list[Formulation]) -> None:
    """A fit may change its number of branches, or stop one iteration later."""
    reports = (x.places.wall_reports + x.places.attenuation_reports for x in formulations)
    found = [{key: x for key, x in leaves(own) if _FITTED.search(key)} for own in reports]
    if all(x.keys() == found[0].keys() for x in found):
        first, middle, last = np.array([list(x.values()) for x in found])
        scale = np.abs([first, last]).max(axis=0) + 1e-300
        bend, rise = (
            np.abs(x / scale).max(initial=0) for x in (first - 2 * middle + last, last - first)
        )
        if bend <= 0.01 * rise + 1e-12 or rise > 0.99:  # the latter from 0
            return
    raise InputError("it is in a fit that does not change smoothly with it")


def _by_kind(terms: list[Term]) -> dict[Bilinear, list[int]]:
    groups = defaultdict(list)
    for index, term in enumerate(terms):
        if isinstance(term, Bilinear):
            groups[replace(term, coefficient=(ZERO,) * len(term.coefficient))].append(index)
    return groups


def _plus(case: Case, change: Expression, term: Any, weighted: list[tuple[float, Any]]) -> Bilinear:
    if len(weighted) == len(_ONE_SIDED) and len({x.coefficient for _, x in weighted}) == 1:
        return term
    entries = (
        a + change * sum((c * bound(case, x.coefficient[k]) for c, x in weighted), ZERO)
        for k, a in enumerate(term.coefficient)
    )
    return replace(term, coefficient=tuple(entries))


def _has_unknowns(problem: Problem, new: list[Any]) -> bool:
    """Whether new terms act within the run's fields. A new field of the layer may stay idle."""
    term, fields, layer = new[0], problem.layout.fields, problem.layer
    if term.test.name in fields and term.trial.name in fields:
        return True
    size = sum((call("abs", a) for x in new for a in x.coefficient), ZERO)
    nudged = substitute(size, {x: value + _STEP for x, value in bindings_of(problem.case).items()})
    if (
        layer
        and term.of_layer
        and not (term.test.name in fields and layer.peak(term.place, nudged))
    ):
        return False
    raise InputError("the equations gain or lose unknowns at this value")
