"""Arguments, progress and messages. Nothing heavy is imported before a command needs it."""

import os


def main() -> None:
    # Each rank is a process. With a full set of BLAS threads each, they would fight for the cores.
    threads = os.environ.get("OMP_NUM_THREADS") or "1"
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, threads)
    from rimwave.cli.commands import app

    app(prog_name="rimwave")
