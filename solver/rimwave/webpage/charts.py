"""The plots of a folder's tables."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from rimwave.output.history import HISTORY, TRACES
from rimwave.output.tables import read_columns, read_rows
from rimwave.support.arrays import Floats
from rimwave.webpage.page import Figure, Page, label, packed

_MOST_CURVES, _POINTS = 12, 40_000  # in one chart


def charts_in(page: Page, folder: Path) -> None:
    def columns_of(name: str) -> dict[str, Floats]:
        return read_columns(folder / name) if (folder / name).exists() else {}

    if history := columns_of(HISTORY):
        energy = history["energy"]
        is_steep = bool(energy.min() >= 0 and energy[-1] < 0.01 * energy.max())
        shown = ["energy"] if is_steep else ["energy", "dissipated", "work"]
        curves = {
            x: np.maximum(history[x], 1e-3 * energy[-1]) if is_steep else history[x] for x in shown
        }
        page.figure(_chart("Energy", "t", history["t"], curves, y_log=is_steep))
    if len(traces := columns_of(TRACES)) > 1:
        page.figure(_chart("Probes", "t", traces.pop("t"), traces))
    for table in filter(None, map(columns_of, ("response.csv", "harmonic.csv"))):
        names = [x.removesuffix(".real") for x in table if x.endswith(".real")]
        transfer = {x: table[f"{x}.real"] + 1j * table[f"{x}.imag"] for x in names}
        page.figure(transfer_chart(table["frequency"], transfer))
    if roots := columns_of("modes.csv"):
        page.figure(
            _chart("Modes", "frequency", roots["frequency"], {"decay": roots["decay"]}, "markers")
        )
    if levels := columns_of("convergence.csv"):
        varied = "size" if np.ptp(levels["size"]) else "step"
        errors = {
            x: y for x, y in levels.items() if x == "error" or x.endswith(("_l2", "_h1", "_v"))
        }
        page.figure(_chart("Errors", varied, levels[varied], errors, "lines+markers", True, True))
    if rows := columns_of("iterations.csv"):
        designs = {x: y for x, y in rows.items() if x.startswith("parameters.")}
        for title, curves in (
            ("Objective", {"objective": rows["objective"]}),
            ("Parameters", designs),
        ):
            page.figure(_chart(title, "iteration", rows["iteration"], curves, "lines+markers"))
    for name, draw in (("bands.csv", _bands_chart), ("sweep.csv", _sweep_chart)):
        found = read_rows(folder / name) if (folder / name).exists() else []
        if any(x.get("T20") or x.get("energy") for x in found):
            page.figure(draw(found))


def transfer_chart(frequencies: Floats, transfer: Mapping[str, Any]) -> Figure:
    levels = {x: 20 * np.log10(np.where(y == 0, np.nan, np.abs(y))) for x, y in transfer.items()}
    return _chart("Transfer function, dB", "frequency", frequencies, levels)


def _bands_chart(rows: list[dict[str, str]]) -> Figure:
    bands, times = sorted({float(x["band"]) for x in rows}), dict[str, Floats]()
    for row in rows:
        own = times.setdefault(row["probe"], np.full(len(bands), np.nan))
        own[bands.index(float(row["band"]))] = float(row["T20"] or "nan")
    figure = _chart(
        "Reverberation time T20, s", "band, Hz", np.array(bands), times, "lines+markers", x_log=True
    )
    figure["layout"]["xaxis"]["tickvals"], figure["layout"]["yaxis"]["rangemode"] = bands, "tozero"
    return figure


def _sweep_chart(rows: list[dict[str, str]]) -> Figure:
    """Over the first key that was swept."""
    key, name = next(iter(rows[0])), "error" if any(x.get("error") for x in rows) else "energy"
    values = {name: np.array([float(x.get(name) or "nan") for x in rows])}
    figure = _chart(name.capitalize(), label(key), np.arange(len(rows)) + 0.0, values, "markers")
    figure["data"][0]["x"] = [label(x[key]) for x in rows]
    return figure


def _chart(
    title: str,
    along: str,
    x: Floats,
    curves: Mapping[str, Floats],
    mode: str = "lines",
    y_log: bool = False,
    x_log: bool = False,
) -> Figure:
    names, data = list(curves)[:_MOST_CURVES], []
    for name in names:
        kept = _outline(curves[name], _POINTS // len(names))
        points = {"x": packed(x[kept], "f8"), "y": packed(curves[name][kept], "f8")}
        data.append(
            {"type": "scatter", "mode": mode, "name": label(name), "line": {"width": 1.4}} | points
        )
    if len(curves) > len(names):
        title += f" (the first {len(names)} of {len(curves)})"
    axes = {
        "xaxis": {"title": {"text": along}, "type": "log" if x_log else "-", "exponentformat": "e"},
        "yaxis": {"type": "log" if y_log else "linear", "exponentformat": "e"},
    }
    return {"data": data, "layout": {"title": {"text": title}, "showlegend": True} | axes}


def _outline(values: Floats, most: int) -> Any:
    """The places of the least and the greatest in each stretch, so that no peak is lost."""
    if len(values) <= most:
        return slice(None)
    length = -(-2 * len(values) // most)
    rows = np.nan_to_num(np.pad(values, (0, -len(values) % length), "edge")).reshape(-1, length)
    places = length * np.arange(len(rows)) + [rows.argmin(axis=1), rows.argmax(axis=1)]
    return np.unique(places.clip(0, len(values) - 1))
