"""Pictures of a run, a convergence study or a sweep, from its files. No display is needed."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import ParseError

from matplotlib.figure import Figure

from rimwave.output.fields import INDEX
from rimwave.output.folder import Folder, reporting_failure
from rimwave.output.history import HISTORY, TRACES
from rimwave.output.summary import read_summary
from rimwave.output.tables import read_columns
from rimwave.output.vtu import read_pvd
from rimwave.pictures.curves import curve_figures, is_on_an_interval
from rimwave.pictures.fits import attenuation_figure, walls_figure
from rimwave.pictures.series import energy_figure, probe_figure
from rimwave.pictures.snapshots import Film
from rimwave.pictures.spectra import harmonic_figure, modes_figure, response_figure
from rimwave.pictures.studies import convergence_figure, iterations_figure, sweep_figure
from rimwave.pictures.style import paper_style
from rimwave.support.errors import InputError, suggest

_FORMATS = ("png", "pdf", "svg")


def plot(
    folder: str | Path,
    *,
    format: str = "png",
    animation: bool = True,
    output: str | Path | None = None,
    own_scales: bool = False,
) -> list[Path]:
    """Draw what a folder of results allows, there or in `output`. Call it on one rank only."""
    results, format = Folder(Path(folder)), format.lower()
    if format not in _FORMATS:
        raise InputError(f"--format {format} is unknown. {suggest(format, _FORMATS)}")
    if results.kind not in ("run", "study", "sweep", "modes", "harmonic", "optimize"):
        raise InputError(
            f"{folder} holds no results to draw. Give the folder that run, converge, sweep, modes, "
            "harmonic or optimize wrote."
        )
    names, target = [], Folder(Path(output)) if output else results
    if not target.kind:
        with reporting_failure(target.path):
            target.path.mkdir(parents=True, exist_ok=True)
        target.start_afresh("pictures")
    try:
        with paper_style():
            for name, figure in _figures(results.path, own_scales):
                names.append(f"{name}.{format}")
                with target.replacing(names[-1]) as file:
                    figure.savefig(file, format=format)
            snapshots = read_pvd(results.path / INDEX)
            is_film = animation and len(snapshots) > 1 and results.kind == "run"
            is_film = is_film and not is_on_an_interval(results.path / snapshots[-1][1])
            if is_film and (film := Film(results.path, snapshots)).has_plane:
                names.append("animation.gif")
                with target.replacing(names[-1]) as file:
                    film.animate(file)
    except (OSError, ParseError, KeyError, ValueError) as error:
        raise InputError(
            f"a file in {folder} is missing or damaged ({error}). Restore it, or run again."
        ) from None
    return [target.path / name for name in names]


def _figures(path: Path, own_scales: bool) -> Iterator[tuple[str, Figure]]:
    for name, draw in (
        ("convergence", convergence_figure),
        ("sweep", sweep_figure),
        ("modes", modes_figure),
        ("response", response_figure),
        ("harmonic", harmonic_figure),
        ("iterations", iterations_figure),
    ):
        if (path / f"{name}.csv").exists():
            yield name, draw(path / f"{name}.csv")
    for name, table, chart in (
        ("energy", HISTORY, lambda x: energy_figure(x, read_summary(path).get("decay"))),
        ("probes", TRACES, probe_figure),
    ):
        if (path / table).exists() and (columns := read_columns(path / table)):
            yield name, chart(columns)
    if walls := [wall for wall in read_summary(path).get("walls", []) if "data" in wall]:
        yield "walls", walls_figure(walls)
    if materials := read_summary(path).get("attenuation"):
        yield "attenuation", attenuation_figure(materials)
    snapshots = read_pvd(path / INDEX)
    titles: dict[Any, str] | None = None
    if not snapshots:
        return
    if (path / "modes.csv").exists():
        omegas, snapshots = read_columns(path / "modes.csv")["omega"], snapshots[:6]
        titles = {k: f"mode {k}, $\\omega$ = {x:.5g}" for k, x in enumerate(omegas, 1)}
    if (path / "harmonic.csv").exists():
        snapshots = snapshots[:6]
        titles = {x: f"frequency {x:.5g}" for x, _ in snapshots}
    if is_on_an_interval(path / snapshots[-1][1]):
        figures = curve_figures(path, snapshots, titles)
    else:
        figures = Film(path, snapshots, titles).figures(own_scales)
    for name, figure in figures:
        yield name.replace("snapshots", "shapes") if titles else name, figure
