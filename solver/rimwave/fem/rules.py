"""Quadrature rules on a region, and the geometry at their points."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from rimwave.fem.space import Points, Region, as_variables
from rimwave.mesh.reference import determinants, normals
from rimwave.support.arrays import Floats, Indices, Mask

type Values = Floats | float  # of a coefficient: [cell, point], or one number

_BATCH = 100_000  # points at a time, so that no temporary array is as large as the mesh
_STRAIGHT = 1e-9  # of a cell's size; Gmsh's own coordinates are good to some 1e-12


class Rule:
    def __init__(self, region: Region, degree: int | None) -> None:
        """With no degree, it is the rule whose points are the nodes."""
        self.region, self.is_at_nodes = region, degree is None
        if degree is None:
            self.reference, self.weights = region.nodal_rule
        else:
            self.reference, self.weights = region.cell.quadrature(degree)

    @cached_property
    def points(self) -> Points:
        return self.points_in(slice(None))

    def points_in(self, cells: Indices | slice) -> Points:
        """x, y and z as [cell, point]. On a boundary also a unit normal: nx, ny and nz."""
        cell, coordinates = self.region.cell, self.region.cell_coordinates(cells)
        # A coefficient that jumps at a cell's side must be read on the inside.
        inside = self.reference + 1e-7 * self.is_at_nodes * (cell.nodes.mean(0) - self.reference)
        positions = cell.positions(coordinates, inside)
        points = as_variables(positions)
        if cell.dimension < coordinates.shape[-1]:
            normal = normals(cell.tangents(coordinates, self.reference))
            normal /= np.linalg.norm(normal, axis=-1, keepdims=True)
            points |= {f"n{axis}": values for axis, values in as_variables(normal).items()}
            if (behind := self.region.behind) is not None:  # see physics/sheet.py
                points["inward"] = 0.2 * ((behind[cells, None] - positions) * normal).sum(axis=-1)
        return points

    def batches(self, cells: Indices | None = None) -> Iterator[Indices]:
        cells = np.arange(len(self.region.cell_unknowns)) if cells is None else cells
        size = 1 + _BATCH // len(self.weights)
        return (cells[start : start + size] for start in range(0, len(cells), size))

    @cached_property
    def is_affine(self) -> Mask:
        cell, found = self.region.cell, [np.zeros(0, bool)]
        axes = cell.node_numbers(np.eye(cell.dimension))
        for cells in self.batches():
            nodes = self.region.cell_coordinates(cells)
            nodes -= nodes[:, :1]
            bulge = np.abs(nodes - cell.nodes @ nodes[:, axes]).max(axis=(1, 2))
            width = np.abs(nodes[:, axes]).max(axis=2).min(axis=1, initial=np.inf)
            found.append(bulge <= _STRAIGHT * width)
        return np.concatenate(found)

    def tangents(self, cells: Indices) -> Floats:
        """As [cell, point, direction, axis], with one point if all of the cells are affine."""
        cell, nodes = self.region.cell, self.region.cell_coordinates(cells)
        points = (
            cell.nodes.mean(0, keepdims=True) if self.is_affine[cells].all() else self.reference
        )
        return cell.tangents(nodes - nodes[:, :1], points)

    def weighted(self, values: Values, cells: Indices | slice = slice(None)) -> Values:
        """Times the weight of any symmetry."""
        if not self.region.symmetry:
            return values
        coordinates = self.region.cell_coordinates(cells)
        return values * self.region.symmetry.weights(
            self.region.cell.positions(coordinates, self.reference)
        )

    def lumped(self, values: Values) -> Floats:
        """The diagonal of ∫ values u φ, by the rule at the nodes.

        The weights are positive, so each entry has the sign of the coefficient. Row sums would not.
        """
        diagonal = np.zeros(self.region.size)
        for cells in self.batches():
            shares = (
                measures(self.tangents(cells))
                * self.weights
                * self.weighted(part_of(values, cells), cells)
            )
            np.add.at(diagonal, self.region.cell_unknowns[cells].ravel(), shares.ravel())
        return diagonal


def part_of(values: Values, cells: Indices) -> Values:
    return values[cells] if isinstance(values, np.ndarray) and values.ndim else values


def measures(tangents: Floats) -> Floats:
    """Lengths, areas or volumes over those in the reference cell."""
    if tangents.shape[-2] < tangents.shape[-1]:
        return np.linalg.norm(normals(tangents), axis=-1)
    return np.abs(determinants(tangents))


def duals(tangents: Floats) -> Floats:
    """The gradients of the reference coordinates, in the same layout as the tangents."""
    rows = list(np.moveaxis(tangents, -2, 0))
    if len(rows) < tangents.shape[-1]:
        return duals(np.stack([*rows, normals(tangents)], axis=-2))[..., :-1, :]
    if len(rows) == 1:
        return 1 / tangents
    if len(rows) == 2:
        cofactors = [rows[1][..., ::-1] * [1, -1], rows[0][..., ::-1] * [-1, 1]]
    else:
        cofactors = [np.cross(rows[k - 2], rows[k - 1]) for k in range(3)]
    return np.stack(cofactors, axis=-2) / determinants(tangents)[..., None, None]
