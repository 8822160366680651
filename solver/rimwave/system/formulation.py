"""The terms of a case on a space, before anything is assembled."""

from rimwave.case.model import Case, since_start
from rimwave.case.spelling import entry_paths
from rimwave.fem.space import Region, Space
from rimwave.formula.calculus import derivative
from rimwave.formula.expression import ZERO, Expression
from rimwave.physics.terms import (
    NAMED_FIELDS,
    Bilinear,
    DynamicWall,
    Field,
    Place,
    Term,
    U,
)
from rimwave.support.errors import InputError
from rimwave.system.layer import Layer
from rimwave.system.manufacture import manufactured
from rimwave.system.places import Places


class Formulation:
    def __init__(self, case: Case, space: Space, layer_strength: float = 1.0) -> None:
        self.case, self.space = case, space
        self.places = places = Places(case, self.space)
        self.layer = Layer(case.pml, case, places, layer_strength) if case.pml else None
        self.is_manufactured = bool(case.exact and case.exact.manufacture)
        terms = self._terms_of_parts()
        self._dynamic_walls = [x for x in terms if isinstance(x, DynamicWall)]
        self.exact = self._exact_fields()
        if self.is_manufactured:
            terms = manufactured(
                terms,
                self._exact_fields(with_symbols=True),
                space.domain.dimension,
                case.time.first,
                is_cut=bool(self.space.domain.cuts),
            )
        self.symbolic_terms = [*terms, *(self.layer.terms_for(terms) if self.layer else [])]

    def _terms_of_parts(self) -> list[Term]:
        case, places = self.case, self.places
        keys = entry_paths("point_source", len(case.point_source))
        if self.is_manufactured and (case.pml or keys):
            key = "pml" if case.pml else keys[0]
            raise InputError(f"{key} cannot go with exact.manufacture. Remove one of them.")
        parts = [*places.materials, *places.boundaries]
        terms = [term for part in parts for term in part.settings.terms(places.site(part.key))]
        if self.space.domain.dimension == 1:  # a point has no slope along it
            terms = [
                x
                for x in terms
                if not (isinstance(x, Bilinear) and x.place.is_wall and x.form != "product")
            ]
        return terms + [x.term(key) for key, x in zip(keys, case.point_source, strict=True)]

    def walls_of(self, field: Field) -> list[Place]:
        """Where it has dynamics of its own."""
        return [x.place for x in self._dynamic_walls if x.field == field]

    def regions_of(self, field: Field) -> list[Region]:
        """Those in which a named field has values."""
        if field == U:
            return [self.space.whole]
        return list(map(self.places.region, self.walls_of(field)))

    def _exact_fields(self, with_symbols: bool = False) -> dict[str, Expression]:
        case, found = self.case, {}
        for field in NAMED_FIELDS:
            exact = case.exact and getattr(case.exact, field.name)
            initial = (getattr(case.initial, name) for name in (field.name, field.velocity))
            for formula in (*initial, exact) if not self.regions_of(field) else ():
                if formula and formula.expression is not ZERO:
                    raise InputError(
                        f"{formula.key} needs an acoustic boundary. Add one, or remove it."
                    )
            if exact := exact or (case.exact and self.is_manufactured and case.exact.u):
                found[field.name] = exact.symbolic if with_symbols else exact.expression
        return found

    def initial_formula(
        self, field: Field, order: int, with_symbols: bool = False
    ) -> tuple[str, Expression]:
        """Its key, and what gives the value at t = 0."""
        given = getattr(self.case.initial, field.velocity if order else field.name)
        if given and not self.is_manufactured:
            return given.key, given.symbolic if with_symbols else given.expression
        exact = self._exact_fields(with_symbols).get(field.name, ZERO)
        exact = since_start(self.case, derivative(exact, "t") if order else exact)
        return f"exact.{field.name}", exact
