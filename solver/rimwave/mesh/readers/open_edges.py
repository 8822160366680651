"""A picture of where a surface is open."""

from contextlib import suppress
from pathlib import Path

import numpy as np

from rimwave.mesh.readers.enclosure import OpenSurfaceError
from rimwave.support.errors import InputError

_MOST_TRIANGLES = 20_000


def with_picture(error: OpenSurfaceError, model: Path) -> InputError:
    """It is drawn in the working folder, as a refused job has no folder of its own."""
    from matplotlib.figure import Figure  # slow to import
    from mpl_toolkits.mplot3d.art3d import Line3DCollection, Poly3DCollection

    figure, path = Figure((11, 5), layout="constrained"), Path(f"{model.stem}-open-edges.png")
    low, high = error.triangles.min(axis=(0, 1)), error.triangles.max(axis=(0, 1))
    high = np.maximum(high, low + 0.01 * (high - low).max())
    faces = error.triangles[:: 1 + len(error.triangles) // _MOST_TRIANGLES]
    for index, turn in enumerate((-60, 150), 1):
        axes = figure.add_subplot(1, 2, index, projection="3d", azim=turn, computed_zorder=False)
        axes.add_collection(
            Poly3DCollection(faces, fc=(0.4, 0.5, 0.6, 0.07), ec=(0, 0, 0, 0.15), lw=0.3)
        )
        axes.add_collection(Line3DCollection(error.edges, colors="#D55E00", linewidths=2.5))
        limits = dict(zip(("xlim", "ylim", "zlim"), zip(low, high, strict=True), strict=True))
        axes.set(xlabel="x", ylabel="y", zlabel="z", **limits)
        axes.set_box_aspect(high - low, zoom=0.9)
    figure.suptitle("The edges at which the surface is open, from two sides")
    with suppress(OSError):
        figure.savefig(path, dpi=110)
        return InputError(f"{error} {path} shows those edges.")
    return InputError(str(error))
