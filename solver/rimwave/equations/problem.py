"""A case on a mesh: its system, its initial state, and the meaning of its vectors."""

from functools import cached_property
from typing import Any

import dolfinx
import numpy as np

from rimwave.algebra.layout import Field, Layout
from rimwave.case.model import Case
from rimwave.case.spelling import entry_paths
from rimwave.elements.data import Datum
from rimwave.elements.sampling import sample_named
from rimwave.elements.space import Region, Space, as_variables
from rimwave.equations.builder import Builder
from rimwave.equations.manufactured import force_medium
from rimwave.equations.norms import Distance
from rimwave.equations.parts import place_boundaries, place_materials
from rimwave.equations.walls import BOUNDARIES
from rimwave.formula.calculus import derivative
from rimwave.formula.expression import ZERO, Expression
from rimwave.mesh.domain import Domain
from rimwave.support.arrays import Floats
from rimwave.support.errors import InputError
from rimwave.support.parallel import together


class Problem:
    def __init__(self, case: Case, domain: Domain) -> None:
        self.case = case
        self.space = space = Space(domain)
        materials, boundaries = place_materials(case, space), place_boundaries(case, space)
        self.materials, self.boundaries = materials, boundaries
        self.kinetic = [x.region for x in boundaries if x.settings.type == "kinetic"]
        self.walls = [x.region for x in boundaries if x.settings.type == "acoustic"]
        self.layout = Layout(space.halo, space.owned, space.nodes_of(self.walls))
        self.exact = self._exact_fields()

        manufactured = self.exact if case.exact and case.exact.manufacture else {}
        builder = Builder(space, self.layout, materials, case.mesh.lumped, manufactured)
        for material in materials:
            builder.add_medium(material, builder.u, mass="positive", stiffness="positive")
            force_medium(builder, material, "u", builder.u)
        for boundary in boundaries:
            BOUNDARIES[boundary.settings.type](builder, boundary)
        self.point_weights: list[Any] = []
        keys = entry_paths("point_source", len(case.point_source))
        for key, source in zip(keys, case.point_source, strict=True):
            if manufactured:
                raise InputError(f"{key} cannot go with exact.manufacture. Remove one of them.")
            weights = sample_named(space.whole, {f"{key}.at": source.at}).weights
            self.point_weights.append(weights)
            builder.add_point_load(source.signal, weights.indices, weights.data)
        self.system = builder.system()

    def _exact_fields(self) -> dict[str, Expression]:
        case, exact = self.case, self.case.exact
        for formula in (case.initial.w, case.initial.w_t, exact and exact.w):
            if formula and formula.expression is not ZERO and not self.walls:
                raise InputError(
                    f"{formula.key} needs an acoustic boundary. Add one, or remove it."
                )
        if exact is None:
            return {}
        w = exact.w or (exact.u if exact.manufacture else None)
        return {"u": exact.u.expression} | ({"w": w.expression} if w else {})

    def initial_values(self) -> tuple[Floats, Floats]:
        """u and v at t = 0, by interpolation. Dirichlet values overrule [initial]."""
        layout, coordinates = self.layout, self.space.whole.coordinates
        vectors = np.zeros((2, layout.local_size))
        fields: list[tuple[tuple[str, str], Field, Any]] = [
            (("u", "v"), layout.u, slice(None)),
            (("w", "w_t"), layout.w, layout.wall_nodes),
        ]
        with together(layout.comm):
            for names, field, nodes in fields:
                points = as_variables(coordinates[nodes])
                for order, name in enumerate(names):
                    datum = Datum(*self.initial_formula(name, names[0], order), points)
                    vectors[order, field(nodes)] = datum.checked(t=0.0)
                if exact := self.exact.get(names[0]):  # better now than after the last step
                    Datum(f"exact.{names[0]}", exact, points).checked(t=self.case.time.end)
        u, v = vectors[:, layout.owned].copy()
        for order, vector in enumerate((u, v)):
            vector[self.system.fixed] = self.system.prescribed(0.0, order)
        return u, v

    def initial_formula(self, name: str, field: str, order: int) -> tuple[str, Expression]:
        given = getattr(self.case.initial, name)
        if given and not (self.case.exact and self.case.exact.manufacture):
            return given.key, given.expression
        exact = self.exact.get(field, ZERO)
        return f"exact.{field}", derivative(exact, "t") if order else exact

    def nodal(self, vector: Floats) -> tuple[Floats, Floats]:
        """A vector's u and w at all of this rank's nodes. Off the walls w is 0."""
        local, walls = self.layout.with_ghosts(vector), self.layout.wall_nodes
        w = np.zeros(self.space.whole.size)
        w[walls] = local[self.layout.w(walls)]
        return local[self.layout.u(slice(None))], w

    def nodal_fields(self, u: Floats, v: Floats) -> dict[str, Floats]:
        """u and v by name, and w and w_t if there are acoustic walls."""
        fields = dict(zip(("u", "w", "v", "w_t"), (*self.nodal(u), *self.nodal(v)), strict=True))
        return fields if self.walls else {name: fields[name] for name in ("u", "v")}

    def vector(self, u: Floats, w: Floats | None = None) -> Floats:
        """The inverse of `nodal`. Values at this rank's own nodes suffice."""
        walls = self.layout.wall_nodes
        own = walls[walls < self.space.owned]
        return np.r_[0 * own if w is None else w[own], u[: self.space.owned]]

    def function(self, name: str, nodal_values: Floats) -> Any:
        function = dolfinx.fem.Function(self.space.whole.function_space, name=name)
        function.x.array[:] = nodal_values
        return function

    def error(self, t: float, u: Floats, v: Floats) -> float | None:
        """E, if the case has an exact solution."""
        return self._distance(self._to_exact, t, u, v) if self.exact else None

    def norm(self, u: Floats, v: Floats) -> float:
        """‖u‖_V + ‖v‖_H."""
        return self._distance(self._distances({"u": ZERO, "w": ZERO}), 0.0, u, v)

    @cached_property
    def _to_exact(self) -> list[tuple[Distance, Any]]:
        return self._distances(self.exact)

    def _distances(self, exact: dict[str, Expression]) -> list[tuple[Distance, Any]]:
        parts: list[tuple[str, Field, list[Region]]] = [
            ("u", self.layout.u, [self.space.whole, *self.kinetic]),
            ("w", self.layout.w, self.walls),
        ]
        return [
            (Distance(region, f"exact.{name}", exact[name]), field(region.nodes))
            for name, field, regions in parts
            for region in regions
            if name in exact
        ]

    def _distance(self, parts: list[tuple[Distance, Any]], t: float, u: Floats, v: Floats) -> float:
        u, v = self.layout.with_ghosts(u), self.layout.with_ghosts(v)
        squares = sum(distance.squares(t, u[places], v[places]) for distance, places in parts)
        return float(np.sqrt(squares).sum())
