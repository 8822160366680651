"""The part of a field's file that a picture shows, found without holding the whole mesh."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from rimwave.mesh.plain import PlainMesh
from rimwave.output.vtu import MappedVtu
from rimwave.support.arrays import Indices

PIXELS = 500  # across a picture
_AT_ONCE = 2_000_000  # nodes or facets
_MOST_DRAWN = 400_000  # nodes in a plane, beyond which small cells become specks


class Excerpt:
    """In 3D it is the cells that a plane cuts, with that plane's axis last, and the outer cells."""

    def __init__(self, path: Path, plane: tuple[int, float] | None) -> None:
        self._file = file = MappedVtu(path)
        cell, dimension = file.cell, file.nodes.shape[1]
        across = plane[0] if plane and dimension == 3 else dimension - 1
        self.axes = sorted(range(dimension), key=lambda axis: axis == across)
        self.low, self.high = (x(file.nodes, axis=0)[self.axes] for x in (np.min, np.max))
        self.width = float((self.high - self.low).max())
        self.level = (plane[1] if plane else (self.low[-1] + self.high[-1]) / 2) + 1e-7 * self.width
        self.level = float(min(self.level, self.high[-1] - 1e-7 * self.width))
        self.is_walls = cell.dimension < dimension

        shown: Indices
        specks: Indices
        specks = outer = sides = np.empty(0, int)
        if self.is_walls or (dimension == 2 and len(file.nodes) <= _MOST_DRAWN):
            shown = np.arange(file.count)
        elif dimension == 2:
            shown, specks = self._large_cells_and_specks()
        else:
            shown = self._cells_across(across)
        if not self.is_walls:
            outer, sides = np.divmod(self._exterior(), len(cell.side_nodes))
        kept = np.union1d(shown, outer)
        cells = file.cells(kept)
        self._nodes = np.union1d(cells, specks)
        self.mesh = PlainMesh(
            cell, file.nodes[self._nodes][:, self.axes], self._nodes.searchsorted(cells), []
        )
        self.shown, self.specks = kept.searchsorted(shown), self._nodes.searchsorted(specks)
        self.exterior = kept.searchsorted(outer), sides

    def fits(self, path: Path) -> bool:
        """A resumed run may have changed output.fields_on."""
        file, own = MappedVtu(path), self._file
        return file.count == own.count and np.array_equal(file.nodes[:100], own.nodes[:100])

    def frame(self, path: Path) -> dict[str, Any]:
        """The fields of a file that fits."""
        file = MappedVtu(path)
        return {name: values[self._nodes] for name, values in file.fields.items()}

    def _batches(self) -> Iterator[slice]:
        size = _AT_ONCE // self._file.cell.node_count
        return (slice(start, start + size) for start in range(0, self._file.count, size))

    def _cells_across(self, axis: int) -> Indices:
        found = []
        for some in self._batches():
            heights = self._file.nodes[self._file.cells(some), axis]
            crosses = (heights.min(axis=1) <= self.level) & (heights.max(axis=1) >= self.level)
            found.append(some.start + np.flatnonzero(crosses))
        return np.concatenate(found)

    def _large_cells_and_specks(self) -> tuple[Indices, Indices]:
        """The cells that are larger than a pixel, and a node for each pixel with smaller ones."""
        large, specks = [], np.full((PIXELS + 1, PIXELS + 1), -1)
        for some in self._batches():
            cells = self._file.cells(some)
            corners = (self._file.nodes[cells] - self.low) * (PIXELS / self.width)
            is_large = np.ptp(corners, axis=1).max(axis=1) > 2
            large.append(some.start + np.flatnonzero(is_large))
            specks[*corners[~is_large].astype(int).T] = cells[~is_large].T
        return np.concatenate(large), specks[specks >= 0]

    def _exterior(self) -> Indices:
        """Of all cells' sides, those that are met once. Each pass takes a share of the vertices."""
        file, found = self._file, []
        corners = file.cell.straight.side_nodes
        passes = 1 + file.count * len(corners) // _AT_ONCE
        for share in range(passes):
            rows = []
            for some in self._batches():
                facets = file.vertices(some)[:, corners].reshape(-1, corners.shape[1])
                chosen = np.flatnonzero(facets.sum(axis=1) % passes == share)
                rows.append(
                    np.column_stack([some.start * len(corners) + chosen, np.sort(facets[chosen])])
                )
            table = np.vstack(rows)
            table = table[np.lexsort(table[:, 1:].T)]
            differs = np.r_[True, np.diff(table[:, 1:], axis=0).any(axis=1), True]
            found.append(table[(differs[:-1] & differs[1:])[: len(table)], 0])
        return np.concatenate(found)
