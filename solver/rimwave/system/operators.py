"""Assembles the bilinear terms, and sorts their blocks by what they are used for."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rimwave.algebra.blocks import Block, MatrixBlock
from rimwave.algebra.layout import Layout
from rimwave.algebra.nodal import merged
from rimwave.fem.blocks import BlockMaker
from rimwave.fem.data import Datum
from rimwave.fem.forms import advection, diffusion, product
from rimwave.fem.rules import Rule
from rimwave.formula.calculus import separate
from rimwave.formula.expression import ONE, ZERO, Expression
from rimwave.formula.matrices import leading_minors
from rimwave.formula.parser import SOLUTION
from rimwave.physics.terms import Account, Bilinear, Field
from rimwave.support.arrays import Floats
from rimwave.support.errors import InputError
from rimwave.support.parallel import together
from rimwave.system.places import Places
from rimwave.system.varying import MatrixTerm, ReassembledBlock, ScaledBlock

INTEGRANDS = {"product": product, "diffusion": diffusion, "advection": advection}


class Use(NamedTuple):
    """The first four are as in `Bilinear`."""

    order: int
    in_equation: bool
    counts_as: Account
    of_layer: bool
    is_implicit: bool  # in an explicit scheme

    def has(self, **wanted: object) -> bool:
        return wanted.items() <= self._asdict().items()


def assemble_operators(
    terms: list[Bilinear], places: Places, layout: Layout, maker: BlockMaker, times: Floats
) -> list[tuple[Use, MatrixTerm]]:
    """A coefficient that is a sum of products g(t) a(x) is assembled once for each a.

    Its sign is checked at the `times`.
    """
    found: list[tuple[Use, MatrixTerm]] = []
    sums: dict[tuple[Use, Expression], dict[Block, float]] = defaultdict(lambda: defaultdict(float))
    keys: dict[tuple[Use, Expression], str] = {}
    for term, use in zip(terms, uses_of(terms), strict=True):
        if _holds_t(term):
            _check_over_time(term, places, times)
            products, rest = by_pace(term.coefficient)
            term = replace(term, sign="any")
        else:
            products, rest = {ONE: list(term.coefficient)}, [ZERO]
        for pace, shapes in products.items():
            block, factor = block_of(term, shapes, places, layout, maker)
            sums[use, pace][block] += factor
            keys.setdefault((use, pace), term.key)
        if any(x is not ZERO for x in rest):
            test, trial = (layout.fields[x.name] for x in (term.test, term.trial))
            points, assemble = maker.varying(
                places.region(term.place), INTEGRANDS[term.form], test, trial
            )
            data = [Datum(term.key, x, points) for x in rest]
            found.append((use, ReassembledBlock(data, assemble)))
    return found + [
        (use, ScaledBlock(Datum(keys[use, pace], pace * factor), block))
        for (use, pace), blocks in sums.items()
        for block, factor in merged(layout, blocks).items()
    ]


def uses_of(terms: list[Bilinear]) -> list[Use]:
    stiffnesses = (x for x in terms if x.order == 0 and x.form == "diffusion" and x.in_equation)
    waves = {x.test for x in stiffnesses if any(a is not ZERO for a in x.coefficient)}
    return [
        Use(x.order, x.in_equation, x.counts_as, x.of_layer, _is_implicit(x, waves)) for x in terms
    ]


def _holds_t(term: Bilinear) -> bool:
    return any("t" in x.variables for x in term.coefficient)


def _check_over_time(term: Bilinear, places: Places, times: Floats) -> None:
    if term.order == 2:
        raise InputError(
            f"{term.key} cannot lie on a material whose stiffness holds t: its mass would then "
            "vary. Give it a real impedance, or keep the stiffness behind it steady."
        )
    if term.sign != "any":
        region = places.region(term.place)
        cells = np.arange(len(region.cell_unknowns))
        points = Rule(region, 1).points_in(cells[:: 1 + len(cells) // 2000])
        with together(region.comm):
            for formula in leading_minors(term.coefficient):
                datum = Datum(term.key, formula, points)
                for t in times.tolist():
                    datum.checked(term.sign, t=t)


def _is_implicit(term: Bilinear, waves: set[Field]) -> bool:
    """M and B always are. Of K, all that is steady and stores no energy of the waves."""
    if term.order or term.form == "flux":
        return True
    if _holds_t(term):
        return False
    return term.form == "product" and not (term.test in waves and term.counts_as == "energy")


def block_of(
    term: Bilinear, shapes: list[Expression], places: Places, layout: Layout, maker: BlockMaker
) -> tuple[Block, float]:
    region = places.region(term.place)
    test, trial = (layout.fields[x.name] for x in (term.test, term.trial))
    if term.form == "slope":
        return maker.gradient(region, term.key, shapes, test, trial), 1.0
    if term.form == "flux":
        return maker.gradient(region, term.key, shapes, trial, test).transposed(), 1.0
    integrand = INTEGRANDS[term.form]
    rule = maker.rule(region, integrand)
    sign = term.sign
    if term.form == "diffusion" and len(shapes) > 1 and sign != "any":
        minor = f"{term.key} is not positive definite: each leading minor"
        maker.values(rule, minor, leading_minors(shapes), sign)
        sign = "any"
    values = maker.values(rule, term.key, shapes, sign)
    block, factor = maker.block(region, integrand, values, test, trial)
    if term.order == 2 and test is not trial:  # a mass across a sheet: M is then not lumped
        coupling = MatrixBlock(block.matrix, block.rows, block.columns)
        coupling.links, coupling.on_wall = block.links, True
        return coupling, factor
    return block, factor


def by_pace(
    components: Sequence[Expression],
) -> tuple[dict[Expression, list[Expression]], list[Expression]]:
    """Split formulas into {g(t): the a(x) of each}, and what is left of each."""
    products: dict[Expression, list[Expression]] = defaultdict(lambda: [ZERO] * len(components))
    rest = [ZERO] * len(components)
    for index, component in enumerate(components):
        for shape, factor in separate(component).items():
            if shape.variables & (SOLUTION | {"t"}):
                rest[index] += factor * shape
            elif "t" not in factor.variables:
                products[ONE][index] += shape * factor
            else:
                products[factor][index] += shape
    return {g: a for g, a in products.items() if any(x is not ZERO for x in a)}, rest
