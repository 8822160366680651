import logging
import os
import pty
import signal
import subprocess
import sys
import time
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest

from rimwave.support.errors import LOG, StoppedError, collecting_warnings
from rimwave.support.interruption import Interruption, stop_if_asked
from rimwave.support.machine import lock
from rimwave.support.network import choose_network, doubt_about_network
from rimwave.support.parallel import gathered
from support import ROOT, on_ranks


def rows_of_all():
    comm = MPI.COMM_WORLD
    return gathered(comm, np.full((comm.rank * 2, 3), comm.rank)).tolist()


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_rows_are_gathered_in_the_order_of_the_ranks(ranks):
    expected = [[rank] * 3 for rank in range(ranks) for _ in range(2 * rank)]
    assert on_ranks(ranks, rows_of_all) == expected


def test_a_lock_lasts_until_its_file_is_closed():
    with Path("x").open("w") as first, Path("x").open() as second:
        assert lock(first, 0) and not lock(second, 0.1)
        first.close()
        assert lock(second, 0)


def test_a_signal_stops_set_up_only_while_someone_listens():
    with Interruption().listening():
        stop_if_asked("waiting")
        os.kill(os.getpid(), signal.SIGUSR1)
        with pytest.raises(StoppedError, match="interrupted while waiting"):
            stop_if_asked("waiting")
    stop_if_asked("waiting")


def test_warnings_are_collected_and_still_shown(caplog):
    with collecting_warnings() as messages:
        LOG.warning("inside")
    LOG.warning("outside")
    assert messages == ["inside"]
    assert [x.levelno for x in caplog.records] == [logging.WARNING] * 2


@pytest.mark.parametrize("is_terminal", [False, True])
def test_the_shell_of_srun_pty_is_no_launcher(is_terminal):
    script = "from rimwave.support.machine import *; print(launcher_variable())"
    slurm = os.environ | {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PTY_PORT": "1"}
    ends = pty.openpty()
    stdin = ends[1] if is_terminal else subprocess.DEVNULL
    done = subprocess.run(
        [sys.executable, "-c", script], env=slurm, stdin=stdin, capture_output=True
    )
    for end in ends:
        os.close(end)
    assert done.stdout.strip() == (b"None" if is_terminal else b"SLURM_STEP_NUM_TASKS")


@pytest.mark.parametrize(("number", "requeued"), [(signal.SIGUSR1, True), (signal.SIGTERM, False)])
def test_the_slurm_job_requeues_unless_it_was_cancelled(number, requeued):
    stand_ins = {
        "rimwave": "trap 'exit 3' USR1; touch started; while :; do sleep 0.02; done",
        "scontrol": "touch requeued",
    }
    for name, text in stand_ins.items():
        Path(name).write_text(f"#!/bin/bash\n{text}\n")
        Path(name).chmod(0o755)
    environment = os.environ | {"PATH": f"{Path.cwd()}:{os.environ['PATH']}"}
    job = subprocess.Popen(["bash", ROOT / "docs/examples/job.slurm"], env=environment)
    while not Path("started").exists():
        time.sleep(0.02)
    job.send_signal(number)
    assert (job.wait(20), Path("requeued").exists()) == (3, requeued)


@pytest.mark.skipif(not Path(sys.prefix, "lib/mpich").exists(), reason="not pip's MPICH")
@pytest.mark.parametrize(
    ("local", "chosen", "warns"),
    [("2", {}, True), ("4", {}, False), ("2", {"MPICH_CH4_NETMOD": "ucx"}, False)],
)
def test_a_script_that_started_mpi_across_nodes_is_warned(local, chosen, warns, monkeypatch):
    for name, value in ({"PMI_SIZE": "4", "MPI_LOCALNRANKS": local} | chosen).items():
        monkeypatch.setenv(name, value)
    choose_network()
    assert ("NETMOD=ofi" in (doubt_about_network() or "")) == warns


def test_the_peak_of_memory_is_not_that_of_the_parent():
    ballast = b"x" * 400_000_000
    script = "from rimwave.support.machine import peak_memory as f; f(); b'x' * 10**8; print(f())"
    peak = int(subprocess.check_output([sys.executable, "-c", script]))
    assert 1e8 < peak < len(ballast)
