"""Collects the terms of the equations, and assembles each as seldom as its formula allows."""

from collections import defaultdict
from collections.abc import Sequence
from functools import partial

import numpy as np

from rimwave.algebra.layout import Field, Layout
from rimwave.algebra.operator import Block, Operator
from rimwave.elements.data import Datum
from rimwave.elements.forms import (
    Assembler,
    Integrand,
    Lumper,
    Values,
    advection,
    diffusion,
    product,
)
from rimwave.elements.space import Region, Space, as_variables
from rimwave.equations import terms
from rimwave.equations.system import System
from rimwave.formula.calculus import separate
from rimwave.formula.expression import ONE, ZERO, Expression
from rimwave.formula.parser import SOLUTION
from rimwave.keys.values import Formula, Sign
from rimwave.support.arrays import Floats, Indices
from rimwave.support.parallel import together

type Components = Sequence[Expression]  # a scalar, and then the components of a vector


class Builder:
    def __init__(self, space: Space, layout: Layout, lumped: bool) -> None:
        self.space = space
        self._layout = layout
        self._lumped = lumped
        self._mass = self._stiffness = Operator(layout)
        self._damping: list[terms.DampingTerm] = []
        self._loads: list[terms.LoadTerm] = []
        self._prescribed: list[terms.PrescribedValues] = []
        self._assemblers: dict[Region, Assembler] = {}
        self._lumpers: dict[Region, Lumper] = {}
        self._unit_blocks: dict[object, Block] = {}

    def system(self) -> System:
        return System(self._mass, self._stiffness, self._damping, self._loads, self._prescribed)

    def add_mass(self, region: Region, factor: Formula, field: str, sign: Sign) -> None:
        self._mass += self._constant(region, product, factor, self._layout.fields[field], sign)

    def add_stiffness(
        self, region: Region, integrand: Integrand, factor: Formula, field: str, sign: Sign
    ) -> None:
        self._stiffness += self._constant(
            region, integrand, factor, self._layout.fields[field], sign
        )

    def add_damping(
        self,
        region: Region,
        integrand: Integrand,
        key: str,
        components: Components,
        test: str,
        trial: str,
    ) -> None:
        fields = self._layout.fields
        self._add_varying(region, integrand, key, components, fields[test], fields[trial])

    def add_source(self, region: Region, key: str, expression: Expression, name: str) -> None:
        """A source, from its values at the region's own nodes, so that it may jump at the edge."""
        field = self._layout.fields[name]
        if expression is ZERO:
            return
        products, (rest,) = _by_factor([expression])
        mass = self._block(region, product, [1.0], field, field)[0]
        for factor, (shape,) in products.items():
            with together(region.comm):
                values = Datum(key, shape, region.points).checked()
            self._loads.append(
                terms.ScaledVector(Datum(key, factor), mass.rows, mass.product(values))
            )
        if rest is not ZERO:
            fields = {
                x: self._layout.fields[x](region.nodes) for x in sorted(rest.variables & SOLUTION)
            }
            self._loads.append(terms.NodalSource(key, rest, region.points, mass, fields))

    def add_integral(self, region: Region, key: str, components: Components, field: str) -> None:
        """The load ∫ scalar φ + vector·∇φ, by quadrature."""
        products, rest = _by_factor(components)
        assembler, rows = self._assembler(region), self._layout.fields[field](region.nodes)
        for factor, shapes in products.items():
            values = assembler.vector(self._values(region, diffusion, key, shapes))
            self._loads.append(terms.ScaledVector(Datum(key, factor), rows, values))
        if any(x is not ZERO for x in rest):
            data = [Datum(key, x, assembler.rule.points) for x in rest]
            self._loads.append(terms.IntegratedLoad(data, rows, assembler.vector))

    def add_point_load(self, signal: Formula, nodes: Indices, weights: Floats) -> None:
        factor = Datum(signal.key, signal.expression)
        self._loads.append(terms.ScaledVector(factor, self._layout.u(nodes), weights))

    def prescribe(self, region: Region, key: str, value: Expression) -> None:
        """Fix u on a region. Where two such regions meet, the earlier one holds."""
        nodes = np.flatnonzero(self.space.nodes_of([region])[: self.space.owned])
        places = np.asarray(self._layout.u(nodes)) - self._layout.owned.start
        free = ~np.isin(places, np.concatenate([[], *(x.places for x in self._prescribed)]))
        points = as_variables(self.space.whole.coordinates[nodes[free]])
        self._prescribed.append(terms.PrescribedValues(key, value, places[free], points))

    def _assembler(self, region: Region) -> Assembler:
        if region not in self._assemblers:
            self._assemblers[region] = Assembler(region)
        return self._assemblers[region]

    def _integrator(self, region: Region, integrand: Integrand) -> Assembler | Lumper:
        if not (self._lumped and integrand is product):
            return self._assembler(region)
        if region not in self._lumpers:
            self._lumpers[region] = Lumper(region)
        return self._lumpers[region]

    def _values(
        self,
        region: Region,
        integrand: Integrand,
        key: str,
        components: Components,
        sign: Sign = "any",
    ) -> list[Values]:
        if not any(x.variables for x in components):
            return [Datum(key, x).checked(sign) for x in components]
        rule, integrator = self._assembler(region).rule, self._integrator(region, integrand)
        with together(region.comm):
            values: list[Values] = [
                Datum(key, x, rule.points if x.variables else None).checked(sign)
                for x in components
            ]
        if isinstance(integrator, Lumper):
            at_nodes = Datum(key, components[0], integrator.rule.points)()
            return [_within_reason(at_nodes, np.asarray(values[0]), sign)]
        return values

    def _constant(
        self, region: Region, integrand: Integrand, formula: Formula, field: Field, sign: Sign
    ) -> Operator:
        values = self._values(region, integrand, formula.key, [formula.expression], sign)
        if formula.expression is ZERO:
            return Operator(self._layout)
        term = self._block(region, integrand, values, field, field)
        return Operator(self._layout, dict([term]))

    def _add_varying(
        self,
        region: Region,
        integrand: Integrand,
        key: str,
        components: Components,
        test: Field,
        trial: Field,
    ) -> None:
        products, rest = _by_factor(components)
        for factor, shapes in products.items():
            values = self._values(region, integrand, key, shapes)
            block, scale = self._block(region, integrand, values, test, trial)
            self._damping.append(terms.ScaledBlock(Datum(key, factor * scale), block))
        if any(x is not ZERO for x in rest):
            assembler = self._integrator(region, integrand)
            data = [Datum(key, x, assembler.rule.points) for x in rest]
            assemble = partial(_assemble, assembler, integrand, test, trial)
            self._damping.append(terms.ReassembledBlock(data, assemble))

    def _block(
        self,
        region: Region,
        integrand: Integrand,
        values: Sequence[Values],
        test: Field,
        trial: Field,
    ) -> tuple[Block, float]:
        """A block and its factor. All constant coefficients of one form share one block."""
        assemble = partial(_assemble, self._integrator(region, integrand), integrand, test, trial)
        if len(values) > 1 or np.ndim(values[0]):
            return assemble(values), 1.0
        name = region, integrand, test, trial
        if name not in self._unit_blocks:
            self._unit_blocks[name] = assemble([1.0])
        return self._unit_blocks[name], float(values[0])


def _assemble(
    assembler: Assembler | Lumper,
    integrand: Integrand,
    test: Field,
    trial: Field,
    components: Sequence[Values],
) -> Block:
    matrix, nodes = assembler.matrix(integrand, components), assembler.region.nodes
    lumped = isinstance(assembler, Lumper)
    symmetric = test == trial and integrand is not advection
    return Block(matrix, test(nodes), trial(nodes), symmetric, lumped and symmetric)


def _within_reason(at_nodes: Floats, inside: Floats, sign: Sign) -> Floats:
    """Keep a coefficient that is singular on a cell's side, as 1/r or r, near its inner values."""
    low, high = inside.min(axis=1, keepdims=True), inside.max(axis=1, keepdims=True)
    least = np.maximum(2 * low - high, np.where(low >= 0, low / 4 * (sign == "positive"), -np.inf))
    most = np.minimum(2 * high - low, np.where(high <= 0, 0, np.inf))
    return np.clip(np.where(np.isnan(at_nodes), (low + high) / 2, at_nodes), least, most)


def _by_factor(components: Components) -> tuple[dict[Expression, list[Expression]], Components]:
    """Split formulas into {g(t): the a(x) of each}, and what is left of each."""
    products: dict[Expression, list[Expression]] = defaultdict(lambda: [ZERO] * len(components))
    rest = [ZERO] * len(components)
    for index, component in enumerate(components):
        for shape, factor in separate(component).items():
            if shape.variables & (SOLUTION | {"t"}):
                rest[index] += factor * shape
            elif factor.value is not None:
                products[ONE][index] += shape * factor
            else:
                products[factor][index] += shape
    return {g: a for g, a in products.items() if any(x is not ZERO for x in a)}, rest
