"""The commands that give modes, steady waves, responses and matrices."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from rimwave.cli import display
from rimwave.cli.job import parallel_job, say
from rimwave.cli.options import (
    CaseFile,
    OutputFolder,
    Overwrite,
    Ranks,
    Settings,
    frequency_band,
    load_case,
    numbers,
)

FrozenAt = Annotated[
    float | None,
    Option("--time", metavar="T", help="Take B and K at this time. Default: the start."),
]


def modes(
    case_file: CaseFile,
    count: Annotated[int, Option(metavar="N", help="How many.")] = 10,
    near: Annotated[
        float, Option(metavar="OMEGA", help="Those nearest to this angular frequency.")
    ] = 0.0,
    time: FrozenAt = None,
    settings: Settings = None,
    output: OutputFolder = None,
    overwrite: Overwrite = False,
    ranks: Ranks = None,
) -> None:
    """Find frequencies, decay rates and shapes."""
    with parallel_job(ranks):
        case = load_case(case_file, settings)
        from rimwave.commands.modes import find_modes
        from rimwave.output.folder import claimed
        from rimwave.support.parallel import WORLD

        with claimed(
            WORLD, output, case.name, "modes", overwrite=overwrite, resume=False
        ) as folder:
            display.show_table(find_modes(case, count, near, time, folder, say, WORLD).rows, 6)
        say(f"results in {folder.path}")


def harmonic(
    case_file: CaseFile,
    frequencies: Annotated[
        str, Option(metavar="LOW:HIGH:COUNT", help="Equally spaced, as ω/2π.", show_default=False)
    ],
    fields_at: Annotated[
        str, Option(metavar="F,G", help="Also write the fields at these frequencies.")
    ] = "",
    tolerance: Annotated[float, Option(help="The relative residual at every frequency.")] = 1e-8,
    settings: Settings = None,
    output: OutputFolder = None,
    overwrite: Overwrite = False,
    ranks: Ranks = None,
) -> None:
    """Find the steady waves of the point sources, over a band."""
    with parallel_job(ranks):
        band, chosen = frequency_band(frequencies), numbers("--fields-at", fields_at)
        case = load_case(case_file, settings, needs_time=False)
        from rimwave.commands.harmonic import find_steady_waves
        from rimwave.output.folder import claimed
        from rimwave.support.parallel import WORLD

        with claimed(
            WORLD, output, case.name, "harmonic", overwrite=overwrite, resume=False
        ) as folder:
            find_steady_waves(case, band, chosen, tolerance, folder, say, WORLD)
        say(f"results in {folder.path}")


def response(
    folder: Annotated[Path, Argument(metavar="DIR", help="A run's results.", show_default=False)],
    pressure: Annotated[
        float | None,
        Option(metavar="DENSITY", help="Give the pressure, where u is a velocity potential."),
    ] = None,
    thirds: Annotated[
        bool, Option("--thirds", help="Give the figures in thirds of an octave.")
    ] = False,
    ranks: Ranks = None,
) -> None:
    """Give a run's transfer function, impulse response and reverberation times."""
    with parallel_job(ranks):
        from rimwave.commands import response as study

        say("finding the frequencies that the run carries")
        result = study.response(folder, pressure=pressure, thirds=thirds)
        say(f"from {result.frequencies[0]:.3g} to {result.frequencies[-1]:.4g}")
        display.show_table(result.bands, 4)
        if not result.bands:
            say("no band that it carries rings for long enough to be measured")
        say(f"results in {result.folder}")


def export(
    case_file: CaseFile,
    time: FrozenAt = None,
    settings: Settings = None,
    output: OutputFolder = None,
    overwrite: Overwrite = False,
    ranks: Ranks = None,
) -> None:
    """Write M, K and B, with the nodes and the initial state."""
    with parallel_job(ranks):
        case = load_case(case_file, settings)
        from rimwave.commands import export as study

        say("assembling")
        say(f"results in {study.export(case, output, time=time, overwrite=overwrite)}")
