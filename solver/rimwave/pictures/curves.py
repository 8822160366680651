"""The field on an interval: curves at some times, and a diagram over x and t."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from rimwave.output.vtu import MappedVtu
from rimwave.pictures.style import panels, spread
from rimwave.support.arrays import Floats

_MOST_CURVES, _MOST_TIMES, _POINTS = 6, 600, 1500


def is_on_an_interval(path: Path) -> bool:
    return MappedVtu(path).nodes.shape[1] == 1


def curve_figures(
    folder: Path, snapshots: list[tuple[float, str]], titles: dict[Any, str] | None = None
) -> Iterator[tuple[str, Figure]]:
    """`titles` replace the times, where the snapshots are no series in time."""
    figure, (axes,) = panels(1, 1, height=3.2)
    shown = spread(snapshots, _MOST_CURVES)
    colours = colormaps["viridis"](np.linspace(0, 0.9, len(shown)))
    for (t, name), colour in zip(shown, colours, strict=True):
        label = titles[t] if titles else f"$t$ = {t:.6g}"
        axes.plot(*curve_in(folder / name), "-", color=colour, label=label)
    axes.set(xlabel="$x$", ylabel="$u$")
    figure.legend(loc="outside right center")
    yield "snapshots", figure
    if len(snapshots) > 2 and not titles:
        yield "diagram", _diagram(folder, spread(snapshots, _MOST_TIMES))


def _diagram(folder: Path, snapshots: list[tuple[float, str]]) -> Figure:
    curves = [curve_in(folder / name) for _, name in snapshots]
    values = np.array([u for _, u in curves])
    limit = np.quantile(np.abs(values).max(axis=1), 0.9) or np.abs(values).max() or 1
    figure, (axes,) = panels(1, 1, height=3.8, width=5.2)
    style = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit, "rasterized": True}
    times = [t for t, _ in snapshots]
    image = axes.pcolormesh(curves[0][0], times, values, shading="nearest", **style)
    axes.set(xlabel="$x$", ylabel="$t$", ylim=(times[0], times[-1]))
    figure.colorbar(image, extend="both").ax.set_xlabel("$u$")
    return figure


def curve_in(path: Path) -> tuple[Floats, Floats]:
    """By the cells' own polynomials, at evenly spaced points."""
    file = MappedVtu(path)
    cells = file.cells()
    cells = cells[np.argsort(file.nodes[cells, 0].min(axis=1))]
    ends = file.nodes[cells[:, :2], 0]
    x = np.linspace(ends.min(), ends.max(), _POINTS)
    holders = np.clip(ends.min(axis=1).searchsorted(x, side="right") - 1, 0, None)
    within = (x - ends[holders, 0]) / np.diff(ends[holders])[:, 0]
    shapes = file.cell.shape_functions(within[:, None])
    return x, (shapes * file.fields["u"][cells[holders]]).sum(axis=1)
