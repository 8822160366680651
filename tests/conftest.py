import fcntl
import os

os.environ.setdefault("OMP_NUM_THREADS", "1")

from mpi4py import MPI  # noqa: F401  (before anything imports DOLFINx)

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def sharing_the_cores(request, tmp_path_factory):
    """Ranks spin while they wait, so a test on several has the machine to itself."""
    ranks = getattr(request.node, "callspec", None) and request.node.callspec.params.get("ranks")
    with (tmp_path_factory.getbasetemp().parent / "cores.lock").open("a") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX if (ranks or 1) > 1 else fcntl.LOCK_SH)
        yield
