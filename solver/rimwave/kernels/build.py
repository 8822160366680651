"""Compiles C for the CPU at hand, and keeps the result.

A library's name is a hash of its source, the compiler and the CPU's features, so nodes of different
kinds can share a cache. It gets that name only once it is whole, so jobs need no lock, and a kill
leaves nothing that another job would load.
"""

import ctypes
import hashlib
import os
import platform
import re
import shlex
import shutil
import subprocess
import tempfile
import time
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

from cffi import FFI

from rimwave.support.cache import cache_folder

FLAGS = ["-std=gnu11", "-O3", "-ffp-contract=fast", "-fno-math-errno", "-fno-trapping-math"]
FLAGS += ["-fopenmp-simd", "-fPIC", "-shared"]
_FOR_THIS_CPU: tuple[list[str], ...] = (["-march=native"], ["-mcpu=native"], [])

ffi = FFI()
doubles = partial(ffi.from_buffer, ffi.typeof("double[]"))  # of a contiguous array


class BuildError(Exception):
    """The caller goes on without the kernel."""


@cache
def cpu_features() -> str:
    lines = ""
    with suppress(OSError), Path("/proc/cpuinfo").open() as file:
        lines = file.read(16_000).partition("\n\n")[0]
    marks = re.findall(r"(?m)^(?:flags|Features|model name|CPU part|CPU implementer)\s*:.*", lines)
    return " ".join([platform.machine(), *(marks or [platform.node()])])


def native_lanes() -> int:
    """The doubles in a vector register."""
    features = cpu_features().split()
    return 8 if "avx512f" in features else 4 if "avx" in features else 2


@cache
def function(source: str, name: str, signature: str) -> Any:
    """A function of some C source. `signature` is its type, as in `void(*)(double *)`."""
    compiler = shlex.split(os.environ.get("CC") or "cc")
    digest = hashlib.sha256(repr([source, compiler, FLAGS, cpu_features()]).encode()).hexdigest()
    path = cache_folder() / "kernels" / f"{digest[:32]}.so"
    try:
        if not _is_whole(path):
            _compile(source, compiler, path)
        return ffi.cast(signature, _address(path, name))
    except OSError as error:
        raise BuildError(str(error)) from None


def _address(path: Path, name: str) -> int:
    return ctypes.cast(getattr(ctypes.CDLL(str(path)), name), ctypes.c_void_p).value or 0


def _is_whole(path: Path) -> bool:
    """Loading a file that a crash or a copy has cut short would end the process."""
    with suppress(OSError):
        content = path.read_bytes()
        return content[-32:] == hashlib.sha256(content[:-32]).digest()
    return False


def _compile(source: str, compiler: list[str], path: Path) -> None:
    path.parent.mkdir(exist_ok=True)
    _remove_old_drafts(path.parent)
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        draft = Path(folder, path.name)
        for target in _FOR_THIS_CPU:
            command = [*compiler, *FLAGS, *target, "-x", "c", "-", "-o", str(draft), "-lm"]
            done = subprocess.run(
                command, input=source, text=True, capture_output=True, check=False
            )
            # Only a flag that the compiler refuses is a reason to keep a slower kernel for good.
            if not (done.returncode > 0 and re.search("march|mcpu|native", done.stderr)):
                break
        if done.returncode:
            said = done.stderr.strip()[-300:]
            raise BuildError(f"{compiler[0]} " + (f"says '{said}'" if said else "was interrupted"))
        content = draft.read_bytes()
        draft.write_bytes(content + hashlib.sha256(content).digest())
        draft.replace(path)


def _remove_old_drafts(folder: Path) -> None:
    """A killed build leaves its own behind. Newer ones may be another job's."""
    for draft in folder.glob("tmp*"):
        with suppress(OSError):
            if draft.stat().st_mtime < time.time() - 3600:
                shutil.rmtree(draft)
