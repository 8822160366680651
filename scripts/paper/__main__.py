"""Redraws every numerical figure and table of the paper. Run it again to resume."""

import argparse
from pathlib import Path

from rimwave.cli.job import parallel_job, say


def main() -> None:
    parser = argparse.ArgumentParser("scripts/reproduce-paper", description=__doc__)
    parser.add_argument("--size", choices=["quick", "paper"], default="quick")
    parser.add_argument("--output", type=Path, help="default: results/paper-SIZE")
    parser.add_argument("--resume", action="store_true", help="what it does anyway")
    parser.add_argument("-n", "--ranks", type=int, default=1)
    arguments = parser.parse_args()
    folder = arguments.output or Path("results", f"paper-{arguments.size}")
    with parallel_job(arguments.ranks, module="paper"):
        from paper.reproduction import reproduce  # starts MPI, so only after the launch

        reproduce(arguments.size, folder)
        say(f"figures and tables in {folder}")


main()
