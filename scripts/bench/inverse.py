"""Measurements of `gradient` and `harmonic`. They run as those of measure.py do."""

import json
import logging
import math
import sys
import tempfile
import time
from contextlib import closing
from typing import Any

from mpi4py import MPI

import numpy as np

import rimwave
from rimwave.commands.harmonic import point_loads
from rimwave.mesh.build import build_domain
from rimwave.output.probes import Probes
from rimwave.solvers.factor import factorised
from rimwave.support.errors import LOG
from rimwave.support.machine import peak_memory
from rimwave.system.problem import Problem

WORLD = MPI.COMM_WORLD


def damped_disc(count: int, settings: dict[str, Any]) -> rimwave.Case:
    """A nonlinear pulse. With 50 parameters, half shape the wall's damping and half the speed."""
    waves = [f"a{k}*cos({k}*theta)" for k in range(1, (count + 1) // 2)]
    bumps = [
        f"c{k}*exp(-9*((x - {k % 5 / 3 - 0.7:.2f})^2 + (y - {k // 5 / 3 - 0.7:.2f})^2))"
        for k in range(count // 2)
    ]
    tables = {
        "parameters": {x.partition("*")[0]: 0.02 for x in waves + bumps} | {"a0": 1.0},
        "mesh": {"shape": "disc", "size": 0.027, "refine": 1},
        "bulk": {"stiffness": " + ".join(["1", *bumps]), "damping": "1/(1 + t)", "source": "-u^3"},
        "boundary": {"type": "kinetic", "damping": " + ".join(["a0", *waves])},
        "initial": {"u": "exp(-((x - 0.3)^2 + y^2)/0.04)"},
        "time": {"end": 2, "step": 0.0025},
        "objective": {"energy": 1},
    }
    return rimwave.Case.from_dict(tables, settings)


def _peak() -> int:
    return WORLD.allreduce(peak_memory())


def gradient_and_run(count: int, settings: dict[str, Any]) -> dict[str, Any]:
    """Whole calls, with their set-up. The peak of memory can only rise, so the run comes first."""
    case = damped_disc(count, settings)
    rimwave.gradient(case.with_settings({"mesh.size": 0.3, "time.end": 0.05}))  # warms the caches
    with tempfile.TemporaryDirectory() as folder:
        run = rimwave.run(case, WORLD.bcast(folder)).summary
    of_run, found = _peak(), rimwave.gradient(case).summary
    return {
        "time": found["seconds"]["total"] / run["seconds"]["total"],
        "memory": _peak() / of_run,
        "run": run["seconds"],
        **{x: found[x] for x in ("dofs", "steps", "replayed_steps")},
    }


def band(count: int, direct: int) -> dict[str, Any]:
    """A room with absorbing walls and some 40 modes. So many frequencies are solved directly."""
    case = rimwave.Case.from_dict(
        {
            "mesh": {"shape": "box", "lengths": [5, 4, 3], "size": 0.8, "order": 3},
            "bulk": {"stiffness": 343**2},
            "boundary": {
                "type": "impedance",
                "branches": {"mass": 0.05, "damping": 40, "spring": 2e4},
            },
            "point_source": {"at": [1.1, 0.9, 1.2], "signal": 0},
            "probes": {"a": [3.9, 3.1, 1.6], "b": [2.2, 0.7, 2.4]},
            "time": {"end": 1, "step": 1},
        }
    )
    frequencies = np.linspace(10, 150, count)
    rimwave.harmonic(case, frequencies[:1])  # warms the caches
    ours = rimwave.harmonic(case, frequencies)
    problem = Problem(case, build_domain(case, WORLD))
    system, load, probes = problem.system, point_loads(problem), Probes(problem, case.probes)
    chosen, exact, started = np.linspace(0, count - 1, direct).astype(int), [], time.perf_counter()
    for omega in math.tau * frequencies[chosen]:
        with closing(
            factorised(system.pencil(-(omega**2), 1j * omega, 1, 0), system.fixed)
        ) as factor:
            exact.append(WORLD.allreduce(probes.shares(factor.solve(load + 0j)[None])[0]))
    each, found = (time.perf_counter() - started) / direct, np.transpose([*ours.transfer.values()])
    halves = np.meshgrid(*(343 / 2 / x * np.arange(9) for x in case.mesh.lengths))
    return {
        "speedup": count * each / ours.summary["seconds"]["total"],
        "error": np.abs(found[chosen] - exact).max() / np.abs(found).max(),
        "modes": int((np.linalg.norm(halves, axis=0) < frequencies[-1]).sum()) - 1,
        "seconds": ours.summary["seconds"]["total"],
        **{x: ours.summary[x] for x in ("dofs", "full_solves", "vectors")},
    }


if __name__ == "__main__":
    LOG.setLevel(logging.ERROR)
    result = globals()[sys.argv[1]](*json.loads(sys.argv[2]))
    if WORLD.rank == 0:
        print(json.dumps(result))
