"""Takes the fields of branches, memory and a layer out of a matrix, so that a factor holds only u.

The equation of such a field z is mostly a mass matrix: A_zz z + A_zu u = r_z. If both blocks are
multiples of one matrix, as in a branch or a relaxation, then z = A_zz⁻¹ r_z − q u with a number q.
That is exact, and adds no entries to the rows of u.

A layer's fields read ∇u instead, and A_zz has a smooth weight. At short steps they feel little of
u, so an approximate inverse takes q = 0 and scales their mass by that weight.
"""

from collections import defaultdict
from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from rimwave.algebra.blocks import Block, MatrixBlock, NodalBlock
from rimwave.algebra.complex_operator import ComplexOperator
from rimwave.algebra.layout import Layout
from rimwave.solvers.factor import Factor
from rimwave.system.system import System

type Factorise = Callable[[ComplexOperator], Factor]
type Terms = dict[Block, complex]


def bulk_fields(system: System) -> set[str]:
    """Besides u. They count only where kernels multiply by them, as else they are assembled."""
    blocks = (x for x in system.mass.terms if x.is_matrix_free and not x.on_wall)
    return {test for x in blocks for test, _ in x.links} - {system.layout.u.name}


def reduced_factor(
    system: System, matrix: ComplexOperator, factorise: Factorise, is_exact: bool
) -> Factor:
    """Without the fields that can be eliminated exactly, or unless `is_exact` roughly."""
    terms = matrix.terms
    ratios = _exact_ratios(system.layout, terms)
    ratios = ratios if is_exact else dict.fromkeys(sorted(bulk_fields(system)), 0j) | ratios
    return _Elimination(system, terms, ratios, factorise) if ratios else factorise(matrix)


def _exact_ratios(layout: Layout, terms: Terms) -> dict[str, complex]:
    """The q of each field that has one, and that is linked to u alone."""
    u, ratios = layout.u.name, {}
    for z in (x.name for x in layout.unknown_fields if x.name != u):
        linked = [x for x in terms if any(z in link for link in x.links)]
        if any(x.links not in ({(z, z)}, {(z, u)}, {(u, z)}) or x.is_nodal for x in linked):
            continue
        families = {x.family for x in linked if x.links != {(u, z)}}
        own, by_u = (sum(terms[x] for x in linked if x.links == {(z, y)}) for y in (z, u))
        if len(families) == 1 and None not in families and own:
            ratios[z] = by_u / own
    return ratios


class _Elimination:
    def __init__(
        self, system: System, terms: Terms, ratios: dict[str, complex], factorise: Factorise
    ) -> None:
        layout, self._fixed = system.layout, system.fixed
        is_gone = layout.belonging_to(ratios)
        self._gone, self._hosts = np.flatnonzero(is_gone), layout.hosts[is_gone]
        matrix, coupling = (
            ComplexOperator.of_blocks(layout, terms),
            _part(terms, ratios, False, True),
        )
        self._coupling = ComplexOperator.of_blocks(layout, coupling)

        def number(values: Any) -> Any:
            return values.real if matrix.is_real else values

        weights = (matrix.real.diagonal() + 1j * matrix.imaginary.diagonal())[is_gone]
        self._scales = np.sqrt(system.mass.diagonal()[is_gone] / np.abs(weights))
        self._turned_scales = number(self._scales * np.abs(weights) / weights)
        self._ratios = number(sum(q * layout.belonging_to([z])[is_gone] for z, q in ratios.items()))
        mass = _part(dict(system.mass.terms), ratios, True, True)
        others = _part(terms, ratios, False, False) | _through_u(layout, coupling, ratios)
        self._own = factorise(_padded(layout, mass, ~is_gone))
        try:
            self._others = factorise(_padded(layout, others, is_gone, matrix.is_real))
        except Exception:
            self._own.close()
            raise

    def solve(self, rhs: Any) -> Any:
        gone, own = self._gone, np.zeros_like(rhs)
        own[gone] = self._scales * rhs[gone]
        solution = self._own.solve(own.real)[gone]
        if np.iscomplexobj(rhs):
            solution = solution + 1j * self._own.solve(own.imag)[gone]
        own[gone] = solution = self._turned_scales * solution
        side = rhs - self._coupling @ own
        side[self._fixed] = rhs[self._fixed]
        result = self._others.solve(side)
        result[gone] = solution - self._ratios * result[self._hosts]
        return result

    def close(self) -> None:
        self._own.close()
        self._others.close()


def _part(terms: Terms, fields: Collection[str], rows: bool, columns: bool) -> Terms:
    """The blocks whose rows, and whose columns, are or are not those of some fields."""
    return {
        block: factor
        for block, factor in terms.items()
        if all((a in fields, b in fields) == (rows, columns) for a, b in block.links)
    }


def _through_u(layout: Layout, coupling: Terms, ratios: dict[str, complex]) -> Terms:
    """−A_uz q, with the columns of u at the same nodes."""
    hosts, sums, members = np.arange(layout.local_size), defaultdict[object, complex](complex), {}
    for field in (layout.fields[z] for z in ratios):
        hosts[field.places] = hosts[layout.u(field.nodes)]
    for block, factor in coupling.items():
        if q := sum(ratios[z] for _, z in block.links):
            members[name := block.family or block] = block
            sums[name] -= q * factor
    return {MatrixBlock(x.matrix, x.rows, hosts[x.columns]): sums[k] for k, x in members.items()}


def _padded(layout: Layout, terms: Terms, ones: Any, is_real: bool = True) -> ComplexOperator:
    """With a 1 on the diagonal where it has no rows, so that all vectors keep their layout."""
    places = np.flatnonzero(ones) + layout.owned.start
    unit = NodalBlock(np.ones(len(places)), places, places, symmetric=True)
    return ComplexOperator.of_blocks(layout, terms | {unit: 1 if is_real else 1 + 1j})
