"""The pictures of convergence studies and sweeps."""

from collections import defaultdict
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from rimwave.output.history import HISTORY
from rimwave.output.tables import read_columns, read_rows
from rimwave.pictures.style import as_text, legend_of, panels
from rimwave.system.norms import NORMS

_MOST_LABELS = 12


def convergence_figure(table: Path) -> Figure:
    columns = read_columns(table)
    in_time = np.ptp(columns["size"]) == 0
    shown = columns["error"] > 0
    x, error = columns["step" if in_time else "size"][shown], columns["error"][shown]
    norms = [name for name in NORMS if name in columns and (columns[name] > 0).any()]
    figure, (axes, *others) = panels(1, 1 + bool(norms), height=3.0, width=6.5 if norms else 4.0)
    quantity = "distance to the level before" if np.isnan(columns["error"][0]) else "error $E$"
    axes.set(xlabel=r"step $\tau$" if in_time else "cell size $h$", ylabel=quantity)
    if shown.any():
        axes.loglog(x, error, "o-", label="measured")
        for name in norms:
            label = f"{name}, order {columns[f'{name}_order'][-1]:.2f}"
            style = "o-" if name.startswith("bulk") else "s--"
            others[0].loglog(x, columns[name][shown], style, label=label)
        for panel in (axes, *others):
            panel.set_xticks(x, [f"{value:.3g}" for value in x])
            panel.xaxis.set_minor_locator(NullLocator())
    for panel in others:
        panel.set(xlabel=axes.get_xlabel())
        panel.legend(fontsize=7)
    if np.isfinite(order := columns["order"][-1]):
        slope = max(1, round(order))
        axes.plot(x, error[-1] / 2 * (x / x[-1]) ** slope, "k--", label=f"order {slope}")
        axes.legend(title=f"last observed order: {order:.2f}")
    return figure


def sweep_figure(table: Path) -> Figure:
    rows = read_rows(table)
    keys = list(rows[0])[: list(rows[0]).index("status")]
    figure, (histories, finals) = panels(1, 2, height=3.2)
    quantity = "error" if any(row["error"] for row in rows) else "energy"
    curves = defaultdict(list)
    for row in rows:
        path = table.parent / Path(row["folder"]).name / HISTORY
        if row["status"] == "completed" and path.exists():
            history = read_columns(path)
            histories.plot(history["t"], history["energy"], label=_label(row, keys))
            curves[_label(row, keys[1:])].append((row[keys[0]], float(row[quantity] or "nan")))
    lines = histories.get_lines()
    if (top := max((np.max(line.get_ydata()) for line in lines), default=0)) > 0:
        histories.set_yscale("log")
        histories.set_ylim(max(histories.get_ylim()[0], 1e-16 * top), None)
    histories.set(xlabel="$t$", ylabel="energy")
    if 0 < len(histories.get_lines()) <= _MOST_LABELS:
        figure.legend(
            *legend_of(histories), loc="outside upper center", ncols=max(2, 5 - len(keys))
        )

    for label, points in curves.items():
        try:
            finals.plot(
                *zip(*sorted((float(x), y) for x, y in points), strict=True), "o-", label=label
            )
        except ValueError:  # the values are words
            finals.plot([as_text(x) for x, _ in points], [y for _, y in points], "o", label=label)
            finals.tick_params(axis="x", rotation=20)
    values = np.array([y for points in curves.values() for _, y in points] or [0])
    finals.set(xlabel=as_text(keys[0]), ylabel=f"{quantity} at the end")
    finals.set_yscale("log" if 0 < 20 * values.min() < values.max() else "linear")
    if 1 < len(curves) <= _MOST_LABELS:
        finals.legend(*legend_of(finals))
    return figure


def _label(row: dict[str, str], keys: list[str]) -> str:
    return as_text(", ".join(f"{key.rpartition('.')[2]} = {row[key]}" for key in keys))


def iterations_figure(table: Path) -> Figure:
    """Of `optimize`. The columns after the first three are the design's parameters."""
    columns = read_columns(table)
    names = list(columns)[3:]
    figure, (left, right) = panels(1, 2, height=2.9)
    left.plot(columns["iteration"], columns["objective"], "o-")
    is_steep = columns["objective"].max() > 30 * columns["objective"].min() > 0
    left.set(xlabel="iteration", ylabel="objective", yscale="log" if is_steep else "linear")
    for name in names:
        right.plot(columns["iteration"], columns[name], ".-", label=as_text(name.partition(".")[2]))
    right.set(xlabel="iteration", ylabel="parameters")
    if len(names) <= 8:
        right.legend(*legend_of(right))
    for panel in (left, right):
        panel.xaxis.get_major_locator().set_params(integer=True)
    return figure
