"""From the derivative of the objective with respect to a formula's values, to its parameters."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from rimwave.adjoint.jumps import jumping_symbols
from rimwave.case.model import Case, bound
from rimwave.fem.data import Datum
from rimwave.fem.space import Points
from rimwave.formula.calculus import derivative
from rimwave.formula.expression import (
    ZERO,
    Expression,
    arguments_of,
    call,
    fold,
    nodes,
    substitute,
    symbol_name,
    variable,
)
from rimwave.formula.operations import OPERATIONS
from rimwave.formula.parser import SOLUTION
from rimwave.support.arrays import Floats

_VARYING = SOLUTION | {"t"}
_NUDGE = 1e-7


class Totals:
    """This rank's shares of the gradient."""

    def __init__(self, case: Case, names: list[str], with_data: bool) -> None:
        self.case, self.symbols, self._with_data = case, set(map(symbol_name, names)), with_data
        self.numbers: dict[str, float] = defaultdict(float)  # by symbol
        self.data: dict[str, Floats] = {}
        self.jumps: dict[str, str] = {}  # the symbols that move a jump, each with a key
        self._pullbacks: list[Pullback] = []

    def is_data(self, node: Expression) -> bool:
        return self._with_data and OPERATIONS.get(node.operation, _PLAIN).samples is not None

    def matters(self, *formulas: Expression) -> bool:
        """Whether they hold anything whose gradient is wanted."""
        return any(x.variables & self.symbols for x in formulas) or any(
            map(self.is_data, nodes(*formulas))
        )

    def pullback(self, key: str, formula: Expression, points: Points | None = None) -> "Pullback":
        """For a formula that is evaluated at many times."""
        self._note_jumps(key, formula, points or {})
        self._pullbacks.append(Pullback(self, formula, points or {}))
        return self._pullbacks[-1]

    def add(self, key: str, formula: Expression, points: Points, weights: Floats) -> None:
        """For a formula whose variables the points give."""
        self._note_jumps(key, formula, points)
        self.add_unchecked(formula, points, weights)

    def add_unchecked(self, formula: Expression, points: Points, weights: Floats) -> None:
        slopes = _Slopes(self, formula, points, lambda x: not x.operands)
        for part, adjoint in slopes.adjoints(weights):
            self.numbers[str(part.leaf)] += float(adjoint.sum())

    def _note_jumps(self, key: str, formula: Expression, points: Points) -> None:
        self.jumps |= dict.fromkeys(jumping_symbols(self.case, formula, points), key)

    def finish(self) -> None:
        while self._pullbacks:
            self._pullbacks.pop().finish()


_PLAIN = OPERATIONS["+"]


class Pullback:
    """The parts of a formula that are steady, or that hold only t, wait until `finish`.

    So a step does no work for each parameter.
    """

    def __init__(self, totals: Totals, formula: Expression, points: Points) -> None:
        self._totals, self._points = totals, points
        self._slopes = _Slopes(totals, formula, points, _can_wait)
        self._steady: dict[Expression, Floats] = {}
        self._timed: dict[Expression, list[tuple[float, float]]] = defaultdict(list)

    def add(self, weights: Floats | float, t: float, **solution: Floats) -> None:
        """`weights` are the objective's derivatives with respect to the values at t."""
        for part, adjoint in self._slopes.adjoints(weights, t=t, **solution):
            if arguments_of(part) <= {"t"}:
                self._timed[part].append((t, float(adjoint.sum())))
            elif part in self._steady:
                self._steady[part] += adjoint
            else:
                self._steady[part] = adjoint

    def finish(self) -> None:
        for part, weights in self._steady.items():
            self._totals.add_unchecked(part, self._points, weights)
        for part, series in self._timed.items():
            times, weights = np.transpose(series)
            self._totals.add_unchecked(part, {"x": 0 * times, "t": times}, weights)


def _can_wait(node: Expression) -> bool:
    return not node.variables & _VARYING or arguments_of(node) == {"t"}


class _Slopes:
    """Those of a formula with respect to its largest parts of some kind, and to its data."""

    def __init__(
        self,
        totals: Totals,
        formula: Expression,
        points: Points,
        is_part: Callable[[Expression], bool],
    ) -> None:
        self._totals, self._points = totals, points
        handles: dict[str, Expression] = {}  # variables that are added to parts, and are 0

        def rule(node: Expression, inner: list[tuple[Expression, bool]]) -> tuple[Expression, bool]:
            is_data = totals.is_data(node)
            if not (is_data or node.variables & totals.symbols or any(x for _, x in inner)):
                return bound(totals.case, node), False
            if is_part(node):
                value = bound(totals.case, node)
            else:
                value = call(node.operation, *(x for x, _ in inner))
            if is_part(node) or is_data:
                handles[name := f"handle {len(handles)}"] = node
                value = value + variable(name)
            return value, True

        self._marked = fold(formula, rule)[0]
        self._zeros = dict.fromkeys(self._marked.variables & handles.keys(), ZERO)
        slopes = {x: derivative(self._marked, x, smoothed=False) for x in sorted(self._zeros)}
        self._slopes = [
            (name, handles[name], self._datum(substitute(slope, self._zeros)))
            for name, slope in slopes.items()
            if slope is not ZERO
        ]
        self._arguments = {
            node: [self._datum(bound(totals.case, x)) for x in node.operands]
            for _, node, _ in self._slopes
            if not is_part(node)
        }

    def _datum(self, formula: Expression) -> Datum:
        return Datum("", formula, self._points or None)

    def adjoints(
        self, weights: Floats | float, **variables: float | Floats
    ) -> Iterator[tuple[Expression, Floats]]:
        """Of the parts. Those of the data go to the totals."""
        for name, node, slope in self._slopes:
            with np.errstate(all="ignore"):
                adjoint = np.asarray(weights * slope(**variables))
                if not np.isfinite(adjoint.sum()):
                    adjoint = np.where(
                        np.isnan(adjoint), weights * self._secant(name, variables), adjoint
                    )
                    adjoint = np.where(weights == 0, 0, adjoint)
            if node not in self._arguments:
                yield node, adjoint
                continue
            samples, data = OPERATIONS[node.operation].samples, self._totals.data
            where = (np.ravel(x(**variables)) for x in self._arguments[node])
            found = samples.transposed(adjoint.ravel(), *where)
            data[samples.name] = data.get(samples.name, 0) + found

    def _secant(self, name: str, variables: dict[str, float | Floats]) -> Floats:
        """For a slope of the form 0 × ∞, as that of x^p at x = 0."""
        if variables.get("t") == 0:
            variables = variables | {"t": 1e-100}
        zeros = dict.fromkeys(self._zeros, 0.0)
        above, below = (self._whole(**variables | zeros | {name: x}) for x in (_NUDGE, -_NUDGE))
        return (above - below) / (2 * _NUDGE)

    @cached_property
    def _whole(self) -> Datum:
        return self._datum(self._marked)
