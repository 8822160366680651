"""Kills a run with SIGKILL at random moments, resumes it on 1 to 3 ranks, and compares the results.

Usage: python -m trials.kill_and_resume [KILLS]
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

CASES = {  # each with the settings that change it
    "acoustic-disc": [
        shipped_cases()["acoustic-disc"],
        "--set=mesh.size=0.2",
        "--set=bulk.damping=0.1/(1 + t)",
        "--set=bulk.source=-u^3",
        "--set=time.step=0.004",
        "--set=output.fields_every=0.11",
        "--set=output.checkpoint_every=0.05",
    ],
    "open-hall": [Path(__file__).with_name("open-hall.toml")],
}


class Trial:
    def __init__(self, folder: Path, seed: int, case: str = "acoustic-disc") -> None:
        self._folder, self._case = folder, case
        self._random = random.Random(seed)
        self.torn_writes = 0

    def _start(self, name: str, end: float, ranks: int) -> subprocess.Popen[bytes]:
        command = [sys.executable, "-m", "rimwave", "run", *CASES[self._case], "--resume"]
        command += [f"--set=time.end={end}", "--output", self._folder / name, "-n", str(ranks)]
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
            drafts = (self._folder / "broken").rglob(".*.draft")
            self.torn_writes += any(x.stat().st_mtime_ns > before for x in drafts)
        for name, ranks in (("broken", 2), ("whole", 1)):
            if self._start(name, end, ranks).wait():
                raise RuntimeError(f"the {name} run failed")
        return difference(self._folder / "broken", self._folder / "whole")


def difference(one: Path, other: Path) -> float:
    first, second = _everything_in(one), _everything_in(other)
    if first.shape != second.shape:
        raise RuntimeError("rows or fields are missing or repeated")
    return float(np.abs(first - second).max())


def _everything_in(folder: Path) -> np.ndarray:
    tables = [read_columns(folder / name) for name in ("history.csv", "probes.csv")]
    snapshots = read_pvd(folder / "fields.pvd")
    fields = [read_vtu(folder / name)[1] for _, name in snapshots]
    columns = [column for table in tables + fields for column in table.values()]
    return np.concatenate([[t for t, _ in snapshots], *columns])


if __name__ == "__main__":
    kills, differences = int(sys.argv[1]) if len(sys.argv) > 1 else 50, []
    for name in CASES:
        with tempfile.TemporaryDirectory() as scratch:
            trial = Trial(Path(scratch), kills, name)
            differences.append(trial.worst_difference(kills))
        print(
            f"{name}: {kills} kills, {trial.torn_writes} of them during a write; the largest "
            f"difference in any history, trace or field is {differences[-1]:.1e}",
            flush=True,
        )
    sys.exit(max(differences) > 1e-6)
