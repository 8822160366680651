"""Runs across two hosts, which are network namespaces, and on a disk that fills up.

Usage, as root and with iproute2: python -m trials.cluster
"""

import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from rimwave.support.machine import mpi_launcher
from trials.kill_and_resume import CASES, difference

HOSTS = ["10.201.0.1", "10.201.0.2"]
REMOTE_SHELL = """#!/bin/sh
while [ "${1#-}" != "$1" ]; do shift; done
host=$1; shift
exec ip netns exec "rimwave-$host" unshare --uts sh -c "hostname $host; $*"
"""


def _shell(command: str) -> str:
    return subprocess.run(command.split(), check=True, stdout=subprocess.PIPE, text=True).stdout


def _run(launcher: list[Any], folder: Path, *flags: str) -> subprocess.CompletedProcess[str]:
    command = [*launcher, sys.executable, "-m", "rimwave", "run", *CASES["open-hall"], "--resume"]
    command += ["--output", folder, *flags]
    return subprocess.run(
        command, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=120
    )


@contextmanager
def _linked_hosts() -> Iterator[None]:
    with ExitStack() as stack:
        for host in HOSTS:
            _shell(f"ip netns add rimwave-{host}")
            stack.callback(_shell, f"ip netns delete rimwave-{host}")
        ends = [f"name wire netns rimwave-{host}" for host in HOSTS]
        _shell(f"ip link add {ends[0]} type veth peer {ends[1]}")
        for host in HOSTS:
            for order in (f"address add {host}/24 dev wire", "link set wire up", "link set lo up"):
                _shell(f"ip -n rimwave-{host} {order}")
        time.sleep(2)  # until both ends have seen the other
        yield


def across_two_hosts(scratch: Path, *flags: str) -> tuple[float, int]:
    """The difference from one host's files, and the bytes that went over the link."""
    (shell := scratch / "remote-shell").write_text(REMOTE_SHELL)
    shell.chmod(0o755)
    on_first = f"ip netns exec rimwave-{HOSTS[0]}"
    launcher = f"{on_first} env MPIR_CVAR_NOLOCAL=1 UCX_TLS=tcp,self".split()
    launcher += [mpi_launcher(), "-launcher", "ssh", "-launcher-exec", shell]
    launcher += ["-localhost", HOSTS[0]]
    with _linked_hosts():
        for end, ranks in ((0.5, "2"), (1, "3")):
            hosts = ["-hosts", ",".join(HOSTS), "-n", ranks]
            done = _run(launcher + hosts, scratch / "two", *flags, f"--set=time.end={end}")
            if done.returncode:
                raise RuntimeError(done.stderr)
        sent = int(_shell(f"{on_first} cat /sys/class/net/wire/statistics/rx_bytes"))
    for end in (0.5, 1):
        _run([], scratch / "one", *flags, f"--set=time.end={end}").check_returncode()
    return difference(scratch / "one", scratch / "two"), sent


def on_a_full_disk(scratch: Path, ranks: int, room: float) -> tuple[str, float]:
    """With room for a share of one more checkpoint: the message, and the error after resuming."""
    launcher, disk = [mpi_launcher(), "-n", str(ranks)], scratch / "disk"
    disk.mkdir()
    _shell(f"mount -t tmpfs -o size=100m tmpfs {disk}")
    try:
        for folder in (scratch / "whole", disk / "run"):
            _run(launcher, folder, "--set=time.end=0.2").check_returncode()
        earlier = (disk / "run/checkpoint.npz").read_bytes()
        (disk / "filler").write_bytes(
            bytes(shutil.disk_usage(disk).free - int(room * len(earlier)))
        )
        failed = _run(launcher, disk / "run")
        if failed.returncode != 1 or (disk / "run/checkpoint.npz").read_bytes() != earlier:
            raise RuntimeError(f"status {failed.returncode}, or a lost checkpoint: {failed.stderr}")
        (disk / "filler").unlink()
        for folder in (scratch / "whole", disk / "run"):
            _run(launcher, folder).check_returncode()
        return failed.stderr.splitlines()[-1], difference(scratch / "whole", disk / "run")
    finally:
        _shell(f"umount {disk}")


if __name__ == "__main__":
    errors = []
    for scheme in ("leapfrog4", "revised-imex"):
        with tempfile.TemporaryDirectory() as folder:
            error, sent = across_two_hosts(Path(folder), f"--set=time.scheme={scheme}")
        print(f"Two hosts, {scheme}: {error:.1e} from one; {sent / 1e6:.0f} MB came over the link")
        errors.append(error)
    for ranks, room in ((1, 0.5), (2, 0.1), (2, 0.9), (3, 0.5)):
        with tempfile.TemporaryDirectory() as folder:
            message, error = on_a_full_disk(Path(folder), ranks, room)
        print(f"Room for {room} checkpoints, {ranks} ranks: {message}\n  resumed: {error:.1e}")
        errors.append(error)
    sys.exit(max(errors) > 1e-6)
