"""Redraws every numerical figure and table of the paper. Run it again to resume."""

import argparse
import os
import shutil
import sys
from pathlib import Path

from rimwave.machine import mpi_launcher


def reproduce(size: str, folder: Path) -> None:
    import rimwave
    from paper import figures
    from paper.runs import SIZES, WORLD, Laboratory
    from rimwave.output.pictures.style import paper_style
    from rimwave.shipped_files import shipped_cases

    laboratory = Laboratory(SIZES[size], folder / "runs.csv")
    with paper_style():
        comparison = figures.against_authors(laboratory)
        pictures = {
            "undamped": figures.undamped(laboratory),
            "vanilla-against-revised": figures.vanilla_against_revised(laboratory),
        }
        limit = laboratory.stability_limit()
        curves = figures.four_schemes(laboratory, limit)
        pictures["four-schemes"] = figures.errors_of(curves, limit)
        pictures["run-times"] = figures.run_times_of(curves)
        case = rimwave.Case.load(shipped_cases()["example2"], SIZES[size].settings("coarse"))
        example2 = rimwave.run(case, folder / "example2", resume=True)
        if example2.summary["status"] != "completed":
            sys.exit(3)
        if WORLD.rank == 0:
            for name, figure in pictures.items():
                figure.savefig(folder / f"{name}.png", dpi=150)
            figures.write_run_times(folder / "run-times.md", curves, WORLD.size)
            figures.write_comparison(folder / "against-the-authors.md", comparison)
            rimwave.plot(example2.folder, animation=False)
            shutil.copy(example2.folder / "snapshots.png", folder / "example2.png")
            print(f"figures and tables in {folder}")


def main() -> None:
    parser = argparse.ArgumentParser("scripts/reproduce-paper", description=__doc__)
    parser.add_argument("--size", choices=["quick", "paper"], default="quick")
    parser.add_argument("--output", type=Path, help="default: results/paper-SIZE")
    parser.add_argument("-n", "--ranks", type=int, default=1)
    arguments = parser.parse_args()
    if arguments.ranks > 1:
        launcher = str(mpi_launcher())
        command = [sys.executable, "-P", "-m", "paper", *sys.argv[1:], "--ranks", "1"]
        os.execv(launcher, [launcher, "-n", str(arguments.ranks), *command])
    folder = arguments.output or Path("results", f"paper-{arguments.size}")
    folder.mkdir(parents=True, exist_ok=True)
    reproduce(arguments.size, folder)


main()
