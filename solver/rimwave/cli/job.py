"""The life of a command: starting ranks, and ending all of them with one message."""

import logging
import os
import sys
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from rimwave.support.errors import LOG, InputError, RimwaveError
from rimwave.support.machine import launcher_rank, launcher_variable, mpi_launcher

_WATCHED = "RIMWAVE_TERMINAL"
_LIBRARIES = ("dolfinx", "petsc4py", "mpi4py", "ufl", "basix", "ffcx")


def is_first_process() -> bool:
    if "mpi4py.MPI" in sys.modules and (world := sys.modules["mpi4py.MPI"].COMM_WORLD).size > 1:
        return bool(world.rank == 0)
    return launcher_rank() == "0"


def say(text: str) -> None:
    try:
        if is_first_process():
            print(text, flush=True)
    except OSError:  # a closed pipe or a full log is no reason to lose the run
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _launch(ranks: int, module: str) -> None:
    """Become the launcher, so that signals and the exit status pass through nothing of ours."""
    if name := launcher_variable():
        raise InputError(
            f"-n starts a launcher, and {name} says that one is running already. Drop one of the "
            f"two. If an earlier job has left that variable behind, run 'unset {name}'."
        )
    if (launcher := mpi_launcher()) is None:
        raise InputError("-n needs mpiexec, which is not in this environment or on PATH. Add it.")
    # The ranks write to pipes, and cannot see for themselves whether a person is watching.
    environment = os.environ | {_WATCHED: "1" * sys.stderr.isatty()}
    if "SLURM_STEP_ID" in environment:  # the launcher's own step would wait for this one to end
        environment.setdefault("SLURM_OVERLAP", "1")
    command = [launcher, "-n", str(ranks), sys.executable, "-P", "-m", module]
    os.execve(launcher, [*command, *_for_one_rank(sys.argv[1:])], environment)


def _for_one_rank(words: list[str]) -> list[str]:
    """The last -n counts. A variable could not tell the ranks: a launcher may pass none on."""
    end = words.index("--") if "--" in words else len(words)
    return [*words[:end], "-n", "1", *words[end:]]


def on_a_terminal() -> bool:
    return sys.stderr.isatty() or bool(os.environ.get(_WATCHED))


@contextmanager
def reported() -> Iterator[None]:
    """Turn a failure into a message and an exit status."""
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("warning: %(message)s"))
    handler.addFilter(lambda record: is_first_process())
    LOG.handlers = [handler]
    try:
        yield
    except Exception as error:
        status = error.exit_status if isinstance(error, RimwaveError) else 1
        message = _message(error)

        def report() -> None:
            print(f"error: {message}", file=sys.stderr, flush=True)

        if (
            "rimwave.support.parallel" in sys.modules
            and sys.modules["mpi4py.MPI"].COMM_WORLD.size > 1
        ):
            sys.modules["rimwave.support.parallel"].fail_once(report, status)
        elif is_first_process():
            report()
        sys.exit(status)


def _message(error: Exception) -> str:
    if isinstance(error, RimwaveError):
        return str(error)
    if isinstance(error, MemoryError):
        return "out of memory. Use a coarser mesh, solver.method = 'krylov', or more nodes."
    if isinstance(error, ModuleNotFoundError) and error.name in _LIBRARIES:
        return f"{error.name} is not installed. See docs/install.md for your system."
    trace = "".join(traceback.format_exception(error))
    return f"this is a fault in rimwave. Please report it with the case and these lines:\n{trace}"


@contextmanager
def parallel_job(ranks: int | None, module: str = "rimwave") -> Iterator[None]:
    """With several `ranks`, the block runs in so many new processes of `module`."""
    with reported():
        if ranks and ranks > 1:
            _launch(ranks, module)
        warnings.filterwarnings("ignore", "suspicious MPI")  # we say the same, with the remedy
        from rimwave.support.parallel import failure_channel, refuse_foreign_launcher

        failure_channel()
        refuse_foreign_launcher()
        yield
