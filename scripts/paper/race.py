"""The four schemes and the variants on the coarse mesh, each run until it reaches the target."""

import math
from collections.abc import Callable
from functools import partial

from paper.authors import TARGET
from paper.runs import END, NAMES, STEPS, Curves, Experiment, Laboratory, Run
from paper.variants import VARIANTS
from rimwave import ComputationError

CLOSE_ENOUGH = 0.95  # of the target; a run below that would be charged for needless steps
_AIM = 0.98
_MOST_GROWTH = 4  # of the steps from run to run, so that the dearest run is a short extrapolation
_MOST_ATTEMPTS = 10


def four_schemes(laboratory: Laboratory, limit: float) -> Curves:
    """With η = −1. The last run of each curve is the one that reaches the target."""
    fewest = 10 * math.ceil(END / limit / 10)
    stable = [fewest, 2 * fewest]
    explicit = Experiment("coarse", "-1", "rk4")
    # Stability sets Runge-Kutta's step, and leaves it with the mesh's own error.
    curves = {explicit: laboratory.curve(explicit, stable)[::-1]}
    floor = curves[explicit][-1].error
    if floor > CLOSE_ENOUGH * TARGET:
        raise ComputationError(f"the mesh's own error, {floor:.2e}, is too large. Refine it.")
    others = [Experiment("coarse", "-1", scheme) for scheme in NAMES if scheme != "rk4"]
    others += [Experiment("coarse", "-1", scheme, "variant") for scheme in VARIANTS]
    for experiment in others:
        runs = laboratory.curve(experiment, stable if experiment.scheme == "rk4" else STEPS[:-1])
        curves[experiment] = to_target(partial(laboratory.run, experiment), runs, floor)
    return dict(sorted(curves.items(), key=lambda curve: list(NAMES).index(curve[0].scheme)))


def to_target(run: Callable[[int], Run], runs: list[Run], floor: float) -> list[Run]:
    """Add runs by the secant method, taking the error above `floor` for a power of the step."""
    for _ in range(_MOST_ATTEMPTS):
        before, last = runs[-2:]
        if CLOSE_ENOUGH * TARGET <= last.error <= TARGET:
            return runs
        gain = (before.error - floor) / (last.error - floor)
        power = math.log(gain) / math.log(last.steps / before.steps)
        growth = ((last.error - floor) / (_AIM * TARGET - floor)) ** (1 / power)
        runs = [*runs, run(math.ceil(last.steps * min(growth, _MOST_GROWTH)))]
    raise ComputationError(f"the error levels off at {last.error:.2e}, above {TARGET}.")
