"""Makes the runs that are still missing, and writes each figure and table once it has its own."""

import shutil
import sys
from pathlib import Path
from typing import Any

import rimwave
from paper import figures, race, tables
from paper.runs import SIZES, Laboratory
from rimwave.output.folder import reporting_failure
from rimwave.pictures.style import paper_style
from rimwave.support.errors import INTERRUPTED
from rimwave.support.parallel import WORLD
from rimwave.support.shipped_files import shipped_cases


def reproduce(size: str, folder: Path) -> None:
    def write(name: str, text: str) -> None:
        if WORLD.rank == 0:
            (folder / f"{name}.md").write_text(text, "utf-8")

    def save(name: str, figure: Any) -> None:
        if WORLD.rank == 0:
            figure.savefig(folder / f"{name}.png", dpi=150)

    with reporting_failure(folder), paper_style():
        folder.mkdir(parents=True, exist_ok=True)
        # Named by size, so that one size never takes the runs of another for its own.
        laboratory = Laboratory(SIZES[size], folder / f"runs-{size}.csv")
        limit = laboratory.stability_limit()
        curves = race.four_schemes(laboratory, limit)
        write("run-times", tables.run_times(curves))
        save("four-schemes", figures.errors_of(curves, limit))
        save("run-times", figures.run_times_of(curves))
        write("against-the-authors", tables.against_the_authors(laboratory))
        _example2(size, folder)
        save("undamped", figures.undamped(laboratory))
        save("vanilla-against-revised", figures.vanilla_against_revised(laboratory))


def _example2(size: str, folder: Path) -> None:
    case = rimwave.Case.load(shipped_cases()["example2"], SIZES[size].settings("coarse"))
    result = rimwave.run(case, folder / f"example2-{size}", resume=True)
    if result.summary["status"] != "completed":
        sys.exit(INTERRUPTED)
    if WORLD.rank == 0:
        rimwave.plot(result.folder, animation=False)
        shutil.copy(result.folder / "snapshots.png", folder / "example2.png")
