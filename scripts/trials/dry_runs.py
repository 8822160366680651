"""Sets what `--dry-run` predicts beside the run, for the shipped cases and at ten times their size.

Usage: python -m trials.dry_runs [SECONDS] [CASE ...]. A run that would take longer ends sooner.
"""

import json
import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from rimwave import Case
from rimwave.support.shipped_files import shipped_cases

DIMENSIONS = {"interval": 1, "box": 3, "ball": 3}  # the other shapes have 2


def command(name: str, settings: dict[str, Any], *flags: str) -> tuple[str, float, int]:
    """What it prints, its seconds and its peak memory."""
    words = [sys.executable, "-m", "rimwave", "run", str(shipped_cases()[name]), *flags]
    words += [f"--set={key}={value}" for key, value in settings.items()]
    started = time.monotonic()
    with subprocess.Popen(
        words, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    ) as job:
        printed = job.stdout.read()
        usage = os.wait4(job.pid, 0)[2]
    return printed, time.monotonic() - started, 1024 * usage.ru_maxrss


def predicted(name: str, settings: dict[str, Any]) -> list[float]:
    printed = command(name, settings, "--dry-run")[0]
    memory, seconds = re.findall(r"(?m)^  (?:memory|time) +([\d.]+)", printed)
    return [float(seconds), 1e9 * float(memory)]


def compare(name: str, settings: dict[str, Any], longest: float) -> None:
    seconds, memory = predicted(name, settings)
    if is_cut := seconds > 1.5 * longest:
        span = Case.load(shipped_cases()[name]).time
        settings = settings | {"time.end": span.first + span.duration * longest / seconds}
        seconds, memory = predicted(name, settings)
    with tempfile.TemporaryDirectory() as folder:
        _, true_seconds, true_memory = command(name, settings, "--output", folder)
        summary = json.loads(Path(folder, "summary.json").read_text())
    print(
        f"{name:20} {summary['dofs']:>10,} unknowns {true_seconds:5.0f} s{' cut' * is_cut:4}  "
        f"over the truth: time {seconds / true_seconds:.2f}, memory {memory / true_memory:.2f}",
        flush=True,
    )


def enlarged(name: str) -> dict[str, Any]:
    """Settings for about ten times the unknowns."""
    case = Case.load(shipped_cases()[name])
    if not case.mesh.size:
        return {"mesh.refine": case.mesh.refine + 1}
    scale = 10 ** (-1 / DIMENSIONS.get(case.mesh.shape, 2))
    step = {"time.step": case.time.step * scale} if case.time.step else {}
    return {"mesh.size": case.mesh.size * scale} | step


if __name__ == "__main__":
    for name in sys.argv[2:] or shipped_cases():
        for settings in ({}, enlarged(name)):
            compare(name, settings, float(sys.argv[1]) if sys.argv[1:] else 60)
