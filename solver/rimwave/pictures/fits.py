"""The fits of walls and of attenuations, over the data that they stand for."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from rimwave.physics.admittance import absorbed, admittance
from rimwave.physics.attenuation import fitted_loss
from rimwave.pictures.style import as_text, panels


def _panels_for(count: int) -> tuple[Figure, list[Any]]:
    columns = min(count, 2)
    rows = -(-count // columns)
    figure, axes = panels(rows, columns, height=2.7 * rows)
    for panel in axes[count:]:
        panel.set_axis_off()
    return figure, axes


def attenuation_figure(materials: list[dict[str, Any]]) -> Figure:
    figure, axes = _panels_for(len(materials))
    for panel, material in zip(axes, materials, strict=False):
        law, name = material["law"], as_text(str(material["on"] or "all other cells"))
        band, wider = (
            np.geomspace(law["band"][0] / x, law["band"][1] * x, n) for x, n in [(1, 9), (3, 200)]
        )
        panel.loglog(wider, fitted_loss(material, wider), label="fit")
        wanted = law["coefficient"] * (band / law["frequency"]) ** law["power"]
        panel.plot(band, wanted, "o", markersize=3, label="power law")
        title = (
            f"{name}: {len(material['relaxation'])} relaxations, error {material['fit_error']:.2g}"
        )
        panel.set(xlabel="frequency", ylabel="nepers in a unit of length", title=title)
        panel.legend()
    return figure


def walls_figure(walls: list[dict[str, Any]]) -> Figure:
    figure, axes = _panels_for(len(walls))
    for panel, wall in zip(axes, walls, strict=False):
        data, given = wall["data"], wall["data"]["frequency"]
        frequencies = np.geomspace(given[0] / 3, given[-1] * 3, 400)
        branches = np.array([[x["mass"], x["damping"], x["spring"]] for x in wall["branches"]])
        y = admittance(branches, frequencies)
        if "absorption" in data:
            curves = [("absorption", absorbed(y), data["absorption"])]
            panel.set(
                ylabel="absorption, random incidence", ylim=(0, 1.2 * max(data["absorption"]))
            )
        else:
            table = 1 / (np.array(data["real"]) + 1j * np.array(data["imag"]))
            curves = [("real", y.real, table.real), ("imaginary", y.imag, table.imag)]
            panel.set(ylabel="admittance")
        for label, fitted, points in curves:
            (line,) = panel.semilogx(frequencies, fitted, label=f"{label}, fit")
            panel.plot(given, points, "o", color=line.get_color(), markersize=3, label="data")
        name = as_text(str(wall["on"] or "all other walls"))
        panel.set(
            xlabel="frequency",
            title=f"{name}: {len(branches)} branches, error {wall['fit_error']:.2g}",
        )
        panel.legend()
    return figure
