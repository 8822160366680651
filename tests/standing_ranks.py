"""MPI jobs that stay up from test to test, as starting one takes longer than most tests do."""

import atexit
import gc
import importlib
import os
import pickle
import shutil
import subprocess
import sys
import tempfile
import time
from itertools import count
from pathlib import Path

from rimwave.support.machine import mpi_launcher

_TESTS = Path(__file__).parent
_PATIENCE, _NAP = 400, 0.02  # seconds
_jobs = {}


class _Job:
    def __init__(self, ranks, environment):
        self.environment, self._numbers = environment, count()
        self._folder = Path(tempfile.mkdtemp())
        command = [mpi_launcher(), "-n", str(ranks), sys.executable, "-m", "mpi4py", __file__]
        self._process = subprocess.Popen(
            [*command, self._folder, str(os.getpid())],
            stdin=subprocess.DEVNULL,
            cwd=self._folder,
            env=environment | {"PYTHONPATH": f"{_TESTS}:{_TESTS.parent}/scripts"},
        )

    def call(self, function, arguments):
        module, path = (
            sys.modules[function.__module__],
            self._folder / str(next(self._numbers)),
        )
        home = str(Path(module.__file__).parent)
        _put(path, (Path.cwd(), home, module.__name__, function.__name__, arguments))
        deadline = time.monotonic() + _PATIENCE
        while not (answer := path.with_suffix(".answer")).exists():
            if (status := self._process.poll()) is not None:
                raise subprocess.CalledProcessError(status, function.__name__)
            if time.monotonic() > deadline:
                raise subprocess.TimeoutExpired(function.__name__, _PATIENCE)
            time.sleep(_NAP)
        return pickle.loads(answer.read_bytes())

    def stop(self):
        (self._folder / "stop").touch()
        try:
            self._process.wait(5)
        except subprocess.TimeoutExpired:
            self._process.terminate()
            self._process.wait()
        shutil.rmtree(self._folder)


def call(ranks, function, arguments):
    """A job that has failed, or has another environment, is replaced."""
    environment = {x: y for x, y in os.environ.items() if x != "PYTEST_CURRENT_TEST"}
    if ranks in _jobs and _jobs[ranks].environment != environment:
        _jobs.pop(ranks).stop()
    if ranks not in _jobs:
        _jobs[ranks] = _Job(ranks, environment)
    try:
        return _jobs[ranks].call(function, arguments)
    except BaseException:
        _jobs.pop(ranks).stop()
        raise


@atexit.register
def _stop_all():
    while _jobs:
        _jobs.popitem()[1].stop()


def _put(path, value):
    path.with_suffix(".draft").write_bytes(pickle.dumps(value))
    path.with_suffix(".draft").rename(path)


def _serve(folder, parent):
    """Ranks would spin in an MPI call, so between calls each sleeps and looks for a file."""
    from mpi4py import MPI

    for path in (folder / str(number) for number in count()):
        while not path.exists():
            if (folder / "stop").exists():
                return
            os.kill(parent, 0)  # raises once the tests are gone
            time.sleep(_NAP)
        place, home, module, name, arguments = pickle.loads(path.read_bytes())
        os.chdir(place)
        sys.path += [home] * (home not in sys.path)
        result = getattr(importlib.import_module(module), name)(*arguments)
        gc.collect()
        MPI.COMM_WORLD.barrier()
        if MPI.COMM_WORLD.rank == 0:
            _put(path.with_suffix(".answer"), result)


if __name__ == "__main__":
    _serve(Path(sys.argv[1]), int(sys.argv[2]))
