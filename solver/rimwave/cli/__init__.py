"""Arguments, progress and messages. Nothing heavy is imported before a command needs it."""

import os


def main() -> None:
    # Each rank is a process. With a full set of BLAS threads each, they would fight for the cores.
    threads = os.environ.get("OMP_NUM_THREADS") or "1"
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, threads)
    # PETSc would take SIGTERM for a crash, where we take it for a request to checkpoint.
    os.environ["PETSC_OPTIONS"] = f"-no_signal_handler {os.environ.get('PETSC_OPTIONS', '')}"
    from rimwave.cli.commands import app

    app(prog_name="rimwave")
