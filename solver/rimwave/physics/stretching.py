"""Stretches every term that reaches into the layer, whichever file it came from.

With s for ∂_t, the measure of a place is multiplied by J = Π (1 + σ_j/s), over the directions that
lie in it. A product term becomes a sum of terms of lower order in time. Below order 0 they act on
a field Ψ with Ψ″ = f. In a diffusion term, the part along n_j is multiplied by

    J/(1 + σ_j/s)² = 1 + ((a + b − σ_j) s + a b)/(s² + σ_j s),

where a and b are the other two rates. That takes a field X_j with X_j″ + σ_j X_j′ = n_j·∇f. For the
plain wave equation this is the form of Grote and Sim (arXiv:1001.0319), with fields that are of
second order in time like all others.

A wall at the layer's far end stands for nothing. But if it stores energy it carries waves, which a
stretch across it would feed. So it takes that stretch too, as if it were one more layer of nodes.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Protocol

from rimwave.formula.expression import ONE, ZERO, Expression, call, number, substitute, variable
from rimwave.formula.matrices import along, applied, dot, mean_diagonal
from rimwave.formula.parser import SOLUTION
from rimwave.physics.pml import Direction, Profile
from rimwave.physics.terms import Bilinear, Field, Form, Place, Source, Term, U
from rimwave.support.errors import InputError

_KEY = "pml"
_ROUNDING = 1e-9  # of the largest σ; what is left of a σ across a wall, along that wall


class Surroundings(Protocol):
    """What the stretching may ask about the mesh. Each call is collective."""

    def bound(self, formula: Expression) -> Expression:
        """With the values of its parameters."""

    def peak(self, place: Place, formula: Expression) -> float:
        """Its largest size there. That is 0 if the place is empty."""


class Stretching:
    def __init__(
        self, profile: Profile, pace: float, start: float, surroundings: Surroundings
    ) -> None:
        """`pace` is a typical frequency. It weighs the new fields like u, in the solver's norm."""
        self._profile, self._pace, self._surroundings = profile, pace, surroundings
        self._start = start
        self._own_equations: dict[Field, list[Bilinear]] = {}
        self._storing: set[str] = set()  # the entries with more than a plain damping
        self.unmatched: dict[str, str] = {}  # for each key that cannot be stretched, why not

    def terms_for(self, terms: list[Term]) -> list[Bilinear]:
        """What the layer adds to these."""
        bound, found = self._surroundings.bound, []
        live = [
            x
            for x in terms
            if isinstance(x, Bilinear)
            and x.in_equation
            and any(bound(a) is not ZERO for a in x.coefficient)
        ]
        # An equation with no derivative in space holds point by point, and J cancels out of it.
        spatial = {x.test for x in live if x.form != "product"}
        self._storing = {x.place.entry for x in live if (x.order, x.form) != (1, "product")}
        for term in live:
            place = replace(term.place, in_layer=True)
            if (term.test in spatial or term.test.is_far_side) and self._surroundings.peak(
                place, ONE
            ):
                found += self._stretched(replace(term, place=place))
        for source in (x for x in terms if isinstance(x, Source)):
            if bound(source.formula).variables & SOLUTION:
                self._give_up(source.key, source.place, source.formula, "it holds the solution")
        return found + [x for equation in self._own_equations.values() for x in equation]

    def _give_up(self, key: str, place: Place, formula: Expression, reason: str) -> None:
        if self._surroundings.peak(replace(place, in_layer=True), formula):
            self.unmatched[key] = reason

    def _stretched(self, term: Bilinear) -> list[Bilinear]:
        size = sum((call("abs", a) for a in term.coefficient), ZERO)
        if (term.order, term.form) == (0, "diffusion"):
            return list(self._diffusion(self._steady_and_aligned(term)))
        if "t" in self._surroundings.bound(size).variables:
            self._give_up(term.key, term.place, size, "it varies in time")
        elif term.form == "advection":
            self._give_up(term.key, term.place, size, "it is a drift")
        else:
            return list(self._product(term) if term.form == "product" else self._diffusion(term))
        return []

    def _steady_and_aligned(self, term: Bilinear) -> Bilinear:
        """A mass that is stretched without its stiffness would be no layer at all."""
        bound, place, entries = self._surroundings.bound, term.place, term.coefficient
        first = tuple(substitute(x, {"t": number(self._start)}) for x in entries)
        changes = sum(
            (call("abs", a - b) for a, b in zip(entries, first, strict=True) if a is not b), ZERO
        )
        if bound(changes) is not ZERO and self._surroundings.peak(place, changes):
            raise InputError(
                f"{term.key} varies in time in the layer of [pml]. Keep it steady there."
            )
        for vector, *_ in self._profile.directions if len(first) > 1 else []:
            flux, c = applied(first, vector), along(first, vector) / dot(vector, vector)
            aslant = sum((call("abs", a - c * n) for a, n in zip(flux, vector, strict=True)), ZERO)
            if self._surroundings.peak(place, aslant / mean_diagonal(first)) > _ROUNDING:
                raise InputError(
                    f"{term.key} has principal axes that are aslant to the layer of [pml], which "
                    "is unstable in such a medium. Turn the mesh, or make it a number there."
                )
        return replace(term, coefficient=first)

    def _product(self, term: Bilinear) -> Iterator[Bilinear]:
        for power, factor in enumerate(self._measure(term.place), 1):
            if self._matters(term.place, factor, power):
                order, trial = term.order - power, term.trial
                while order < 0:
                    order, trial = order + 2, self._integral(term, trial)
                yield _added(term, order, "product", trial, [term.coefficient[0] * factor])

    def _diffusion(self, term: Bilinear) -> Iterator[Bilinear]:
        place, entries = term.place, term.coefficient
        for index, direction in enumerate(self._profile.directions):
            vector, own, (a, b), _ = direction
            factors = {1: a + b - own, 0: a * b}
            if place.is_wall:
                first, second, _ = self._measure(place)
                factors = {1: first - 2 * own, 0: second - own * (first - own)}
            for order, factor in factors.items():
                share = _square_along_wall(direction) if place.is_wall else ONE
                if self._matters(place, factor * share, 2 - order):
                    x = self._slope(term, index)
                    yield _added(
                        term, order, "flux", x, [factor * flux for flux in applied(entries, vector)]
                    )

    def _measure(self, place: Place) -> list[Expression]:
        """The factors of 1/s, 1/s² and 1/s³ in J."""
        rates = self._profile.rates
        first = sum(rates, ZERO)
        second = sum((a * b for a, b in itertools.combinations(rates, 2)), ZERO)
        left_out = [
            (x.own, _across_wall(x) ** 2)
            for x in self._profile.directions
            if place.is_wall and not (x.leads_out and place.entry in self._storing)
        ]
        across = sum((rate * share for rate, share in left_out), ZERO)
        kept = 1 - sum((share for _, share in left_out), ZERO)
        return [
            first - across,
            second - across * (first - across),
            kept * math.prod(rates, start=ONE),
        ]

    def _matters(self, place: Place, factor: Expression, power: int) -> bool:
        if factor is ZERO or not place.is_wall:
            return factor is not ZERO
        peak = self._surroundings.peak
        return (
            peak(place, factor) > _ROUNDING * peak(place, sum(self._profile.rates, ZERO)) ** power
        )

    def _slope(self, term: Bilinear, index: int) -> Field:
        """X″ + σ X′ = n·∇f, where f is what the term acts on: a field, or its velocity."""
        vector, own, *_ = self._profile.directions[index]
        x = _field(term.place, f"{term.trial.name}.{term.order}.", index, term.trial, term.order)
        weight = _positive(term.coefficient[0]) * self._pace ** (2 - term.order)
        equation: list[tuple[int, Form, Field, list[Expression]]] = [
            (2, "product", x, [weight]),
            (1, "product", x, [weight * own]),
            (term.order, "slope", term.trial, [ZERO - weight * n for n in vector]),
        ]
        self._own_equations.setdefault(x, [_own(x, term.place, *row) for row in equation])
        return x

    def _integral(self, term: Bilinear, f: Field) -> Field:
        """Ψ″ = f."""
        psi = _field(term.place, f"{f.name}.", len(self._profile.directions), f, 0)
        weight = _positive(term.coefficient[0]) * self._pace ** (2 + term.order)
        equation = [
            _own(psi, term.place, 2, "product", psi, [weight]),
            _own(psi, term.place, 0, "product", f, [ZERO - weight]),
        ]
        self._own_equations.setdefault(psi, equation)
        return psi


def _field(place: Place, label: str, index: int, of: Field, order: int) -> Field:
    """Checkpoints know it by its name."""
    where = ".".join(filter(None, (_KEY, place.entry, place.material, place.beyond)))
    return Field(f"{where}.{'' if (of, order) == (U, 0) else label}{index}")


def _added(term: Bilinear, order: int, form: Form, trial: Field, a: list[Expression]) -> Bilinear:
    """To the equation of a term. Whatever power it takes from there counts as lost."""
    return Bilinear(
        order, form, term.test, trial, term.place, tuple(a), _KEY, "loss", of_layer=True
    )


def _own(
    field: Field, place: Place, order: int, form: Form, trial: Field, a: list[Expression]
) -> Bilinear:
    return Bilinear(order, form, field, trial, place, tuple(a), _KEY, None, of_layer=True)


def _positive(formula: Expression) -> Expression:
    return call("where", call("abs", formula), call("abs", formula), 1)


def _across_wall(direction: Direction) -> Expression:
    return sum((a * variable(f"n{x}") for a, x in zip(direction.vector, "xyz", strict=False)), ZERO)


def _square_along_wall(direction: Direction) -> Expression:
    return sum((a**2 for a in direction.vector), ZERO) - _across_wall(direction) ** 2
