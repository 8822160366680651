"""Runs a large case with fields and checkpoints, stops it, and resumes it on other ranks.

Usage: python -m trials.large MILLIONS RANKS [RANKS_TO_RESUME]
"""

import json
import sys
import tempfile
import time
from typing import Any
from unittest import mock

from mpi4py import MPI

import rimwave
from bench.runs import last_line
from rimwave.output.checkpoint import Checkpoints
from rimwave.output.fields import Fields
from rimwave.support.errors import LOG
from rimwave.support.machine import peak_memory
from rimwave.support.shipped_files import shipped_cases

STEPS = 12


def one_leg(folder: str, millions: float, leg: int) -> dict[str, Any]:
    """Order-4 hexahedra. The times are each call's median."""
    size = 4 * (0.48 / (1e6 * millions)) ** (1 / 3)
    end = leg * STEPS * 0.1 * size
    settings = {"mesh.order": 4, "mesh.size": size, "time.step": 0.1 * size, "time.end": end}
    case = rimwave.Case.load(shipped_cases()["shoebox"], settings | {"output.fields_at": [end]})
    calls: dict[str, list[float]] = {}

    def timed(owner: type, name: str, label: str) -> Any:
        original = getattr(owner, name)

        def call(*arguments: Any, **options: Any) -> Any:
            started = time.perf_counter()
            result = original(*arguments, **options)
            calls.setdefault(label, []).append(time.perf_counter() - started)
            return result

        return mock.patch.object(owner, name, call)

    before = peak_memory()
    with (
        timed(rimwave.Simulation, "__init__", "setup"),
        timed(rimwave.Simulation, "step", "step"),
        timed(Checkpoints, "write", "checkpoint"),
        timed(Checkpoints, "vectors", "reading"),
        timed(Fields, "write", "fields"),
    ):
        summary = rimwave.run(case, folder, resume=True).summary
    peaks, growths = zip(
        *MPI.COMM_WORLD.allgather((peak_memory(), peak_memory() - before)), strict=True
    )
    found = {name: summary[name] for name in ("dofs", "ranks", "steps", "energy")}
    found |= {"bytes": round(sum(peaks) / found["dofs"]), "uneven": max(growths) / min(growths)}
    return found | {label: round(sorted(x)[len(x) // 2], 3) for label, x in calls.items()}


if __name__ == "__main__":
    if sys.argv[1] == "leg":
        LOG.setLevel("ERROR")
        result = one_leg(sys.argv[2], float(sys.argv[3]), int(sys.argv[4]))
        if MPI.COMM_WORLD.rank == 0:
            print(json.dumps(result))
    else:
        with tempfile.TemporaryDirectory() as scratch:
            for leg, ranks in enumerate(map(int, sys.argv[2:]), 1):
                print(last_line(["-m", "trials.large", "leg", scratch, sys.argv[1], leg], ranks))
