"""The field at each of a folder's snapshots, with a slider."""

from pathlib import Path
from typing import Any

import numpy as np

from rimwave.output.fields import INDEX
from rimwave.output.vtu import read_pvd
from rimwave.pictures.curves import curve_in, is_on_an_interval
from rimwave.pictures.frames import Frames
from rimwave.pictures.style import spread
from rimwave.support.arrays import Floats
from rimwave.webpage.page import Figure, Page, packed

_MOST_FRAMES, _PIXELS, _MOST_PIECES = 60, 220, 30_000
_COLOURS = [[0, "#2166ac"], [0.5, "#f7f7f7"], [1, "#b2182b"]]
_GAP = -128


def field_in(page: Page, folder: Path, kind: str | None) -> None:
    if not (snapshots := read_pvd(folder / INDEX)):
        if kind == "run":
            page.text("The run wrote no fields. To see them here, set output.fields_every.")
        return
    note = "Each frame has a colour scale of its own."
    if is_on_an_interval(folder / snapshots[-1][1]):
        figure, times, frames = _curves(folder, spread(snapshots, 5 * _MOST_FRAMES))
        note = ""
    elif (film := Frames(folder, snapshots)).is_walls:
        figure, times, frames = _walls(film)
    else:
        axes, times, frames, where = film.rasters(_MOST_FRAMES, _PIXELS)
        figure, note = _plane(axes), f"{where} {note}"
    peaks = np.abs(np.nan_to_num(frames, posinf=0, neginf=0)).reshape(len(times), -1).max(axis=1)
    peaks[peaks == 0] = peaks.max() or 1
    samples = np.rint(127 * frames.reshape(len(times), -1) / peaks[:, None])
    name = {"modes": "mode ", "harmonic": "frequency "}.get(kind or "", "t = ")
    figure["film"] |= {
        "labels": [f"{name}{t:.6g}" for t in times],
        "peaks": peaks.tolist(),
        "samples": packed(np.where(np.isfinite(samples), samples, _GAP), "i1"),
        "first": min(len(times) - 1, 1) if kind == "run" else 0,
    }
    page.figure(figure)
    if note:
        page.text(note)


def _curves(folder: Path, snapshots: list[tuple[float, str]]) -> tuple[Figure, list[float], Floats]:
    curves = [curve_in(folder / name) for _, name in snapshots]
    frames = np.array([u for _, u in curves])
    reach = 1.05 * float(np.abs(np.nan_to_num(frames)).max()) or 1
    layout = {
        "xaxis": {"title": {"text": "x"}},
        "yaxis": {"title": {"text": "u"}, "range": [-reach, reach]},
    }
    data = [{"type": "scatter", "mode": "lines", "x": packed(curves[0][0], "f8"), "y": []}]
    return {"data": data, "layout": layout, "film": {"key": "y"}}, [t for t, _ in snapshots], frames


def _scale() -> dict[str, Any]:
    return {"colorscale": _COLOURS, "colorbar": {"title": {"text": "u"}, "exponentformat": "e"}}


def _plane(axes: dict[str, Floats]) -> Figure:
    (first, x), (second, y) = axes.items()
    plain = {"constrain": "domain", "showgrid": False, "zeroline": False}
    layout = {
        "height": 520,
        "plot_bgcolor": "#d8d8d8",
        "xaxis": {"title": {"text": first}} | plain,
        "yaxis": {"title": {"text": second}, "scaleanchor": "x"} | plain,
    }
    data = [{"type": "heatmap", "x": x.tolist(), "y": y.tolist(), "z": [[0]]} | _scale()]
    return {
        "data": data,
        "layout": layout,
        "film": {"key": "z", "width": len(x), "limits": ["zmin", "zmax"]},
    }


def _walls(film: Frames) -> tuple[Figure, list[float], Floats]:
    """As a dot on each piece of them, which serves for curves and surfaces of any size."""
    corners, times, frames = film.wall_values(_MOST_FRAMES)
    some = slice(None, None, 1 + len(corners) // _MOST_PIECES)
    centres = dict(zip("xyz", map(packed, corners[some].mean(axis=1).T), strict=False))
    trace = {"type": "scatter3d" if "z" in centres else "scatter", "mode": "markers"}
    layout = {"height": 520, "scene": {"aspectmode": "data"}, "yaxis": {"scaleanchor": "x"}}
    data = [trace | centres | {"marker": {"size": 4, "showscale": True} | _scale()}]
    film_keys = {"key": "marker.color", "limits": ["marker.cmin", "marker.cmax"]}
    return {"data": data, "layout": layout, "film": film_keys}, times, frames[:, some]
