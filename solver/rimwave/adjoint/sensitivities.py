"""What each term of a case adds to the gradient, given the adjoint that it is tested with."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from rimwave.adjoint.pullback import Pullback, Totals
from rimwave.algebra.blocks import Block
from rimwave.algebra.operator import Multiplied
from rimwave.case.model import bound
from rimwave.fem.data import Datum
from rimwave.fem.density import Density
from rimwave.fem.forms import product
from rimwave.fem.rules import Rule
from rimwave.fem.sampling import sample_named
from rimwave.formula.calculus import derivative
from rimwave.formula.expression import ONE, ZERO, Expression, arguments_of
from rimwave.formula.parser import GRADIENT, SOLUTION, VELOCITIES
from rimwave.physics.terms import Bilinear, Integral, PointLoad, Source
from rimwave.support.arrays import Floats, Mask
from rimwave.system.loads import inseparable_parts, source_at
from rimwave.system.operators import INTEGRANDS, block_of, by_pace
from rimwave.system.problem import Problem


class FormSensitivity:
    """Of leftᵀ A(t) right, for one term. It follows the term's products g(t) a(x), as the run does.

    Each a(x) costs one sum over time at the quadrature points, however many parameters it holds.
    """

    def __init__(
        self,
        term: Bilinear,
        problem: Problem,
        totals: Totals,
        rule: Rule | None = None,
        support: Mask | None = None,
    ) -> None:
        self._support = support
        self._term, self._problem, self._totals = term, problem, totals
        region, integrand = problem.places.region(term.place), INTEGRANDS.get(term.form, product)
        self._rule = rule or problem.maker.rule(region, integrand)
        self._paces: list[tuple[Pullback, Block, float]] = []
        self._shapes: list[tuple[Datum, list[Expression], Density]] = []
        products, rest = {ONE: list(term.coefficient)}, [ZERO]
        if is_timed := any("t" in x.variables for x in term.coefficient):
            products, rest = by_pace(term.coefficient)
        if is_timed or (len(term.coefficient) > 1) or term.form in ("slope", "flux"):
            self._term = replace(term, sign="any")
        if rule:  # no block has this rule
            products, rest = ({}, list(term.coefficient)) if is_timed else (products, rest)
        for pace, shapes in products.items():
            self._add_product(pace, shapes, has_blocks=not rule and support is None)
        self._rest = [
            totals.pullback(term.key, x, self._rule.points) for x in rest if totals.matters(*rest)
        ]
        self._rest_density = self._density() if self._rest else None

    def _add_product(self, pace: Expression, shapes: list[Expression], has_blocks: bool) -> None:
        term, problem, totals = self._term, self._problem, self._totals
        if has_blocks and len(shapes) == 1 and not arguments_of(shapes[0]):
            pace, shapes = pace * shapes[0], [ONE]  # its block is one that the run has already
        if totals.matters(pace):
            values = [bound(problem.case, x) for x in shapes]
            found = block_of(term, values, problem.places, problem.layout, problem.maker)
            self._paces.append((totals.pullback(term.key, pace), *found))
        if totals.matters(*shapes):
            factor = Datum(term.key, bound(problem.case, pace))
            self._shapes.append((factor, shapes, self._density()))

    def _density(self) -> Density:
        term, layout = self._term, self._problem.layout
        test, trial = (layout.fields[x.name] for x in (term.test, term.trial))
        return Density(self._rule, term.form, test, trial, layout, self._support)

    def add(self, weight: float, t: float, left: Multiplied, right: Floats) -> None:
        """`right` is a local vector."""
        for pullback, block, factor in self._paces:
            if block.symmetric:  # the adjoint's step has this product too
                share = float(np.dot(left.product(block), block.read(right)))
            else:
                share = block.share_of_form(left.local, right)
            pullback.add(weight * factor * share, t)
        for pace, _, density in self._shapes:
            density.add(weight * pace.at_time(t), left.local, right)
        if self._rest_density:
            self._rest_density.add(weight, left.local, right)
            for pullback, x in zip(
                self._rest, self._rest_density.take(len(self._rest)), strict=True
            ):
                pullback.add(x, t)

    def finish(self) -> None:
        term, problem = self._term, self._problem
        for _, shapes, density in self._shapes:
            for shape, weights in zip(shapes, density.take(len(shapes)), strict=True):
                values = bound(problem.case, shape)
                for found in problem.maker.values_transposed(
                    self._rule, values, term.sign, weights
                ):
                    self._totals.add(term.key, shape, *found)
        if "rate" in vars(self):
            self.rate.finish()

    def within(self, support: Mask) -> "FormSensitivity":
        """Another, for pairs of local vectors of which one is 0 elsewhere."""
        return FormSensitivity(self._term, self._problem, self._totals, support=support)

    @cached_property
    def rate(self) -> "FormSensitivity":
        """That of A′(t)."""
        rates = tuple(derivative(x, "t") for x in self._term.coefficient)
        return FormSensitivity(replace(self._term, coefficient=rates), self._problem, self._totals)


class SourceSensitivity:
    """Of leftᵀ F, for a part of a source that is evaluated at one set of points."""

    def __init__(self, term: Source, problem: Problem, totals: Totals) -> None:
        region, field = problem.places.region(term.place), problem.layout.fields[term.test.name]
        mass = problem.maker.block(region, product, [1.0], field, field)[0]
        self.holds_velocity = bool(term.formula.variables & VELOCITIES)
        self.holds_solution = bool(term.formula.variables & SOLUTION)
        self._source = source_at(
            term.key, term.formula, region, mass, field.name, problem.layout, problem.maker
        )
        self._pullback = totals.pullback(term.key, term.formula, self._source.source.points)

    def add(self, weight: float, t: float, left: Multiplied, *state: Floats) -> None:
        """`state` is the local u, and the local v if the source holds it."""
        arguments = self._source.arguments(*state) if self.holds_solution else {}
        self._pullback.add(weight * self._source.weights(left), t, **arguments)

    def finish(self) -> None:
        pass


class PointSensitivity:
    holds_velocity = holds_solution = False

    def __init__(self, term: PointLoad, problem: Problem, totals: Totals) -> None:
        weights = sample_named(problem.space.whole, {f"{term.entry}.at": [*term.at]}).weights
        self._places, self._weights = problem.layout.u(weights.indices), weights.data
        self._pullback = totals.pullback(term.key, term.formula)

    def add(self, weight: float, t: float, left: Multiplied, *state: Floats) -> None:
        self._pullback.add(weight * float(left.local[self._places] @ self._weights), t)

    def finish(self) -> None:
        pass


class IntegralSensitivity:
    """∫ a φ + b·∇φ is two forms that act on the function 1."""

    holds_velocity = holds_solution = False

    def __init__(self, term: Integral, problem: Problem, totals: Totals) -> None:
        rule = problem.maker.inner_rule(problem.places.region(term.place))
        scalar = Bilinear(
            0, "product", term.test, term.test, term.place, term.coefficient[:1], term.key, None
        )
        vector = replace(scalar, form="flux", coefficient=term.coefficient[1:])
        self._forms = [
            FormSensitivity(x, problem, totals, rule)
            for x in (scalar, vector)
            if totals.matters(*x.coefficient)
        ]
        self._ones = np.ones(problem.layout.local_size)

    def add(self, weight: float, t: float, left: Multiplied, *state: Floats) -> None:
        for form in self._forms:
            form.add(weight, t, left, self._ones)

    def finish(self) -> None:
        for form in self._forms:
            form.finish()


type LoadSensitivity = SourceSensitivity | PointSensitivity | IntegralSensitivity


def load_sensitivities(term: object, problem: Problem, totals: Totals) -> list[LoadSensitivity]:
    if isinstance(term, Source):
        parts = (x for x in _parts_by_points(term.formula) if totals.matters(x))
        return [SourceSensitivity(replace(term, formula=x), problem, totals) for x in parts]
    if isinstance(term, PointLoad) and totals.matters(term.formula):
        return [PointSensitivity(term, problem, totals)]
    if isinstance(term, Integral) and totals.matters(*term.coefficient):
        return [IntegralSensitivity(term, problem, totals)]
    return []


def _parts_by_points(formula: Expression) -> list[Expression]:
    """As system/loads.py takes a source apart, where that changes its points or its time."""
    if not formula.variables & (VELOCITIES | set(GRADIENT)):
        return [formula]
    products = by_pace([formula])[0]
    separable = sum((pace * shape for pace, (shape,) in products.items()), ZERO)
    return [separable, *inseparable_parts(formula)]
