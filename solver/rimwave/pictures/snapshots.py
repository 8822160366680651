"""The field at given times, as a sheet of panels and as an animation."""

import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
from matplotlib import colormaps
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Circle, PathPatch, Rectangle
from matplotlib.path import Path as Outline
from matplotlib.ticker import MaxNLocator
from mpl_toolkits.mplot3d.art3d import Poly3DCollection
from PIL import Image

from rimwave.output.fields import ACOUSTIC, KINETIC
from rimwave.pictures import geometry
from rimwave.pictures.excerpt import PIXELS
from rimwave.pictures.frames import LIGHT, Frame, Frames
from rimwave.pictures.style import PAGE_WIDTH, panels
from rimwave.support.arrays import Floats

_COLOURS = "RdBu_r"
_MOST_PANELS, _MOST_FRAMES = 6, 200
_SWING = 0.07  # the boundary's largest displacement, as a share of the domain's width

type View = Callable[[Any, Frame, float], None]


def _largest(values: Floats) -> float:
    return float(np.abs(values).max(initial=0)) or 1.0


def _typeset(number: float) -> str:
    digits, _, exponent = f"{number:.2g}".partition("e")
    return rf"{digits}\times10^{{{int(exponent)}}}" if exponent else digits


class Film(Frames):
    def __init__(
        self, folder: Path, snapshots: list[tuple[float, str]], titles: dict[Any, str] | None = None
    ) -> None:
        super().__init__(folder, snapshots)
        self._titles, excerpt = titles or {}, self._excerpt
        first = excerpt.frame(folder / snapshots[-1][1])
        # The facets on which u, and those on which w, is the boundary's own motion.
        marks = first["boundary"][self._surface.members]
        moving = {"u": (marks & KINETIC).all(axis=1), "w": (marks & ACOUSTIC).all(axis=1)}
        self._moving = {name: facets for name, facets in moving.items() if facets.any()}
        self._on_surface = "w" if "w" in self._moving else "u"
        if excerpt.is_walls and self._is_flat:
            self._moving = {}
        self._swings: dict[str, float] = {}

    def _scale_motion(self, most: int) -> None:
        """One magnification for all frames, so that they can be compared."""
        for name, facets in self._moving.items():
            nodes = self._surface.members[facets]
            reach = [np.abs(frame[name][nodes]).max() for _, frame in self._frames(most)]
            self._swings[name] = _SWING * self._width / _largest(np.array(reach))

    def figures(self, own_scales: bool) -> Iterator[tuple[str, Figure]]:
        self._scale_motion(_MOST_PANELS)
        if self.has_plane:
            yield "snapshots", self._sheet(self._draw_plane, "u", self._values_in_plane, own_scales)
        if self._has_surface:
            draw, name = self._draw_surface, self._on_surface
            yield (
                "surface",
                self._sheet(draw, name, self._values_on_surface, own_scales, projection="3d"),
            )

    def _values_in_plane(self, frame: Frame) -> Floats:
        return np.r_[self._plane(frame)[..., -1].ravel(), frame["u"][self._excerpt.specks]]

    def _values_on_surface(self, frame: Frame) -> Floats:
        return frame[self._on_surface][self._surface.members]

    def _sheet(
        self,
        draw: View,
        name: str,
        values: Callable[[Frame], Floats],
        own_scales: bool,
        **kind: str,
    ) -> Figure:
        frames = list(self._frames(_MOST_PANELS))
        aspect = 1.0 if kind else self._aspect
        columns = min(len(frames), 2 if len(frames) == 4 or aspect < 0.6 else 3)
        rows, width = math.ceil(len(frames) / columns), PAGE_WIDTH * min(1, columns / 2)
        height = rows * ((0.62 if own_scales else 0.76) * width / columns * aspect + 0.5) + 0.4
        height += 0.3 * (columns < 3)  # a large panel would push its title off the page
        figure, axes = panels(rows, columns, height, width, **kind)
        for panel in axes if kind else axes[len(frames) :]:
            panel.set_axis_off()
        limits = [_largest(values(frame)) for _, frame in frames]
        shared = _largest(np.array([np.abs(values(x)).max(initial=0) for _, x in frames]))
        for panel, (t, frame), limit in zip(axes, frames, limits, strict=False):
            draw(panel, frame, limit if own_scales else shared)
            panel.set_title(self._titles.get(t, f"$t$ = {t:.6g}"))
            if own_scales:
                _colour_bar(figure, panel, name, limit)
            if not kind:
                panel.label_outer()
        if not own_scales:
            _colour_bar(figure, axes, name, shared)
        figure.supxlabel("" if kind else self._caption(), fontsize=9)
        return figure

    @property
    def _aspect(self) -> float:
        extent = (self._high - self._low)[:2] + 2 * self._margin
        return float(np.clip(extent[1] / extent[0], 0.2, 1.5))

    @property
    def _margin(self) -> float:
        return self._width * (1.1 * _SWING if self._moving and self._is_flat else 0.01)

    def _caption(self) -> str:
        legend = {
            "point_source": r"$\star$ source.",
            "probes": r"$\circ$ probe.",
            "pml": "Dashed: the layer begins.",
        }
        return " ".join([self._view(), *(x for key, x in legend.items() if self._case.get(key))])

    def _view(self) -> str:
        if not self._is_flat:
            return self._slice
        moves = " or ".join(f"${_typeset(swing)}\\,{name}$" for name, swing in self._swings.items())
        return f"Thick line: the boundary, moved along its normal by {moves}." if moves else ""

    def _turned(self, point: list[float]) -> Floats:
        """In the order of the picture's axes."""
        return np.array([*point, 0])[self._excerpt.axes]

    def _colour_plane(self, axes: Any, frame: Frame, colours: dict[str, Any]) -> None:
        pieces, specks = self._plane(frame), self._excerpt.specks
        if len(specks):
            size = (3 * 72 * PAGE_WIDTH / PIXELS) ** 2 / 4
            axes.scatter(
                *self._mesh.nodes[specks].T,
                size,
                frame["u"][specks],
                marker="s",
                linewidths=0,
                antialiased=False,
                rasterized=True,
                **colours,
            )
        if self._excerpt.is_walls:
            values = pieces[..., -1].mean(axis=1)
            axes.add_collection(
                LineCollection(
                    list(pieces[..., :2]), array=values, linewidths=4, capstyle="round", **colours
                )
            )
        elif len(pieces):
            corners, triangles = (
                pieces.reshape(-1, pieces.shape[-1]),
                np.arange(3 * len(pieces)).reshape(-1, 3),
            )
            axes.tripcolor(
                *corners.T[:2],
                triangles,
                corners[:, -1],
                shading="gouraud",
                rasterized=True,
                **colours,
            )

    def _draw_plane(self, axes: Any, frame: Frame, limit: float) -> None:
        self._colour_plane(axes, frame, {"cmap": _COLOURS, "norm": Normalize(-limit, limit)})
        rest = self._surface.at_lattice(self._mesh.nodes)
        outline = rest if self._is_flat else self._outline_of_slice()
        axes.add_collection(LineCollection(list(outline), colors="0.35", linewidths=0.5))
        for name, facets in self._moving.items() if self._is_flat else ():
            shift = self._swings[name] * self._surface.at_lattice(frame[name])
            moved = (rest + shift[..., None] * self._normals)[facets]
            bands = np.concatenate([rest[facets], moved[:, ::-1]], axis=1)
            gap = Outline.make_compound_path_from_polys(bands)  # one path, so no seams show
            axes.add_patch(PathPatch(gap, facecolor="k", alpha=0.12, linewidth=0))
            axes.add_collection(LineCollection(moved, colors="k", linewidths=1.2, capstyle="round"))
        self._mark_layer(axes)
        limits = np.column_stack([self._low - self._margin, self._high + self._margin])
        axes.set(
            xlim=limits[0],
            ylim=limits[1],
            aspect="equal",
            xlabel=f"${self._name(0)}$",
            ylabel=f"${self._name(1)}$",
        )
        axes.tick_params(labelsize=8, width=0.5)
        sources = [source["at"] for source in self._case.get("point_source", [])]
        for marker, points in (("*", sources), ("o", self._case.get("probes", {}).values())):
            for point in points:
                axes.plot(
                    *self._turned(point)[:2],
                    marker,
                    color="k",
                    fillstyle="none",
                    markeredgewidth=0.6,
                    markersize=5,
                )

    def _mark_layer(self, axes: Any) -> None:
        layer = self._case.get("pml", {})
        style: dict[str, Any] = {"fill": False, "linestyle": "--", "linewidth": 0.7}
        if "inside" in layer:
            low, high = np.sort([self._turned(x) for x in layer["inside"]], axis=0)[:, :2]
            axes.add_patch(Rectangle(low, *(high - low), **style))
        elif layer:
            centre = self._turned(layer.get("centre", [0, 0, 0]))
            height = 0 if self._is_flat else centre[2] - self._level
            axes.add_patch(
                Circle(
                    (centre[0], centre[1]), max(layer["radius"] ** 2 - height**2, 0) ** 0.5, **style
                )
            )

    def _outline_of_slice(self) -> Floats:
        # A triangle is a tetrahedron with one corner twice, and is cut into a flat triangle.
        corners = self._surface.at_corners(self._mesh.nodes)[:, [0, 1, 2, 2]]
        return geometry.cut(corners, self._level)[..., :2]

    def _draw_surface(self, axes: Any, frame: Frame, limit: float) -> None:
        surface, name = self._surface, self._on_surface
        values = surface.at_corners(frame[name]).mean(axis=1)
        normal = self._normals[:, surface.simplices].mean(axis=2).reshape(-1, 3)
        colours = colormaps[_COLOURS](0.5 + values / (2 * limit))
        colours[:, :3] *= 0.8 + 0.2 * (normal @ LIGHT)[:, None]
        if name == "w":  # grey where the boundary has no w
            colours[~np.repeat(self._moving["w"], len(surface.simplices))] = 0.6, 0.6, 0.6, 0.2
        triangles = surface.at_corners(self._mesh.nodes)
        faces = Poly3DCollection(
            triangles, facecolors=colours, linewidths=0, antialiased=False, rasterized=True
        )
        axes.add_collection3d(faces)
        x, y, z = zip(self._low, self._high, strict=True)
        axes.set(xlim=x, ylim=y, zlim=z)
        axes.set_box_aspect(self._high - self._low, zoom=1.05)

    def animate(self, file: IO[bytes]) -> None:
        self._scale_motion(_MOST_FRAMES)
        peaks = [np.abs(frame["u"]).max() for _, frame in self._frames(_MOST_FRAMES)]
        limit = float(np.quantile(peaks, 0.75)) or _largest(np.array(peaks))
        figure, (axes,) = panels(1, 1, height=4.2 * self._aspect + 0.9, width=5.8)
        figure.set_dpi(150)
        _colour_bar(figure, axes, "u", limit, extend="both")
        figure.supxlabel(self._caption(), fontsize=9)
        canvas, images = FigureCanvasAgg(figure), []
        for t, frame in self._frames(_MOST_FRAMES):
            axes.clear()
            axes.set_title(f"$t$ = {t:.6g}")
            self._draw_plane(axes, frame, limit)
            canvas.draw()
            figure.set_layout_engine("none")  # or the frames would jitter
            image = Image.fromarray(np.array(canvas.buffer_rgba())).convert("RGB")
            images.append(image.quantize(palette=_palette(), dither=Image.Dither.FLOYDSTEINBERG))
        pause = int(np.clip(5000 / len(images), 50, 600))
        images[0].save(file, "GIF", save_all=True, append_images=images[1:], duration=pause, loop=0)


def _palette() -> Image.Image:
    """A GIF has 256 colours. Spent on the colour scale and on greys, they leave no bands."""
    scale, greys = colormaps[_COLOURS](np.linspace(0, 1, 239))[:, :3], np.linspace([0] * 3, 1, 17)
    palette = Image.new("P", (1, 1))
    palette.putpalette(np.round(255 * np.vstack([scale, greys])).astype(np.uint8).tobytes())
    return palette


def _colour_bar(figure: Figure, axes: Any, name: str, limit: float, **options: Any) -> None:
    colours = ScalarMappable(Normalize(-limit, limit), _COLOURS)
    ticks = MaxNLocator(4, symmetric=True)
    bar = figure.colorbar(colours, ax=axes, shrink=0.7, pad=0.02, ticks=ticks, **options)
    bar.ax.set_xlabel(f"${name}$")
    bar.ax.tick_params(labelsize=8, width=0.5)
    bar.ax.yaxis.get_offset_text().set(size=8, horizontalalignment="left")
