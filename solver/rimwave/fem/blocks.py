"""Makes the block of a form on a region: diagonal, by a kernel, or as UFL's matrix."""

from collections.abc import Callable, Sequence
from functools import cache, partial

import numpy as np

from rimwave.algebra.blocks import Block, MatrixBlock, NodalBlock
from rimwave.algebra.layout import Field
from rimwave.fem.data import Datum
from rimwave.fem.forms import Assembler, Integrand, advection, product
from rimwave.fem.gradients import nodal_advection
from rimwave.fem.matrix_free import KernelBlock, cell_loops
from rimwave.fem.rules import Rule, Values
from rimwave.fem.space import Points, Region, Space
from rimwave.formula.expression import Expression
from rimwave.kernels.build import BuildError
from rimwave.keys.values import Sign
from rimwave.support.arrays import Floats
from rimwave.support.parallel import together, warn

_WORTH_A_KERNEL = 120_000  # unknowns times a cell's nodes; below, a matrix stays in the cache
_BOUNDS = (
    (2, -1),
    (-1, 2),
    (0.25, 0),
    (0.5, 0.5),
)  # of `_within_reason`, as multiples of low and high


class BlockMaker:
    def __init__(self, space: Space, operators: str | None) -> None:
        self._space, family = space, space.family
        entries = space.comm.allreduce(space.owned) * space.whole.cell_unknowns.shape[1]
        is_large = entries > _WORTH_A_KERNEL and family.order > 1
        is_quicker = operators != "matrices" and (family.lumped or is_large)
        self._uses_kernels = space.domain.dimension > 1 and (operators == "kernels" or is_quicker)
        self._rule = cache(Rule)
        self._assembler = cache(Assembler)
        self._unit_blocks: dict[object, Block] = {}

    def rule(self, region: Region, integrand: Integrand) -> Rule:
        """Lumped tensor cells are spectral elements: their K too is taken at the nodes."""
        at_nodes = integrand is product or not self._space.domain.cell.is_simplex
        if (at_nodes and self._space.family.lumped) or not region.cell.dimension:
            return self._rule(region, None)
        return self.inner_rule(region)

    def inner_rule(self, region: Region) -> Rule:
        return self._rule(
            region, 2 * region.order + (region.symmetry.power if region.symmetry else 0)
        )

    def for_loads(self, region: Region) -> Assembler:
        return self._assembler(self.inner_rule(region))

    def values(
        self, rule: Rule, key: str, components: Sequence[Expression], sign: Sign = "any"
    ) -> list[Values]:
        """Of formulas at the points of a rule. It is collective."""
        region = rule.region
        inner = self.inner_rule(region)

        def on_cells(formula: Expression) -> Floats:
            result = np.empty((len(region.cell_unknowns), len(rule.weights)))
            for cells in rule.batches():
                values = Datum(key, formula, inner.points_in(cells)).checked(sign)
                if rule.is_at_nodes:
                    values = _within_reason(
                        Datum(key, formula, rule.points_in(cells))(), values, sign
                    )
                result[cells] = values
            return result

        with together(region.comm):
            return [
                on_cells(x) if x.variables else float(Datum(key, x).checked(sign))
                for x in components
            ]

    def values_transposed(
        self, rule: Rule, formula: Expression, sign: Sign, weights: Floats
    ) -> list[tuple[Points, Floats]]:
        """Points at which `values` reads a formula, each with its effect on Σ weights × values."""
        everywhere = rule.points_in(slice(None))
        if not (rule.is_at_nodes and formula.variables):
            return [(everywhere, weights)]
        inner = self.inner_rule(rule.region)
        at_nodes = Datum("", formula, everywhere)()
        inside = Datum("", formula, inner.points_in(slice(None)))()
        kept = _within_reason(at_nodes, inside, sign)
        cells = np.flatnonzero((is_moved := ~(kept == at_nodes)).any(axis=1))
        inside, kept, moved = inside[cells], kept[cells], (weights * is_moved)[cells]
        low, high = inside.min(axis=1, keepdims=True), inside.max(axis=1, keepdims=True)
        shares, rows = np.zeros(inside.shape), np.arange(len(cells))
        for a, b in _BOUNDS:
            is_it = kept == a * low + b * high
            taken, moved = (moved * is_it).sum(axis=1), moved * ~is_it
            shares[rows, inside.argmin(axis=1)] += a * taken
            shares[rows, inside.argmax(axis=1)] += b * taken
        return [(everywhere, weights * ~is_moved), (inner.points_in(cells), shares)]

    def block(
        self,
        region: Region,
        integrand: Integrand,
        values: Sequence[Values],
        test: Field,
        trial: Field,
    ) -> tuple[Block, float]:
        """A block and its factor. All constant coefficients of one form share one block."""
        make = partial(self._make, region, integrand, test, trial, self._uses_kernels)
        if len(values) > 1 or np.ndim(values[0]):
            return make(values), 1.0
        name = region, integrand, test, trial
        if name not in self._unit_blocks:
            self._unit_blocks[name] = make([1.0])
            self._unit_blocks[name].family = region, integrand
        return self._unit_blocks[name], float(values[0])

    def gradient(
        self, region: Region, key: str, vector: Sequence[Expression], test: Field, trial: Field
    ) -> Block:
        """Of ∫ (vector·∇u) φ, for a layer. It is integrated like the mass."""
        rule = self.rule(region, product)
        values = self.values(rule, key, vector)
        if not rule.is_at_nodes:
            return self._make(region, advection, test, trial, self._uses_kernels, values)
        block = MatrixBlock(nodal_advection(rule, values), test(region.nodes), trial(region.nodes))
        block.links = frozenset([(test.name, trial.name)])
        return block

    def varying(
        self, region: Region, integrand: Integrand, test: Field, trial: Field
    ) -> tuple[Points, Callable[[Sequence[Values]], Block]]:
        """For a coefficient that changes in time: its points, and what makes its block."""
        return self.rule(region, integrand).points, partial(
            self._make, region, integrand, test, trial, False
        )

    def _make(
        self,
        region: Region,
        integrand: Integrand,
        test: Field,
        trial: Field,
        by_kernel: bool,
        values: Sequence[Values],
    ) -> Block:
        rule, rows, columns = self.rule(region, integrand), test(region.nodes), trial(region.nodes)
        symmetric = test is trial and integrand is not advection
        on_wall = region.cell.dimension < self._space.domain.dimension
        block: Block | None = None
        if integrand is product and rule.is_at_nodes:
            block = NodalBlock(rule.lumped(values[0]), rows, columns, symmetric)
        elif (
            by_kernel
            and (test is not trial or integrand is not advection)
            and (not on_wall or rule.region.cell.dimension == 2)
        ):
            block = self._by_kernel(rule, integrand, values, test, trial)
        if block is None:
            block = MatrixBlock(
                self._assembler(rule).matrix(integrand, values), rows, columns, symmetric
            )
        block.on_wall, block.links = on_wall, frozenset([(test.name, trial.name)])
        return block

    def _by_kernel(
        self, rule: Rule, integrand: Integrand, values: Sequence[Values], test: Field, trial: Field
    ) -> Block | None:
        region, failure = rule.region, None
        if not self._uses_kernels:
            return None
        try:
            loops = cell_loops(rule, integrand, values)
        except BuildError as error:
            failure = str(error)
        if failure := next(filter(None, region.comm.allgather(failure)), None):
            self._uses_kernels = False
            warn(
                region.comm,
                f"A kernel cannot be built: {failure}. The run goes on with slower matrices.",
            )
            return None
        assemble = partial(self._assembler(rule).matrix, integrand, values)
        return KernelBlock(
            loops, region, test(region.nodes), trial(region.nodes), test is trial, assemble
        )


def _within_reason(at_nodes: Floats, inside: Floats, sign: Sign) -> Floats:
    """Keep a coefficient that is singular on a cell's side, as 1/r or r, near its inner values."""
    low, high = inside.min(axis=1, keepdims=True), inside.max(axis=1, keepdims=True)
    least = np.maximum(2 * low - high, np.where(low >= 0, low / 4 * (sign == "positive"), -np.inf))
    most = np.minimum(2 * high - low, np.where(high <= 0, 0, np.inf))
    return np.clip(np.where(np.isnan(at_nodes), (low + high) / 2, at_nodes), least, most)
