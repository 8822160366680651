"""Compiles forms, surviving stale locks, read-only homes and other jobs that do the same."""

import os
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx

from rimwave.support.cache import cache_folder
from rimwave.support.errors import InputError, RimwaveError
from rimwave.support.interruption import stop_if_asked
from rimwave.support.machine import lock
from rimwave.support.parallel import Comm, together

_LOCK_PATIENCE = 600.0


def compile_form(form: Any, comm: Comm) -> Any:
    # Rank 0 goes first. The others then find its work, or compile again on a node of their own.
    for turn in (comm.rank == 0, comm.rank != 0):
        with together(comm):
            if turn:
                _compile_alone(form, folder := cache_folder())
    # This only loads it. It may make the mesh's facets, which all ranks must do together.
    return dolfinx.fem.form(form, jit_comm=MPI.COMM_SELF, jit_options={"cache_dir": folder})


def _compile_alone(form: Any, folder: Path) -> None:
    try:
        with (folder / "lock").open("a") as file:
            if not lock(file, _LOCK_PATIENCE):
                raise InputError(f"another job has held {file.name} for too long. End that job.")
            # FFCx takes a source file without its marker for a compilation that is under way.
            # With our lock held there is none, so such a file was left by a killed job.
            names = {entry.name for entry in os.scandir(folder)}
            for name in names:
                module = name.partition(".")[0]
                if module.startswith("libffcx") and f"{module}.c.cached" not in names:
                    (folder / name).unlink(missing_ok=True)
            options = {"scalar_type": dolfinx.default_scalar_type}
            dolfinx.jit.ffcx_jit(MPI.COMM_SELF, form, options, {"cache_dir": folder})
    except RimwaveError:
        raise
    except Exception as error:  # CFFI, setuptools and the system each have their own kinds
        stop_if_asked("compiling a form")  # a terminal's Ctrl-C reaches the compiler too
        raise RimwaveError(
            f"cannot compile a form in {folder}: {error}\nThis needs free space, a C compiler and "
            "Python's headers. On Debian or Ubuntu, run\n"
            "  sudo apt-get install gcc libc6-dev python3-dev"
        ) from None
