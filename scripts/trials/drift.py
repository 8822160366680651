"""Watches the energy of undamped, explicit runs on a mesh with a few very small cells.

Usage: python scripts/trials/drift.py [STEPS]
"""

import logging
import sys
import tempfile
from pathlib import Path

import numpy as np

from rimwave import Case, Simulation
from rimwave.support.errors import LOG

SCRIPT = """SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 1, 1}; Point(5) = {0.4, 0.5, 0}; Point{5} In Surface{1};
Field[1] = MathEval; Field[1].F = "Min(0.1, 0.006 + 0.9*Sqrt((x - 0.4)^2 + (y - 0.5)^2))";
Background Field = 1; Mesh.MeshSizeExtendFromBoundary = 0;
"""


def trial(scheme: str, share: float, steps: int) -> float:
    """The change of the mean energy from the first fifth to the last, at a share of the step."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "graded.geo").write_text(SCRIPT)
        tables = {
            "mesh": {"file": "graded.geo", "order": 3, "lumped": True},
            "boundary": {"type": "acoustic", "spring": 1, "stiffness": 0.1},
            "initial": {"u": "exp(-20*((x - 0.5)^2 + (y - 0.4)^2)) + 0.01*sin(300*x*y)"},
            "time": {"end": 1, "scheme": scheme},
        }
        with Simulation(Case.from_dict(tables, folder=folder)) as automatic:
            step = share * automatic.step_size
    energies = []
    case = automatic.case.with_settings({"time.step": step, "time.end": steps * step})
    with Simulation(case, like=automatic) as simulation:
        simulation.run([lambda s: s.steps % 7 or energies.append(s.energy)])
    first, *_, last = map(np.mean, np.array_split(energies, 5))
    return float(abs(last / first - 1))


if __name__ == "__main__":
    LOG.addHandler(logging.NullHandler())
    count, drifts = int(sys.argv[1]) if len(sys.argv) > 1 else 100_000, []
    for name in ("leapfrog4", "leapfrog"):
        for part in (1.05, 1.0, 0.83, 0.55):
            drifts.append(trial(name, part, count))
            print(f"{name} at {part:g} times its own step: {drifts[-1]:.1e}", flush=True)
    sys.exit(not max(drifts) < 0.01)
