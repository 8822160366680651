"""The little that a solver may know of cells: what is usual among them."""

from collections.abc import Callable

import numpy as np

from rimwave.algebra.layout import Layout
from rimwave.mesh.plain import bounding_box
from rimwave.support.arrays import Floats, Indices


class CellTable:
    def __init__(
        self,
        layout: Layout,
        nodes: Indices,
        dimension: int,
        coordinates: Callable[[], Floats] | None = None,
    ) -> None:
        """`nodes` are those of each cell. Only `modes` asks for their `coordinates`."""
        self.layout, self._nodes, self._coordinates = layout, nodes, coordinates
        self.width: int = nodes.shape[1]  # nodes in a cell
        self.dimension = dimension

    def along_longest_side(self) -> Floats:
        """A vector whose u rises from −1 to 1 along the longest side of the mesh's box."""
        assert self._coordinates
        low, high = bounding_box(self.layout.comm, points := self._coordinates())
        axis = int((high - low).argmax())
        local = np.zeros(self.layout.local_size)
        local[self.layout.u.places] = points[:, axis] - (low + high)[axis] / 2
        return 2 * local[self.layout.owned] / (high - low)[axis]

    def peaks(self, vector: Floats) -> Floats:
        """The largest of a vector's u in each of this rank's cells."""
        return self.layout.with_ghosts(vector)[self.layout.u.places][self._nodes].max(axis=1)

    def usual_peak(self, vector: Floats) -> float:
        """The median cell's, to the next twentieth of an octave, on any number of ranks."""
        levels = np.ceil(20 * np.log2(np.maximum(self.peaks(vector), 1e-300)) + 0.123)
        tallies = np.hstack(self.layout.comm.allgather(np.unique(levels, return_counts=True)))
        return float(
            2 ** (np.quantile(tallies[0], 0.5, weights=tallies[1], method="inverted_cdf") / 20)
        )
