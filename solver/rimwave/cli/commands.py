"""The commands."""

import json
import shutil
import sys
import textwrap
import time
from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Argument, Option, Typer

from rimwave.cli import answers, display, inverse
from rimwave.cli.job import is_first_process, parallel_job, reported, say
from rimwave.cli.options import (
    CaseFile,
    OutputFolder,
    Overwrite,
    Ranks,
    Settings,
    WallTime,
    load_case,
    seconds,
    swept_values,
)
from rimwave.support.errors import INTERRUPTED, ComputationError, InputError, suggest
from rimwave.support.interruption import Interruption
from rimwave.support.loading import lasting_imports
from rimwave.support.shipped_files import shipped_cases
from rimwave.version import __version__

app = Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _show_version(asked: bool) -> None:
    if asked:
        say(f"rimwave {__version__}")
        sys.exit(0)


@app.callback()
def rimwave(
    version: Annotated[
        bool, Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Semilinear wave equations with time-dependent damping and dynamic boundaries.

    Exit status: 0 done, 1 the computation failed, 2 bad input, 3 stopped and ready to resume.
    """


@app.command()
def run(
    case_file: CaseFile,
    settings: Settings = None,
    output: OutputFolder = None,
    overwrite: Overwrite = False,
    resume: Annotated[bool, Option("--resume", help="Go on from the last checkpoint.")] = False,
    wall_time: WallTime = None,
    dry_run: Annotated[
        bool, Option("--dry-run", help="Only say what the run will take. It writes nothing.")
    ] = False,
    ranks: Ranks = None,
) -> None:
    """Run one simulation."""
    if dry_run:
        started = time.monotonic()
        with parallel_job(ranks):
            case = load_case(case_file, settings)
            from rimwave.commands.dry_run import dry_run as estimated

            loading = time.monotonic() - started
            display.show_estimate(case.name, estimated(case), loading)
        return
    with reported():
        interruption = Interruption(seconds(wall_time))
    with interruption.listening(for_good=True), parallel_job(ranks):
        with lasting_imports():
            case = load_case(case_file, settings)
            from rimwave.commands.run import run_in
            from rimwave.output.folder import claimed
            from rimwave.support.parallel import WORLD

        with (
            claimed(WORLD, output, case.name, "run", overwrite=overwrite, resume=resume) as folder,
            display.progress() as observer,
        ):
            summary = run_in(folder, case, resume, interruption, [observer], WORLD).summary
        display.show_summary(summary)
        say(f"results in {folder.path}")
        if summary["status"] == "interrupted":
            say("To go on, repeat the command with --resume.")
            sys.exit(INTERRUPTED)


@app.command()
def converge(
    case_file: CaseFile,
    refine_in: Annotated[str, Option("--in", metavar="time|space", help="What to halve.")] = "time",
    levels: Annotated[int, Option(help="How many runs.")] = 4,
    differences: Annotated[
        bool, Option("--differences", help="Compare successive levels even if [exact] is given.")
    ] = False,
    expect_order: Annotated[
        float | None, Option(metavar="P", help="Exit 1 if the last order is below P - slack.")
    ] = None,
    order_slack: Annotated[float, Option(min=0, help="The slack of --expect-order.")] = 0.2,
    compare: Annotated[
        Path | None, Option(metavar="CSV", help="Exit 1 if errors differ from this stored table.")
    ] = None,
    compare_tolerance: Annotated[
        float, Option(min=0, help="The relative difference that --compare allows.")
    ] = 0.05,
    norm: Annotated[
        str, Option(metavar="NAME", help="What those two judge: error, bulk_l2, wall_h1 and so on.")
    ] = "error",
    settings: Settings = None,
    output: OutputFolder = None,
    overwrite: Overwrite = False,
    ranks: Ranks = None,
) -> None:
    """Measure errors and orders, halving the step or the cell size."""
    with parallel_job(ranks):
        case = load_case(case_file, settings)
        from rimwave.commands.converge import Study
        from rimwave.commands.expectations import StoredErrors, check_norm
        from rimwave.support.parallel import WORLD

        check_norm(norm := norm.lower())
        stored = compare and StoredErrors(compare, norm)  # now, as the study may replace the file
        study = Study(case, refine_in.lower(), levels, differences, None, WORLD)
        say(display.LEVEL_HEADER)
        result = study.measure_into(output, overwrite, display.show_level)
        display.show_norms(result.levels[-1])
        say(f"results in {result.folder}")
        if expect_order is not None:
            result.expect_order(expect_order, order_slack, norm)
        if stored:
            stored.expect(result.levels, compare_tolerance)


@app.command()
def sweep(
    case_file: CaseFile,
    over: Annotated[
        list[str],
        Option(metavar="KEY=A,B,C", help="A key and its values. Repeat it for all combinations."),
    ],
    settings: Settings = None,
    output: OutputFolder = None,
    overwrite: Overwrite = False,
    resume: Annotated[bool, Option("--resume", help="What a sweep does anyway.")] = False,
    wall_time: WallTime = None,
    ranks: Ranks = None,
) -> None:
    """Run a case for each of some values. A rerun skips finished runs."""
    with parallel_job(ranks):
        case, values = load_case(case_file, settings), swept_values(over)
        from rimwave.commands import sweep as study
        from rimwave.output.folder import refuse_contradiction

        refuse_contradiction(overwrite, resume)
        report = partial(display.show_sweep_row, list(values))
        result = study.sweep(
            case, values, output, overwrite=overwrite, wall_time=seconds(wall_time), report=report
        )
        say(f"results in {result.folder}")
        statuses = [row["status"] for row in result.rows]
        if "interrupted" in statuses:
            say("To go on, repeat the command.")
            sys.exit(INTERRUPTED)
        if failed := len(statuses) - statuses.count("completed"):
            raise ComputationError(f"{failed} of {len(statuses)} runs failed. sweep.csv says why.")


for command in (
    answers.modes,
    answers.harmonic,
    answers.response,
    answers.export,
    inverse.gradient,
    inverse.optimize,
):
    app.command()(command)


@app.command()
def plot(
    folder: Annotated[Path, Argument(metavar="DIR", help="The results.", show_default=False)],
    format: Annotated[str, Option(metavar="png|pdf|svg", help="Of the still pictures.")] = "png",
    animation: Annotated[bool, Option(help="Also make animation.gif.")] = True,
    output: Annotated[
        Path | None, Option("--output", "-o", metavar="DIR", help="Default: beside the results.")
    ] = None,
    own_scales: Annotated[
        bool, Option("--own-scales", help="Give each snapshot a colour scale of its own.")
    ] = False,
) -> None:
    """Draw pictures of a finished or running run, or of a study."""
    with reported():
        from rimwave import pictures

        if is_first_process():
            paths = pictures.plot(
                folder, format=format, animation=animation, output=output, own_scales=own_scales
            )
            say("\n".join(map(str, paths)) or "There is nothing to draw yet.")


@app.command()
def report(
    folder: Annotated[Path, Argument(metavar="DIR", help="The results.", show_default=False)],
    output: Annotated[
        Path | None, Option("--output", "-o", metavar="DIR", help="Default: beside the results.")
    ] = None,
    overwrite: Annotated[bool, Option("--overwrite", help="What a report does anyway.")] = False,
    settings: Annotated[list[str] | None, Option("--set", hidden=True)] = None,
    ranks: Ranks = None,
) -> None:
    """Make report.html, one file with all results that needs no network."""
    with parallel_job(ranks):
        if settings:
            raise InputError("--set cannot change results. Give it to the command that made them.")
        from rimwave.commands.report import report as reported_in

        if is_first_process():
            say(str(reported_in(folder, output)))


@app.command()
def mesh(
    case_file: Annotated[Path, Argument(metavar="CASE", help="A case, or a mesh file.")],
    settings: Settings = None,
    output: OutputFolder = None,
    overwrite: Overwrite = False,
    ranks: Ranks = None,
) -> None:
    """Check a mesh, list its groups, and write it as XDMF and for ParaView."""
    with parallel_job(ranks):
        case = load_case(case_file, settings, mesh_only=True)
        from rimwave.commands.mesh import export_mesh, highest_frequencies, space_of, survey
        from rimwave.planning import with_choices
        from rimwave.support.parallel import WORLD

        space = space_of(case := with_choices(case, WORLD), WORLD)
        display.show_survey(survey(space))
        display.show_frequencies(highest_frequencies(space, case))
        names = "mesh.xdmf and " * (space.domain.dimension > 1) + "mesh.vtu"
        say(f"{names} in {export_mesh(space, case, output, overwrite)}")


@app.command()
def init(
    name: Annotated[str | None, Argument(help="A shipped case.", show_default=False)] = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace NAME.toml.")] = False,
) -> None:
    """List the shipped cases, or write NAME.toml here."""
    cases = {name: path.read_text("utf-8") for name, path in shipped_cases().items()}
    with reported():
        if name is None:
            for listed, text in cases.items():
                line = f"{listed:<20}{text.splitlines()[0].lstrip('# ')}"
                say(
                    textwrap.fill(
                        line,
                        max(shutil.get_terminal_size().columns, 50),
                        subsequent_indent=" " * 20,
                    )
                )
            return
        name = name.lower().removesuffix(".toml")
        if name not in cases:
            raise InputError(f"there is no shipped case '{name}'. {suggest(name, cases)}")
        sources = sorted(shipped_cases()[name].parent.glob(f"{name}.*"))  # with its geometry
        for source in sources:
            if Path(source.name).exists() and not overwrite:
                raise InputError(f"cannot write {source.name}: File exists. Pass --overwrite.")
        try:
            for source in sources:
                Path(source.name).write_bytes(source.read_bytes())
        except OSError as error:
            raise InputError(
                f"cannot write {error.filename}: {error.strerror}. Change folder."
            ) from None
        say(f"wrote {' and '.join(x.name for x in sources)}; next: rimwave run {name}.toml")


@app.command()
def schema() -> None:
    """Print the JSON Schema of case files, for editors."""
    from rimwave.case.model import case_schema

    say(json.dumps(case_schema(), indent=2))
