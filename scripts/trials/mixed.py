"""Holds seeded cases that mix everything to a dense integration of the same M, B, K and F.

Usage: python -m trials.mixed [COUNT [FIRST]]
"""

import logging
import re
import sys
import tempfile
import traceback
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rimwave import Case, InputError, RimwaveError, Simulation
from rimwave.simulation import engine_of
from rimwave.support.errors import LOG, collecting_warnings
from rimwave.system.system import System
from trials.draws import Draw

WRONG, GAIN = 0.05, 1.2
MOST_STEPS = 3000  # a run that needs more is judged where it then is; a controlled step counts as 5
# A warning is an excuse only if it is about the accuracy of the run.
EXCUSES = re.compile(
    "too fine|too fast|budget|unstable|Dirichlet value|may not hold|only lose energy|has fed"
)


class Outcome(NamedTuple):
    verdict: str  # right, warned, refused or stopped; or else WRONG, GAINS or TRACEBACK
    error: float = 0.0
    message: str = ""


def _dense(operator: Any) -> np.ndarray:
    return np.array([operator @ column for column in np.eye(operator.layout.size)]).T


def integrate(system: System, u: np.ndarray, v: np.ndarray, end: float, steps: int) -> np.ndarray:
    """u and v after each step of the implicit midpoint rule, by Newton's method."""
    M, fixed, tau = _dense(system.mass), system.fixed, (end - system.start) / steps
    inverse, states = None, [(u, v)]
    for t in system.start + (np.arange(steps) + 0.5) * tau:
        B, K = system.damping(t), system.stiffness_at(t)
        x, known = v.copy(), M @ v - tau / 2 * (K @ u)
        x[fixed] = (system.prescribed(t + tau / 2) - u[fixed]) / tau
        for iteration in range(100):
            middle = u + tau / 2 * x
            if inverse is None or iteration % 6 == 5:
                slope = system.load_jacobian(t, middle)
                drag = system.nonlinear_damping_jacobian(t, middle, x, tau / 2, 1)
                matrix = M + tau / 2 * _dense(B - drag + tau / 2 * (K - slope))
                matrix[fixed] = np.eye(len(u))[fixed]
                inverse = np.linalg.inv(matrix)
            force = system.whole_load(t, middle, x) - (B + tau / 2 * K) @ x
            residual = known - M @ x + tau / 2 * force
            residual[fixed] = 0
            x = x + (change := inverse @ residual)
            if np.abs(change).max() <= 1e-6 * np.abs(x).max():
                break
        else:
            raise RuntimeError("the dense integration does not converge")
        u, v = u + tau * x, 2 * x - v
        v[fixed] = system.prescribed(t + tau / 2, 1)
        states.append((u, v))
    return np.array(states)


def error_of(simulation: Simulation, start: Any, steps: int) -> float:
    """The worse of two, each over its peak: of u or w in L², and of the energy."""
    system, problem, end = simulation.system, engine_of(simulation).problem, simulation.state
    states, mass = integrate(system, start.u, start.v, end.t, steps), system.mass.diagonal()
    weights = np.array([mass * system.layout.belonging_to([x.name]) for x in problem.named_fields])
    weights = weights.T / weights.sum(axis=1)
    gap = np.sqrt(
        ((end.u - states[-1, 0]) ** 2 @ weights).max()
        / ((states[:, 0] ** 2 @ weights).max() + 1e-300)
    )
    energies = [
        system.physical(v) @ (system.mass @ v) / 2 + u @ (system.physical_stiffness_at(t) @ u) / 2
        for t, (u, v) in zip(np.linspace(start.t, end.t, 51), states[:: steps // 50], strict=True)
    ]
    return float(max(gap, abs(end.energy - energies[-1]) / (max(energies) + 1e-300)))


def case_for(seed: int, folder: Path) -> Case:
    draw = Draw(seed)
    draw.write_mesh(folder)
    # These meshes are too small to get kernels and our own factor unasked.
    settings = {"solver.operators": "kernels"} if seed % 4 == 3 else None
    case = Case.from_dict(draw.tables, settings, folder=folder)
    if not draw.share:
        return case
    with collecting_warnings(is_shown=False), Simulation(case) as probe:
        step = min(draw.share * probe.step_size, 0.99 * probe.scheme.stability_limit(case.time.end))
    return case.with_settings({"time.step": step})


def trial(seed: int) -> Outcome:
    with tempfile.TemporaryDirectory() as folder:
        try:
            return _judged(case_for(seed, Path(folder)))
        except RimwaveError as error:
            return Outcome("refused" if isinstance(error, InputError) else "stopped", 0, str(error))
        except Exception:  # whatever it is, it is the finding
            return Outcome("TRACEBACK", 0, traceback.format_exc())


def _judged(case: Case) -> Outcome:
    with collecting_warnings(is_shown=False) as warnings, Simulation(case) as simulation:
        start, system, gains = simulation.state, simulation.system, [0.0]
        most = MOST_STEPS // (5 if case.time.tolerance else 1)
        while not simulation.finished and simulation.steps < most:
            simulation.step()
            if simulation.steps % 5 == 0 or simulation.finished:
                gains.append(simulation.energy - simulation.state.work)
        is_driven = simulation.state.work > 0.1 * start.energy
        if max(gains) > GAIN * start.energy and system.is_passive() and not is_driven:
            return Outcome("GAINS", max(gains) / start.energy - 1, " ".join(warnings))
        error = error_of(simulation, start, 600)
        if error > WRONG / 4:
            error = error_of(simulation, start, 6000)
    excuse = " ".join(filter(EXCUSES.search, warnings))
    return Outcome("right" if error <= WRONG else "warned" if excuse else "WRONG", error, excuse)


if __name__ == "__main__":
    LOG.addHandler(logging.NullHandler())
    count, first = [*map(int, sys.argv[1:]), *(1000, 0)[len(sys.argv) - 1 :]]
    verdicts: Counter[str] = Counter()
    for seed in range(first, first + count):
        outcome = trial(seed)
        verdicts[outcome.verdict] += 1
        verdicts["right, with a warning"] += outcome.verdict == "right" and bool(outcome.message)
        print(
            seed,
            outcome.verdict,
            f"{outcome.error:.2g}",
            " ".join(outcome.message.split())[-300:],
            flush=True,
        )
    print(dict(verdicts))
    sys.exit(any(map(str.isupper, verdicts)) or verdicts["right"] < 0.9 * count)
