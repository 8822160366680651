"""Modes in the complex plane, and transfer functions."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from rimwave.output.tables import read_columns, read_rows
from rimwave.pictures.style import as_text, legend_of, panels


def modes_figure(table: Path) -> Figure:
    columns = read_columns(table)
    figure, (axes,) = panels(1, 1, height=3.4, width=4.2)
    axes.axvline(0, color="0.6", linewidth=0.6)
    axes.plot(-columns["decay"], columns["omega"], "o", fillstyle="none")
    axes.set(xlabel=r"Re $\lambda$ = −decay", ylabel=r"Im $\lambda$ = $\omega$")
    return figure


def harmonic_figure(table: Path) -> Figure:
    columns = read_columns(table)
    figure, axes = panels(2, 1, height=4.6)
    marker = "." if len(frequencies := columns["frequency"]) < 60 else ""
    for name in (x.removesuffix(".real") for x in columns if x.endswith(".real")):
        u = columns[f"{name}.real"] + 1j * columns[f"{name}.imag"]
        curves = 20 * np.log10(np.where(u == 0, np.nan, np.abs(u))), np.angle(u, deg=True)
        for panel, curve in zip(axes, curves, strict=True):
            panel.plot(frequencies, curve, label=as_text(name), linewidth=0.8, marker=marker)
    axes[0].set(ylabel="amplitude, dB")
    axes[1].set(xlabel="frequency", ylabel="phase, degrees", yticks=range(-180, 181, 90))
    figure.legend(*legend_of(axes[0]), loc="outside right upper")
    return figure


def response_figure(table: Path) -> Figure:
    columns, rows = read_columns(table), read_rows(table.with_name("bands.csv"))
    figure, axes = panels(1, 1 + bool(rows), height=2.9)
    for name in (x.removesuffix(".real") for x in columns if x.endswith(".real")):
        size = np.hypot(columns[f"{name}.real"], columns[f"{name}.imag"]) + 1e-300
        axes[0].plot(columns["frequency"], 20 * np.log10(size), label=as_text(name), linewidth=0.8)
        if own := [row for row in rows if row["probe"] == name]:
            times = [float(row["T30"] or "nan") for row in own]
            axes[1].plot([row["band"] for row in own], times, "o-")
    axes[0].set(xlabel="frequency", ylabel="transfer function, dB")
    axes[0].legend(*legend_of(axes[0]))
    if rows:
        axes[1].set(xlabel="band, Hz", ylabel="$T_{30}$, s", ylim=(0, None))
    return figure
