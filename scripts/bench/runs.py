"""A figure of the benchmark, and the processes that measure it."""

import json
import subprocess
import sys
import time
from typing import Any, NamedTuple

from rimwave.support.machine import mpi_launcher


class Row(NamedTuple):
    what: str
    value: float
    target: str = ""  # such as "≤ 10"
    remark: str = ""


def last_line(command: list[Any], ranks: int = 2) -> Any:
    launcher = [mpi_launcher(), "-n", ranks] if ranks > 1 else []
    words = list(map(str, [*launcher, sys.executable, *command]))
    printed = subprocess.run(words, check=True, stdout=subprocess.PIPE, stdin=subprocess.DEVNULL)
    return json.loads(printed.stdout.splitlines()[-1])


def measure(function: str, *arguments: Any, ranks: int = 2, module: str = "measure") -> Any:
    return last_line(["-m", f"bench.{module}", function, json.dumps(arguments)], ranks)


def seconds_of(*arguments: Any) -> float:
    started = time.perf_counter()
    command = [sys.executable, "-m", "rimwave", *map(str, arguments)]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL, stdin=subprocess.DEVNULL)
    return time.perf_counter() - started
