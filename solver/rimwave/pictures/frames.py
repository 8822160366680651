"""A run's fields in a plane or on its walls, frame by frame, as numbers that can be drawn."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from rimwave.case.tables import plane_of
from rimwave.output.checkpoint import stored_case
from rimwave.pictures import geometry
from rimwave.pictures.excerpt import Excerpt
from rimwave.pictures.style import spread
from rimwave.support.arrays import Floats

LIGHT = np.array([0.3, -0.6, 0.74])

type Frame = dict[str, Floats]


class Frames:
    def __init__(self, folder: Path, snapshots: list[tuple[float, str]]) -> None:
        self._folder = folder
        self._case = stored_case(folder)
        on = self._case.get("output", {}).get("fields_on")
        plane = None if on in (None, "walls") else plane_of(on)
        self._excerpt = excerpt = Excerpt(folder / snapshots[-1][1], plane)
        self._snapshots = [x for x in snapshots if excerpt.fits(folder / x[1])]
        self._mesh = mesh = excerpt.mesh
        self._low, self._high, self._width, self._level = (
            excerpt.low,
            excerpt.high,
            excerpt.width,
            excerpt.level,
        )
        self._is_flat = mesh.nodes.shape[1] == 2
        self.has_plane, self._has_surface = (
            self._is_flat or not excerpt.is_walls,
            not (self._is_flat or plane),
        )
        pieces = 600 if self._is_flat else 12_000
        self._bulk = geometry.patch(
            mesh.cell,
            mesh.cells[excerpt.shown],
            pieces if excerpt.is_walls else 30_000 if self._is_flat else 100_000,
        )
        if excerpt.is_walls:  # which side is the outer one is not known, so all face the light
            self._surface, normals = self._bulk, geometry.unit_normals(mesh, self._bulk)
            self._normals = normals * np.sign(normals @ LIGHT[: normals.shape[-1]])[..., None]
        else:
            self._surface, self._normals = geometry.outer_surface(mesh, *excerpt.exterior, pieces)

    def _frames(self, most: int) -> Iterator[tuple[float, Frame]]:
        for t, name in spread(self._snapshots, most):
            yield t, self._excerpt.frame(self._folder / name)

    def rasters(self, most: int, pixels: int) -> tuple[dict[str, Floats], list[float], Floats, str]:
        """The two axes of a grid in the plane, some times, u there at each, and what is shown."""
        low, high = self._low[:2], self._high[:2]
        counts = np.maximum(pixels * (high - low) / (high - low).max(), 2).astype(int)
        axes = {
            self._name(k): low[k] + (np.arange(n) + 0.5) * (high - low)[k] / n
            for k, n in enumerate(counts)
        }
        times, frames = [], []
        for t, frame in self._frames(most):
            specks = self._mesh.nodes[self._excerpt.specks, :2], frame["u"][self._excerpt.specks]
            frames.append(geometry.rasterised(self._plane(frame), specks, *axes.values()))
            times.append(t)
        where = "" if self._is_flat else self._slice.replace("$", "")
        return axes, times, np.array(frames), where

    def wall_values(self, most: int) -> tuple[Floats, list[float], Floats]:
        """The corners of the walls' pieces, some times, and u on each piece at each."""
        times, frames = zip(
            *((t, self._piece_means(x)) for t, x in self._frames(most)), strict=True
        )
        return self._bulk.at_corners(self._mesh.nodes), list(times), np.array(frames)

    def _piece_means(self, frame: Frame) -> Floats:
        return self._bulk.at_corners(frame["u"][:, None]).mean(axis=(1, 2))

    @property
    def is_walls(self) -> bool:
        return self._excerpt.is_walls

    @property
    def _slice(self) -> str:
        level = round(self._level / self._width, 3) * self._width + 0
        return f"The slice ${self._name(2)}$ = {level:.3g}."

    def _name(self, axis: int) -> str:
        return "xyz"[self._excerpt.axes[axis]]

    def _plane(self, frame: Frame) -> Floats:
        """Triangles, with the coordinates and then u at their corners."""
        corners = self._bulk.at_corners(np.column_stack([self._mesh.nodes, frame["u"]]))
        return corners if self._is_flat else geometry.cut(corners, self._level)
