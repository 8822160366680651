"""Kills a run with SIGKILL at random moments, resumes it on 1 to 3 ranks, and compares the results.

Usage: python scripts/kill_and_resume.py [KILLS]
"""

import random
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from rimwave.output.tables import read_columns
from rimwave.output.vtu import read_pvd, read_vtu
from rimwave.support.shipped_files import shipped_cases


class Trial:
    def __init__(self, folder: Path, seed: int) -> None:
        self._folder = folder
        self._random = random.Random(seed)

    def _start(self, name: str, end: float, ranks: int) -> subprocess.Popen[bytes]:
        settings = {
            "mesh.size": 0.2,
            "bulk.damping": "0.1/(1 + t)",
            "bulk.source": "-u^3",
            "time.step": 0.004,
            "time.end": end,
            "output.fields_every": 0.11,
            "output.checkpoint_every": 0.05,
        }
        command = [sys.executable, "-m", "rimwave", "run", str(shipped_cases()["acoustic-disc"])]
        command += [f"--set={key}={value}" for key, value in settings.items()]
        command += ["--resume", "--output", str(self._folder / name), "-n", str(ranks)]
        return subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL)

    def _last_write(self) -> int:
        traces = self._folder / "broken/probes.csv"
        return traces.stat().st_mtime_ns if traces.exists() else 0

    def worst_difference(self, kills: int) -> float:
        """Between an unbroken run and a broken one, over all rows of history and all fields."""
        end = 2.0 * kills
        for _ in range(kills):
            before = self._last_write()
            job = self._start("broken", end, self._random.randint(1, 3))
            while (
                job.poll() is None and self._last_write() == before
            ):  # until it has begun to write
                time.sleep(0.005)
            time.sleep(self._random.uniform(0, 0.6))
            job.kill()
            if job.wait() != -9:
                raise RuntimeError(f"the run ended by itself, with status {job.returncode}")
            time.sleep(0.3)  # for the launcher's helper to end the ranks
        for name, ranks in (("broken", 2), ("whole", 1)):
            if self._start(name, end, ranks).wait():
                raise RuntimeError(f"the {name} run failed")
        broken, whole = (_everything_in(self._folder / name) for name in ("broken", "whole"))
        if broken.shape != whole.shape:
            raise RuntimeError("rows or fields are missing or repeated")
        return float(np.abs(broken - whole).max())


def _everything_in(folder: Path) -> np.ndarray:
    tables = [read_columns(folder / name) for name in ("history.csv", "probes.csv")]
    snapshots = read_pvd(folder / "fields.pvd")
    fields = [read_vtu(folder / name)[1] for _, name in snapshots]
    columns = [column for table in tables + fields for column in table.values()]
    return np.concatenate([[t for t, _ in snapshots], *columns])


if __name__ == "__main__":
    kills = int(sys.argv[1]) if len(sys.argv) > 1 else 20
    with tempfile.TemporaryDirectory() as scratch:
        worst = Trial(Path(scratch), seed=kills).worst_difference(kills)
    print(f"{kills} kills; the largest difference in any history, trace or field is {worst:.1e}")
    sys.exit(worst > 1e-6)
