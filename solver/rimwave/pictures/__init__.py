"""Pictures of a run, a convergence study or a sweep, from its files. No display is needed."""

from collections.abc import Iterator
from pathlib import Path
from xml.etree.ElementTree import ParseError

from matplotlib.figure import Figure

from rimwave.output.fields import INDEX
from rimwave.output.folder import Folder
from rimwave.output.history import HISTORY, TRACES
from rimwave.output.summary import read_summary
from rimwave.output.tables import read_columns
from rimwave.output.vtu import read_pvd
from rimwave.pictures.series import energy_figure, probe_figure
from rimwave.pictures.snapshots import Film
from rimwave.pictures.studies import convergence_figure, sweep_figure
from rimwave.pictures.style import paper_style
from rimwave.pictures.walls import walls_figure
from rimwave.support.errors import InputError, suggest

_FORMATS = ("png", "pdf", "svg")


def plot(folder: str | Path, *, format: str = "png", animation: bool = True) -> list[Path]:
    """Draw what a folder of results allows, into that folder. Call it on one rank only."""
    results, format = Folder(Path(folder)), format.lower()
    if format not in _FORMATS:
        raise InputError(f"--format {format} is unknown. {suggest(format, _FORMATS)}")
    if results.kind not in ("run", "study", "sweep"):
        raise InputError(
            f"{folder} holds no results. Give the folder that run, converge or sweep wrote."
        )
    names = []
    try:
        with paper_style():
            for name, figure in _figures(results.path):
                names.append(f"{name}.{format}")
                with results.replacing(names[-1]) as file:
                    figure.savefig(file, format=format)
            snapshots = read_pvd(results.path / INDEX)
            if animation and len(snapshots) > 1:
                names.append("animation.gif")
                with results.replacing(names[-1]) as file:
                    Film(results.path, snapshots).animate(file)
    except (OSError, ParseError, KeyError, ValueError) as error:
        raise InputError(
            f"a file in {folder} is missing or damaged ({error}). Restore it, or run again."
        ) from None
    return [results.path / name for name in names]


def _figures(path: Path) -> Iterator[tuple[str, Figure]]:
    for name, draw in (("convergence", convergence_figure), ("sweep", sweep_figure)):
        if (path / f"{name}.csv").exists():
            yield name, draw(path / f"{name}.csv")
    for name, table, chart in (
        ("energy", HISTORY, energy_figure),
        ("probes", TRACES, probe_figure),
    ):
        if (path / table).exists() and (columns := read_columns(path / table)):
            yield name, chart(columns)
    if walls := [wall for wall in read_summary(path).get("walls", []) if "data" in wall]:
        yield "walls", walls_figure(walls)
    if snapshots := read_pvd(path / INDEX):
        yield from Film(path, snapshots).figures()
