"""Jobs that step one case in turns, each with its own release of rimwave and number of ranks.

A job runs this file, and uses only the public interface. It takes a turn for each line of input.
"""

import json
import os
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[2]
TURNS = 80  # the machine changes its speed within seconds


def checked_out(commit: str, folder: str) -> str | None:
    """The path from which a commit can be imported, if git has it."""
    archive = subprocess.run(["git", "-C", ROOT, "archive", commit], capture_output=True)
    if archive.returncode:
        return None
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    return f"{folder}/solver"


def in_turns(name: str, settings: dict[str, Any], jobs: list[tuple[str, int]]) -> list[Any]:
    """A job is a path to import from, or "", and its number of ranks."""
    from rimwave.support.machine import mpi_launcher

    with ExitStack() as stack:
        running = []
        for path, ranks in jobs:
            words = [mpi_launcher(), "-n", str(ranks), sys.executable, "-m", "mpi4py"]
            words += [__file__, str(ROOT / f"configs/{name}.toml"), json.dumps(settings)]
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
            job = subprocess.Popen(words, env=os.environ | {"PYTHONPATH": path}, **pipes)
            running.append(stack.enter_context(job))
            job.stdout.readline()  # one set-up at a time
        return [[_turn(job) for job in running] for _ in range(TURNS)][-1]


def _turn(job: Any) -> Any:
    print(file=job.stdin, flush=True)
    return json.loads(job.stdout.readline())


def _serve(path: str, settings: dict[str, Any]) -> None:
    from mpi4py import MPI

    from rimwave import Case, Simulation

    world = MPI.COMM_WORLD

    def report_and_wait(result: dict[str, Any], is_last: bool = False) -> None:
        if world.rank == 0:
            print(json.dumps(result), flush=True)
            if not is_last:
                sys.stdin.readline()
        turn = world.Ibarrier()
        while not turn.Test():  # a rank that spun would take from the job that works
            time.sleep(0.02)
        world.barrier()

    with Simulation(Case.load(path, {"output": None} | settings)) as simulation:
        steps, seconds = round(simulation.case.time.end / simulation.step_size), 0.0
        result = {"dofs": simulation.dofs}
        for turn in range(1, TURNS + 1):
            report_and_wait(result)
            started = time.perf_counter()
            while simulation.steps < steps * turn // TURNS:
                simulation.step()
            seconds += time.perf_counter() - started
        report_and_wait(result | {"step": seconds / steps, "energy": simulation.energy}, True)


if __name__ == "__main__":
    _serve(sys.argv[1], json.loads(sys.argv[2]))
