"""Finds the parameters that move a jump of a formula, as p does in `x < p`.

At fixed points such a formula does not change with p at all, and then changes at once. Its
derivative would be a 0 that says nothing.
"""

import numpy as np

from rimwave.case.model import Case, bindings_of
from rimwave.fem.space import Points
from rimwave.formula.evaluation import Evaluator
from rimwave.formula.expression import Expression, nodes, substitute, symbols_in
from rimwave.formula.operations import JUMPING
from rimwave.formula.parser import SOLUTION

_SAMPLES, _HALVINGS = 2000, 45
_JUMP = 1e-3  # of the formula's largest value; a pulse that is cut off in its tail has less


def jumping_symbols(case: Case, formula: Expression, points: Points) -> set[str]:
    switches = [x for x in nodes(formula) if x.operation in JUMPING and symbols_in(x)]
    orders = (x.operands[0] for x in nodes(formula) if x.operation.startswith("bessel"))
    found = {symbol for order in orders for symbol in symbols_in(order)}
    if switches and (samples := _samples(case, points)):
        for switch in switches:
            found |= {x for x in symbols_in(switch) if _jumps(case, formula, switch, x, samples)}
    return found


def _samples(case: Case, points: Points) -> Points:
    """Some of the points, each with some time and solution."""
    generator, given = np.random.default_rng(0), {"x": np.zeros(1)} | points
    columns = [x.ravel() for x in np.broadcast_arrays(*given.values())]
    if not len(columns[0]):
        return {}
    chosen = generator.integers(len(columns[0]), size=_SAMPLES)
    samples = {name: generator.standard_normal(_SAMPLES) for name in sorted(SOLUTION)}
    samples["t"] = generator.uniform(case.time.first, case.time.end, _SAMPLES)
    return samples | {name: x[chosen] for name, x in zip(given, columns, strict=True)}


def _jumps(
    case: Case, formula: Expression, switch: Expression, symbol: str, samples: Points
) -> bool:
    """Bisects at each sample for the value at which the switch turns."""
    others = dict(bindings_of(case))
    value = others.pop(symbol).value or 0.0
    whole, state = (Evaluator(substitute(x, others), samples) for x in (formula, switch))
    here, now = (x(**{symbol: value}) for x in (state, whole))
    for reach in (x * (abs(value) or 1) for x in (0.5, -0.5)):
        near, far = np.full(_SAMPLES, value), np.full(_SAMPLES, value + reach)
        for _ in range(_HALVINGS):
            is_same = state(**{symbol: (middle := (near + far) / 2)}) == here
            near, far = np.where(is_same, middle, near), np.where(is_same, far, middle)
        before, after = (whole(**{symbol: x}) for x in (near, far))
        size = np.nanmax(np.abs([now, before]), initial=0)
        with np.errstate(all="ignore"):
            if (np.abs(after - before) > _JUMP * size).any():
                return True
    return False
