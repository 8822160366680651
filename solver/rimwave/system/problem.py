"""A case on a mesh: its terms, its system, its initial state, and the meaning of its vectors."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import dolfinx
import numpy as np

from rimwave.algebra.layout import Layout
from rimwave.algebra.operator import Operator
from rimwave.case.model import Case, bound
from rimwave.fem.blocks import BlockMaker
from rimwave.fem.data import Datum
from rimwave.fem.space import as_variables, space_for
from rimwave.formula.calculus import derivative
from rimwave.formula.expression import ZERO, Expression, symbol_name
from rimwave.mesh.domain import Domain
from rimwave.mesh.sheets import cut_along_sheets
from rimwave.physics.terms import (
    NAMED_FIELDS,
    Bilinear,
    DynamicWall,
    Field,
    Integral,
    Place,
    Source,
    Term,
    U,
)
from rimwave.support.arrays import Floats, Mask
from rimwave.support.errors import InputError, point_text
from rimwave.support.parallel import together
from rimwave.system.cells import CellTable
from rimwave.system.formulation import Formulation
from rimwave.system.loads import Loads
from rimwave.system.norms import NORMS, Distance, paper_norm
from rimwave.system.operators import assemble_operators
from rimwave.system.passivity import is_passive
from rimwave.system.seams import joined_halo
from rimwave.system.sheets import twin_nodes
from rimwave.system.system import System


class Problem(Formulation):
    def __init__(self, case: Case, domain: Domain, layer_strength: float = 1.0) -> None:
        super().__init__(case, space_for(case, cut_along_sheets(case, domain)), layer_strength)
        places, self.maker = self.places, BlockMaker(self.space, case.solver.operators)
        self.terms = _mapped(
            self.symbolic_terms, partial(bound, case)
        )  # with numbers for parameters

        homes: dict[Field, list[Place]] = defaultdict(list)
        masses = [x for x in self.symbolic_terms if isinstance(x, Bilinear) and x.order == 2]
        masses = [x for x in masses if not x.test.is_far_side]
        for term in masses:
            homes[term.test].append(term.place)
        self.auxiliary_fields = [x.test.name for x in masses if x.counts_as != "energy"]
        self.fields = list(homes)
        self.named_fields = [x for x in NAMED_FIELDS if x in homes]
        seams = [(x.key, x.settings.joined_groups) for x in places.boundaries]
        halo = joined_halo(self.space, [seam for seam in seams if seam[1]])
        extra = {
            field.name: halo.anywhere(self.space.nodes_of(list(map(places.region, where))))
            for field, where in homes.items()
            if field != U
        }
        self.layout = Layout(halo, self.space.whole.size, extra)
        for field, cut in places.far_sides().items():
            self.layout.add_view(field.name, *twin_nodes(self.space, cut))
        self._refuse_sheets_on_walls()
        self.system = self._assembled(self.terms)

    def _refuse_sheets_on_walls(self) -> None:
        """Where the two met they would share their unknown, and the sheet's edge is to be free."""
        places, whole = self.places, self.space.whole
        for field in (x for x in self.named_fields if x != U and self.layout.views):
            cuts = {x: places.cut_of(x.entry) for x in self.walls_of(field)}
            walls = [x for x, cut in cuts.items() if not cut]
            on_walls = self.space.nodes_of(list(map(places.region, walls)))
            for cut in filter(None, cuts.values()):
                nodes = np.ravel(twin_nodes(self.space, cut))
                with together(whole.comm):
                    if len(shared := nodes[on_walls[nodes]]):
                        raise InputError(
                            f"{cut.key}: the sheet meets a wall of its own type at "
                            f"{point_text(whole.coordinates[shared[0]])}, where they would share "
                            f"{field.name}. Leave a gap, or make that wall an impedance."
                        )

    def _assembled(self, terms: list[Term]) -> System:
        maker, time = self.maker, self.case.time
        whole = self.space.whole
        times = np.linspace(time.first, time.end, 258)[1:-1]
        bilinear = [x for x in terms if isinstance(x, Bilinear)]
        return System(
            assemble_operators(bilinear, self.places, self.layout, maker, times),
            Loads(terms, self.places, self.layout, maker),
            CellTable(
                self.layout, whole.cell_unknowns, whole.cell.dimension, lambda: whole.coordinates
            ),
            self.auxiliary_fields,
            self._holds_waves(),
            partial(is_passive, bilinear, self.places, time.first, time.end),
            time.first,
            time.end,
        )

    def _holds_waves(self) -> Mask:
        nodes = self.space.whole.coordinates
        inside = ~self.layer.holds(nodes) if self.layer else np.ones(len(nodes), dtype=bool)
        return self.vector(**{field.name: 1.0 * inside for field in self.named_fields}) > 0

    def derivative(self, parameter: str) -> System:
        """The derivatives of M, B, K and F with respect to a number in [parameters]."""
        symbol = symbol_name(parameter)
        terms = [
            replace(x, sign="any") if isinstance(x, Bilinear) else x for x in self.symbolic_terms
        ]
        return self._assembled(_mapped(terms, lambda x: bound(self.case, derivative(x, symbol))))

    def initial_values(self) -> tuple[Floats, Floats]:
        """u and v at the start, by interpolation. Dirichlet values overrule [initial]."""
        layout, coordinates = self.layout, self.space.whole.one_sided_coordinates
        vectors = np.zeros((2, layout.local_size))
        with together(layout.comm):
            for field in self.named_fields:
                nodes, places = layout.fields[field.name].nodes, layout.fields[field.name].places
                points = as_variables(coordinates[nodes])
                for order, vector in enumerate(vectors):
                    datum = Datum(*self.initial_formula(field, order), points)
                    vector[places] = datum.checked(t=0.0)
                if exact := self.exact.get(field.name):  # better now than after the last step
                    Datum(f"exact.{field.name}", exact, points).checked(t=self.case.time.end)
        u, v = vectors[:, layout.owned].copy()
        self.complete_start(u, v, self.named_fields)
        return u, v

    def wall_impulse(self, v: Floats) -> Floats | None:
        """∫ μ (wall_v − v) φ over the kinetic walls, if the case gives them a velocity."""
        given, walls = self.case.initial.wall_v, self.walls_of(U)
        if given is None or self.is_manufactured:
            return None
        if not walls:
            raise InputError(f"{given.key} needs a kinetic boundary. Add one, or remove it.")
        return self.wall_mass() @ (self.wall_velocity() - v)

    def wall_velocity(self) -> Floats:
        """initial.wall_v on the kinetic walls, and 0 elsewhere."""
        given, values = self.case.initial.wall_v, np.zeros(self.space.whole.size)
        assert given
        nodes = self.space.nodes_of(list(map(self.places.region, self.walls_of(U))))
        with together(self.layout.comm):
            points = as_variables(self.space.whole.one_sided_coordinates[nodes])
            values[nodes] = Datum(given.key, given.expression, points).checked()
        return self.vector(u=values)

    def is_wall_mass(self, term: Bilinear) -> bool:
        """Whether it is the mass of a kinetic wall."""
        return (term.order, term.test) == (2, U) and term.place in self.walls_of(U)

    def wall_mass(self) -> Operator:
        masses = [x for x in self.terms if isinstance(x, Bilinear) and self.is_wall_mass(x)]
        maker = BlockMaker(self.space, "matrices")
        blocks = assemble_operators(masses, self.places, self.layout, maker, np.empty(0))
        return Operator(self.layout, dict(x.at(0.0) for _, x in blocks))

    def complete_start(self, u: Floats, v: Floats, changed: list[Field]) -> None:
        """Sets the Dirichlet values, and the fields that start as one of the `changed` ones."""
        for order, vector in enumerate((u, v)):
            vector[self.system.fixed] = self.system.prescribed(self.system.start, order)
        for field in self.fields:
            if field.starts_as and field.starts_as in changed:
                self.overwrite(u, field.name, self.nodal(u, field.starts_as.name))
                v[self.layout.belonging_to([field.name])] = 0

    def nodal(self, vector: Floats, name: str = U.name) -> Floats:
        """One field of a vector at all of this rank's nodes. It is 0 where it has no unknown."""
        local, field = self.layout.with_ghosts(vector), self.layout.fields.get(name)
        if field is self.layout.u:
            return local[field.places]
        values = np.zeros(self.space.whole.size)
        if field:
            values[field.nodes] = local[field.places]
        return values

    def complex_fields(self, vector: Any) -> dict[str, Any]:
        """The named fields of a complex vector, at this rank's own nodes."""
        parts, own = (vector.real.copy(), vector.imag.copy()), slice(self.space.owned)
        return {
            x.name: (self.nodal(parts[0], x.name) + 1j * self.nodal(parts[1], x.name))[own]
            for x in self.named_fields
        }

    def vector(self, **nodal: Floats) -> Floats:
        """The inverse of `nodal`. The fields that are left out are 0."""
        local = np.zeros(self.layout.local_size)
        for name, field in self.layout.fields.items():
            if name in nodal:
                local[field.places] = nodal[name][field.nodes]
        return local[self.layout.owned]

    def overwrite(self, vector: Floats, name: str, own_values: Floats) -> None:
        """One field of a vector, by values at this rank's own nodes."""
        if name not in self.layout.fields:
            raise InputError(f"{name} needs an acoustic boundary. Add one, or leave it out.")
        nodal = np.zeros(self.space.whole.size)
        nodal[: self.space.owned] = own_values[: self.space.owned]
        chosen = self.layout.belonging_to([name])
        vector[chosen] = self.vector(**{name: nodal})[chosen]

    def function(self, name: str, nodal_values: Floats) -> Any:
        function = dolfinx.fem.Function(self.space.whole.function_space, name=name)
        function.x.array[:] = nodal_values
        return function

    def errors(self, t: float, u: Floats, v: Floats) -> dict[str, float] | None:
        """By norm, if the case has an exact solution."""
        return self._distance(self._to_exact, t, u, v) if self.exact else None

    def error(self, t: float, u: Floats, v: Floats) -> float | None:
        return paper_norm(errors) if (errors := self.errors(t, u, v)) else None

    def norms(self, u: Floats, v: Floats) -> dict[str, float]:
        return self._distance(self._distances({x.name: ZERO for x in NAMED_FIELDS}), 0.0, u, v)

    @cached_property
    def _to_exact(self) -> list[tuple[Distance, Any]]:
        return self._distances(self.exact)

    def _distances(self, exact: dict[str, Expression]) -> list[tuple[Distance, Any]]:
        homes = [(x.field.name, self.places.region(x.place)) for x in self._dynamic_walls]
        return [
            (Distance(region, f"exact.{name}", exact[name]), self.layout.fields[name](region.nodes))
            for name, region in [(U.name, self.space.whole), *homes]
            if name in exact
        ]

    def _distance(
        self, parts: list[tuple[Distance, Any]], t: float, u: Floats, v: Floats
    ) -> dict[str, float]:
        u, v = self.layout.with_ghosts(u), self.layout.with_ghosts(v)
        bulk, *walls = (distance.squares(t, u[places], v[places]) for distance, places in parts)
        squares = [*bulk, *(np.sum(walls, axis=0) if walls else [])]
        return dict(zip(NORMS, np.sqrt(squares).tolist(), strict=False))


def _mapped(terms: list[Term], change: Callable[[Expression], Expression]) -> list[Term]:
    """With each formula changed, and without those that this makes void."""
    result: list[Term] = []
    for term in terms:
        if isinstance(term, Bilinear | Integral):
            term = replace(term, coefficient=tuple(map(change, term.coefficient)))
            is_checked = isinstance(term, Bilinear) and term.sign == "positive"
            if is_checked or any(x is not ZERO for x in term.coefficient):
                result.append(term)
        elif not isinstance(term, DynamicWall):
            term = replace(term, formula=change(term.formula))
            if term.formula is not ZERO or not isinstance(term, Source):
                result.append(term)
    return result
