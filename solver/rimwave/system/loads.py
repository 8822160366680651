"""Assembles the right side and the Dirichlet values, each as seldom as its formula allows."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from rimwave.algebra.blocks import Block
from rimwave.algebra.layout import Layout
from rimwave.algebra.nodal import merged
from rimwave.fem.blocks import BlockMaker
from rimwave.fem.data import Datum
from rimwave.fem.forms import diffusion, product
from rimwave.fem.sampling import sample_named
from rimwave.fem.space import Region, as_variables
from rimwave.formula.calculus import separate
from rimwave.formula.expression import ZERO, Expression
from rimwave.formula.parser import FIELD_OF, GRADIENT, SOLUTION, VELOCITIES
from rimwave.physics.terms import Integral, PointLoad, Prescribed, Source, Term
from rimwave.support.parallel import together
from rimwave.system.gradient_source import GradientSource
from rimwave.system.operators import by_pace
from rimwave.system.places import Places
from rimwave.system.varying import (
    IntegratedLoad,
    LoadTerm,
    NodalSource,
    PrescribedValues,
    ScaledVector,
    SolutionSource,
)


class _Home(NamedTuple):
    """Where a source holds."""

    key: str
    region: Region
    mass: Block


class RightSide:
    """F, and the Dirichlet values."""

    def __init__(self) -> None:
        self.terms: list[LoadTerm] = []
        self.sources: list[SolutionSource] = []  # those of the terms that hold the solution
        self.nonlinear_dampings: list[SolutionSource] = []  # hold a velocity, and are no terms
        self.prescribed: list[PrescribedValues] = []

    def add_source(self, source: SolutionSource) -> None:
        if source.source.variables & VELOCITIES:
            self.nonlinear_dampings.append(source)
        else:
            self.terms.append(source)
            self.sources += [source] * bool(source.source.variables & SOLUTION)


class Loads(RightSide):
    def __init__(
        self, terms: list[Term], places: Places, layout: Layout, maker: BlockMaker
    ) -> None:
        super().__init__()
        self._places, self._layout, self._maker = places, layout, maker
        self._nodal: dict[tuple[Expression, str], list[_Home]] = defaultdict(list)
        for term in terms:
            if isinstance(term, Source):
                self._add_source(term)
            elif isinstance(term, Integral):
                self._add_integral(term)
            elif isinstance(term, PointLoad):
                weights = sample_named(places.space.whole, {f"{term.entry}.at": [*term.at]}).weights
                signal = Datum(term.key, term.formula)
                self.terms.append(ScaledVector(signal, layout.u(weights.indices), weights.data))
            elif isinstance(term, Prescribed):
                self._prescribe(term)
        for (formula, field), homes in self._nodal.items():
            self._add_nodal_source(formula, field, homes)

    def _add_source(self, term: Source) -> None:
        """From its values at the region's own nodes, so that it may jump at the edge."""
        region, field = self._places.region(term.place), self._layout.fields[term.test.name]
        mass = self._maker.block(region, product, [1.0], field, field)[0]
        for pace, (shape,) in by_pace([term.formula])[0].items():
            with together(region.comm):
                values = Datum(term.key, shape, region.points).checked()
            self.terms.append(ScaledVector(Datum(term.key, pace), mass.rows, mass.product(values)))
        for rest in inseparable_parts(term.formula):
            self._nodal[rest, field.name].append(_Home(term.key, region, mass))

    def _add_nodal_source(self, formula: Expression, field: str, homes: list[_Home]) -> None:
        """One that is the same in all lumped materials takes one pass for all of them."""
        whole, layout = self._places.space.whole, self._layout
        bulk = [x for x in homes if x.mass.is_nodal and not x.mass.on_wall]
        bare = len(whole.cell_unknowns) - sum(len(x.region.cell_unknowns) for x in bulk)
        if (
            len(bulk) > 1
            and not formula.variables & set(GRADIENT)
            and not whole.comm.allreduce(bare)
        ):
            (mass,) = merged(layout, {x.mass: 1.0 for x in bulk})
            everywhere = _Home(" or ".join(x.key for x in bulk), whole, mass)
            homes = [everywhere, *(x for x in homes if x not in bulk)]
        for key, region, mass in homes:
            self.add_source(source_at(key, formula, region, mass, field, layout, self._maker))

    def _add_integral(self, term: Integral) -> None:
        region, (products, rest) = self._places.region(term.place), by_pace(term.coefficient)
        assembler = self._maker.for_loads(region)
        rows = self._layout.fields[term.test.name](region.nodes)
        for pace, shapes in products.items():
            values = assembler.vector(self._maker.values(assembler.rule, term.key, shapes))
            self.terms.append(ScaledVector(Datum(term.key, pace), rows, values))
        if any(x is not ZERO for x in rest):
            data = [Datum(term.key, x, assembler.rule.points) for x in rest]
            self.terms.append(IntegratedLoad(data, rows, assembler.vector))

    def _prescribe(self, term: Prescribed) -> None:
        layout, whole = self._layout, self._places.space.whole
        marked = np.zeros(layout.local_size, dtype=bool)
        marked[layout.u(self._places.region(term.place).nodes)] = True
        places = np.flatnonzero(layout.halo.anywhere(marked)[layout.owned])
        node_at = np.zeros(layout.local_size, dtype=int)
        node_at[layout.u.places] = np.arange(whole.size)
        nodes = node_at[layout.owned][places]
        free = ~np.isin(places, np.concatenate([[], *(x.places for x in self.prescribed)]))
        points = as_variables(whole.one_sided_coordinates[nodes[free]])
        self.prescribed.append(PrescribedValues(term.key, term.formula, places[free], points))


def inseparable_parts(formula: Expression) -> list[Expression]:
    """What is no g(t) a(x) in a source: first without a velocity, and then with one."""
    rests = [g * a for a, g in separate(formula).items() if a.variables & (SOLUTION | {"t"})]
    parts = (
        sum((x for x in rests if bool(x.variables & VELOCITIES) == holds_v), ZERO)
        for holds_v in (False, True)
    )
    return [x for x in parts if x is not ZERO]


def source_at(
    key: str,
    formula: Expression,
    region: Region,
    mass: Block,
    test: str,
    layout: Layout,
    maker: BlockMaker,
) -> NodalSource:
    """At the region's nodes, or if it holds ∇u at quadrature points."""
    names = sorted(formula.variables & SOLUTION)
    fields = {x: layout.fields[FIELD_OF[x]](region.nodes) for x in names}
    if formula.variables & set(GRADIENT):
        rule = maker.rule(region, diffusion)
        return GradientSource(key, formula, rule, layout, mass, fields, test)
    return NodalSource(key, formula, region.points, layout, mass, fields, test)
