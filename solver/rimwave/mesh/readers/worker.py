"""Runs Gmsh in a process of its own, which can be stopped, and whose end is not ours."""

import logging
import os
import pickle
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable
from contextlib import suppress
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any

from rimwave.support.errors import LOG, InputError, RimwaveError
from rimwave.support.interruption import stop_if_asked


def in_child[T](job: Callable[[], T]) -> T:
    """The job's result, failure and warnings come back as if it had run here."""
    environment = os.environ | {
        "MPI4PY_RC_INITIALIZE": "0",
        "PYTHONPATH": os.pathsep.join(sys.path),
    }
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "job").write_bytes(pickle.dumps(job))
        lifeline, our_end = os.pipe()
        with Path(folder, "log").open("wb") as log:
            child = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__, folder, str(lifeline)],
                env=environment | {"TMPDIR": folder},
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                pass_fds=[lifeline],
                start_new_session=True,
            )
        try:
            while child.poll() is None:
                stop_if_asked("meshing")
                with suppress(subprocess.TimeoutExpired):
                    child.wait(0.02)
        finally:
            with suppress(OSError):  # with whatever the script has started
                os.killpg(child.pid, signal.SIGKILL)
            child.wait()
            os.close(lifeline)
            os.close(our_end)
        if not Path(folder, "answer").exists():
            raise _sudden_end(child.returncode, Path(folder, "log").read_text(errors="replace"))
        answer, warnings = pickle.loads(Path(folder, "answer").read_bytes())
    for message in warnings:
        LOG.warning(message)
    if isinstance(answer, Exception):
        raise answer
    return answer


def _sudden_end(status: int, log: str) -> InputError:
    last_words = "".join(f" Its last words: {x}." for x in log.strip().splitlines()[-1:])
    if status < 0:
        return InputError(
            f"Gmsh crashed ({signal.strsignal(-status)}).{last_words} Check that the mesh fits "
            "into memory, and that Gmsh itself can mesh the file."
        )
    return InputError(
        f"Gmsh ended with status {status} before it gave a mesh.{last_words} If an included script "
        "holds Exit, remove that."
    )


def _serve(folder: Path, lifeline: int) -> None:
    def end_with_parent() -> None:
        os.read(lifeline, 1)
        os.killpg(0, signal.SIGKILL)

    threading.Thread(target=end_with_parent, daemon=True).start()
    LOG.addHandler(records := BufferingHandler(10_000))
    LOG.setLevel(logging.WARNING)
    answer: Any
    try:
        answer = pickle.loads((folder / "job").read_bytes())()
    except (RimwaveError, MemoryError) as error:
        answer = error
    with (folder / "draft").open("wb") as file:
        pickle.dump((answer, [record.getMessage() for record in records.buffer]), file)
    (folder / "draft").rename(folder / "answer")


if __name__ == "__main__":
    _serve(Path(sys.argv[1]), int(sys.argv[2]))
    os._exit(0)
