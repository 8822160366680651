"""Counts the messages of a step on two ranks, and predicts from them how a run would scale.

Usage: python -m trials.messages
"""

import json
import math
import sys
import tempfile
from collections import Counter
from typing import Any, NamedTuple

from mpi4py import MPI

import rimwave
from bench.runs import last_line
from bench.sections import EXAMPLE1
from rimwave.support.errors import LOG
from rimwave.support.shipped_files import shipped_cases


class Run(NamedTuple):
    case: str
    settings: dict[str, Any]
    dimension: int
    cost: float  # seconds of one core for an unknown and a step; assumed, near the benchmark's
    size: float  # of the problem whose scaling is predicted


RUNS = {
    "revised-imex": Run("example1", EXAMPLE1 | {"output": None}, 2, 80e-9, 2e7),
    "leapfrog4": Run(
        "shoebox", {"mesh.order": 4, "mesh.size": 0.047, "time.end": 3.5}, 3, 20e-9, 2e8
    ),
}
EXCHANGES = ["Halo.update", "Halo.accumulate", "PetscSolver.sweep"]
COLLECTIVES = ["Allreduce", "Iallreduce", "allreduce", "allgather", "bcast", "barrier", "Gatherv"]
LATENCY, BANDWIDTH = 5e-6, 2e9  # assumed: for a message, and in bytes a second for a rank
PYTHON = 3e-4  # seconds in each step
calls = Counter[str]()


def _note_call(code: Any, offset: int, called: Any, first: Any) -> None:
    calls["reductions"] += getattr(called, "__name__", "") in COLLECTIVES
    calls["exchanges"] += getattr(called, "__qualname__", "") in EXCHANGES


def count(name: str) -> dict[str, float]:
    """Means over steps 100 to 500, with the default output. They make no Krylov iteration."""
    run, seen, monitor = RUNS[name], [], sys.monitoring

    def watch(simulation: rimwave.Simulation) -> None:
        if simulation.steps in (100, 500):
            seen.append(calls.copy())

    monitor.use_tool_id(monitor.PROFILER_ID, "messages")
    monitor.register_callback(monitor.PROFILER_ID, monitor.events.CALL, _note_call)
    monitor.set_events(monitor.PROFILER_ID, monitor.events.CALL)
    with tempfile.TemporaryDirectory() as folder:
        case = rimwave.Case.load(shipped_cases()[run.case], run.settings)
        rimwave.run(case, folder, observers=[watch])
    return {kind: number / 400 for kind, number in (seen[1] - seen[0]).items()}


def efficiency(run: Run, counts: dict[str, float], each: float, ranks: int) -> float:
    """The share of a step that is work on the `each` unknowns of a rank."""
    neighbours, surface = (6, 4 * each**0.5) if run.dimension == 2 else (14, 6 * each ** (2 / 3))
    exchange = neighbours * LATENCY + 8 * surface / BANDWIDTH
    talk = counts["exchanges"] * exchange + counts["reductions"] * LATENCY * math.log2(ranks)
    return run.cost * each / (run.cost * each + PYTHON + talk)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        LOG.setLevel("ERROR")
        found = count(sys.argv[1])
        if MPI.COMM_WORLD.rank == 0:
            print(json.dumps(found))
    else:
        for scheme, run in RUNS.items():
            found = last_line(["-m", "trials.messages", scheme])
            print(f"{scheme}: {found}")
            for ranks in (10, 100, 1000):
                strong, weak = (
                    efficiency(run, found, x, ranks) for x in (run.size / ranks, run.size / 100)
                )
                print(f"  {ranks:4} ranks: strong {strong:.1%}, weak {weak:.1%}")
