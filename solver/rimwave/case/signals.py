"""When a case's sources come on and go off."""

import numpy as np

from rimwave.case.model import Case, leaves
from rimwave.case.values import Formula
from rimwave.formula.calculus import separate
from rimwave.formula.evaluation import Evaluator

_SAMPLES = 100_000
_SHORTEST_PAUSE = 100  # samples; a zero crossing is no pause


def signal_edges(case: Case) -> list[float]:
    """The times at which a factor g(t) of any formula leaves or regains a constant value.

    Steps that are chosen by their error grow while nothing happens, and could jump over a pulse.
    """
    times = np.linspace(0, case.time.end, _SAMPLES + 1)
    formulas = [value.expression for _, value in leaves(case) if isinstance(value, Formula)]
    edges: set[float] = set()
    for factor in {g for formula in formulas for g in separate(formula).values() if g.variables}:
        values = np.nan_to_num(Evaluator(factor, {"x": times})(t=times), posinf=0, neginf=0)
        changes = np.abs(np.diff(values))
        active = np.flatnonzero(changes > 1e-6 * changes.max())
        padded = np.r_[-1, active, _SAMPLES]
        for pause in np.flatnonzero(np.diff(padded) > _SHORTEST_PAUSE):
            edges |= {float(times[padded[pause] + 1]), float(times[padded[pause + 1]])}
    return sorted(edges)
