"""What this computer offers: an MPI launcher, memory, and locks that die with their process."""

import errno
import fcntl
import math
import os
import resource
import shutil
import sys
import time
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import IO, Any

# What launchers tell the processes that they start.
_LAUNCHER_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")
_LAUNCHER_RANKS = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "SLURM_PROCID")


def launcher_variable() -> str | None:
    """The variable, if any, which says that a launcher started this process among several."""
    names = (x for x in _LAUNCHER_SIZES if os.environ.get(x, "") not in ("", "0", "1"))
    return next((name for name in names if not _is_left_over(name)), None)


def _is_left_over(name: str) -> bool:
    """The shell of `srun --pty` is alone, and `sbatch` hands that shell's variables to its job."""
    if name.startswith("OMPI") or (name == "PMI_SIZE" and "MPI_LOCALNRANKS" in os.environ):
        return False  # set by mpiexec, not by Slurm
    if "SLURM_PTY_PORT" in os.environ and any(map(os.isatty, range(3))):
        return True
    # A true step lists as many tasks for this node as it has there. A batch script lists one.
    listed, counts = os.environ.get("SLURM_GTIDS"), os.environ.get("SLURM_STEP_TASKS_PER_NODE")
    if not (listed and counts):
        return False
    return str(len(listed.split(","))) not in (x.partition("(")[0] for x in counts.split(","))


def launcher_rank() -> str:
    """This process's rank, as far as it can be known without starting MPI."""
    ranks = [os.environ[name] for name in _LAUNCHER_RANKS if name in os.environ]
    return ranks[0] if ranks and launcher_variable() else "0"


def mpi_launcher() -> str | None:
    """The launcher of this environment's own MPI, which need not be the first on PATH."""
    return shutil.which("mpiexec", path=Path(sys.prefix, "bin")) or shutil.which("mpiexec")


def memory_limit() -> int:
    """The bytes that this job may use on this node, heeding containers and schedulers."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for file in _cgroup_limit_files():
        with suppress(OSError, ValueError):  # absent, or "max"
            limits.append(int(file.read_text()))
    # Without its cgroup plugin, Slurm states --mem in megabytes here alone. 0 stands for all.
    for names in (["SLURM_MEM_PER_NODE"], ["SLURM_MEM_PER_CPU", "SLURM_CPUS_ON_NODE"]):
        with suppress(KeyError, ValueError):
            limits.append(2**20 * math.prod(int(os.environ[name]) for name in names))
    return min(filter(None, limits))


def peak_memory() -> int:
    """In bytes. Linux's `ru_maxrss` would count the process that started this one as well."""
    with suppress(OSError, IndexError):
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    unit = 1 if sys.platform == "darwin" else 1024
    return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


@cache
def address_space_left() -> int:
    """What this process can count on under `ulimit -v` or `-d`.

    It is a third of what is left, as libraries reserve more than they use, and crash at the limit.
    """
    left = sys.maxsize
    for kind, column in ((resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5)):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            with suppress(OSError):
                pages = int(Path("/proc/self/statm").read_text().split()[column])
                limit -= pages * resource.getpagesize()
            left = min(left, max(limit, 0) // 3)
    return left


def _cgroup_limit_files() -> list[Path]:
    groups = {Path()}
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            group = Path(line.split(":", 2)[-1].lstrip("/"))
            groups |= {group, *group.parents}
    root = Path("/sys/fs/cgroup")
    return [
        file
        for group in groups
        for file in (root / group / "memory.max", root / "memory" / group / "memory.limit_in_bytes")
    ]


def lock(file: IO[Any], patience: float) -> bool:
    """Lock an open file until it is closed. False if another process holds it too long."""
    deadline = time.monotonic() + patience
    while True:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno not in (errno.EAGAIN, errno.EACCES):
                return True  # some cluster file systems have no locks
            if time.monotonic() >= deadline:
                return False
            time.sleep(0.05)
        else:
            return True
