import fcntl
import os
from pathlib import Path

os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE", "1")  # there may be fewer cores than ranks

from mpi4py import MPI  # noqa: F401  (before anything imports DOLFINx)

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def ranks_of(item):
    return item.callspec.params.get("ranks", 1) if hasattr(item, "callspec") else 1


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def sharing_the_cores(request, tmp_path_factory):
    """Ranks spin while they wait, so a test on several has the machine to itself."""
    with (tmp_path_factory.getbasetemp().parent / "cores.lock").open("a") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX if ranks_of(request.node) > 1 else fcntl.LOCK_SH)
        yield


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the tests of tests/slow.txt")


def pytest_collection_modifyitems(config, items):
    """Tests on several ranks come last, so that no other test has to wait for them."""
    if not config.getoption("--slow"):
        lines = Path(__file__).with_name("slow.txt").read_text("utf-8").splitlines()
        slow = {line for line in lines if not line.startswith("#")}
        config.hook.pytest_deselected(items=[x for x in items if x.name in slow])
        items[:] = [x for x in items if x.name not in slow]
    items.sort(key=lambda item: ranks_of(item) > 1)
