"""The look of all pictures."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

PAGE_WIDTH = 7.2  # inches, the text width of a journal
# Okabe and Ito's palette, which readers with colour blindness can tell apart.
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"]
_SETTINGS: dict[Any, Any] = {
    "font.family": "STIXGeneral",
    "mathtext.fontset": "stix",
    "font.size": 10,
    "axes.titlesize": 10,
    "legend.fontsize": 9,
    "legend.frameon": False,
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.limits": (-3, 4),
    "axes.formatter.use_mathtext": True,
    "axes.prop_cycle": cycler(linestyle=["-", "--", ":"]) * cycler(color=COLOURS),
    "lines.linewidth": 1.2,
    "lines.markersize": 4,
    "savefig.dpi": 200,
    "text.usetex": False,
}


@contextmanager
def paper_style() -> Iterator[None]:
    with matplotlib.rc_context(_SETTINGS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # in a user's names
        yield


def panels(
    rows: int, columns: int, height: float, width: float = PAGE_WIDTH, **kind: Any
) -> tuple[Figure, list[Any]]:
    figure = Figure((width, height), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False, subplot_kw=kind).flat)


def spread[T](items: list[T], most: int) -> list[T]:
    """Some of them, evenly from the first to the last."""
    return [items[i] for i in np.unique(np.linspace(0, len(items) - 1, most).round().astype(int))]


def as_text(name: str) -> str:
    """A user's name, kept from being read as mathematics."""
    return "".join(c if c.isprintable() else " " for c in name[:60]).replace("$", r"\$")


def legend_of(axes: Axes) -> tuple[list[Any], list[str]]:
    """Handles and labels. Left to itself, Matplotlib would skip names that begin with '_'."""
    lines = list(axes.get_lines())
    return lines, [str(line.get_label()) for line in lines]
