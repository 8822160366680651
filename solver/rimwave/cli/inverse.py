"""The commands that differentiate and minimise an objective."""

import sys
from typing import Annotated

from typer import Option

from rimwave.cli.job import parallel_job, reported, say
from rimwave.cli.options import (
    CaseFile,
    OutputFolder,
    Overwrite,
    Ranks,
    Settings,
    WallTime,
    load_case,
    seconds,
)
from rimwave.support.errors import INTERRUPTED, ComputationError
from rimwave.support.interruption import Interruption


def gradient(
    case_file: CaseFile,
    settings: Settings = None,
    output: OutputFolder = None,
    overwrite: Overwrite = False,
    ranks: Ranks = None,
) -> None:
    """Give [objective], and its derivative with respect to each parameter."""
    with parallel_job(ranks):
        case = load_case(case_file, settings)
        from rimwave.commands.gradient import find_gradient
        from rimwave.output.folder import claimed
        from rimwave.support.parallel import WORLD

        with claimed(
            WORLD, output, case.name, "gradient", overwrite=overwrite, resume=False
        ) as folder:
            result = find_gradient(case, folder, say, WORLD, with_data=False)
        width = max(map(len, ["objective", *(f"by {x}" for x in result.gradient)])) + 2
        say(f"{'objective':<{width}}{result.objective: .8g}")
        for name, value in result.gradient.items():
            say(f"{f'by {name}':<{width}}" + (" none" if value is None else f"{value: .8g}"))
        say(f"results in {folder.path}")


def optimize(
    case_file: CaseFile,
    iterations: Annotated[int, Option(min=1, metavar="N", help="At most so many.")] = 100,
    settings: Settings = None,
    output: OutputFolder = None,
    overwrite: Overwrite = False,
    resume: Annotated[bool, Option("--resume", help="Go on from the last gradient.")] = False,
    wall_time: WallTime = None,
    ranks: Ranks = None,
) -> None:
    """Minimise [objective] within the bounds of [design]."""
    with reported():
        interruption = Interruption(seconds(wall_time))
    with interruption.listening(for_good=True), parallel_job(ranks):
        case = load_case(case_file, settings)
        from rimwave.commands.optimize import Search
        from rimwave.output.folder import claimed
        from rimwave.support.parallel import WORLD

        with claimed(
            WORLD, output, case.name, "optimize", overwrite=overwrite, resume=resume
        ) as folder:
            result = Search(case, folder, resume, interruption, say, WORLD).run(iterations)
        summary = result.summary
        if summary["status"] == "failed":
            raise ComputationError(f"{summary['message']} The best so far is in {folder.path}.")
        say(f"{summary['message']}\nresults in {folder.path}")
        if summary["status"] == "interrupted":
            sys.exit(INTERRUPTED)
