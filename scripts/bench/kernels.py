"""One product by the kernel for curved hexahedra: at each vector width, and beside libraries."""

import signal
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

from bench.runs import Row
from bench.shoebox import PEERS_PYTHON, is_installed
from rimwave import Case, Simulation
from rimwave.fem import matrix_free
from rimwave.kernels.build import native_lanes
from rimwave.kernels.cells import CellLoop

PEER = Path(__file__).parents[1] / "peers/other_kernels.py"
BALL = {"shape": "ball", "cell": "hexahedron", "size": 0.13, "order": 4, "lumped": True}


def _curved_cells() -> tuple[Any, ...]:
    """The arguments of their loop."""
    case = Case.from_dict({"mesh": BALL, "time": {"end": 1, "scheme": "leapfrog4"}})
    with mock.patch.object(matrix_free, "CellLoop", wraps=CellLoop) as made:
        Simulation(case).close()
    return next(x.args[:5] for x in made.call_args_list if x.args[2] == "per point")


def _seconds(loop: CellLoop, x: Any, y: Any) -> float:
    times = []
    for _ in range(30):
        started = time.perf_counter()
        loop.set_product(1.0, x, y, len(x))
        times.append(time.perf_counter() - started)
    return statistics.median(times)


def kernels() -> Iterator[Row]:
    basis, *_, nodes, metrics = cells = _curved_cells()
    x, y = np.random.default_rng(0).normal(size=(2, nodes.max() + 1))
    loops = {lanes: CellLoop(*cells, lanes) for lanes in (2, 4, 8) if lanes <= native_lanes()}
    ours = loops.pop(native_lanes())
    what = f"A product on curved order-4 hexahedra, {native_lanes()} lanes: ns for each unknown"
    yield Row(what, 1e9 * _seconds(ours, x, y) / len(x), "", f"{len(x):,} unknowns")
    for lanes, loop in loops.items():
        yield Row(f"… with {lanes} lanes, over that", _seconds(loop, x, y) / _seconds(ours, x, y))
    with tempfile.TemporaryDirectory() as folder:
        arrays = {"nodes": nodes.astype(np.int32), "metrics": metrics * basis.weights[:, None]}
        np.savez(file := f"{folder}/cells.npz", **arrays, slopes=basis.line_slopes, x=x, product=y)
        for name in filter(lambda x: is_installed(x.lower()), ("libCEED", "Numba")):
            done = subprocess.run([PEERS_PYTHON, PEER, name.lower(), file], stdout=subprocess.PIPE)
            if done.returncode == -signal.SIGILL:
                print(f"{name} was built for another CPU, and is left out.", file=sys.stderr)
                continue
            done.check_returncode()
            yield Row(f"… by {name}, over that", float(done.stdout) / _seconds(ours, x, y))


SECTIONS = [kernels]
