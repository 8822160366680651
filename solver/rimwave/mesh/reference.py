"""Reference cells with equispaced nodes, in Basix's order."""

import math
from dataclasses import dataclass, replace
from functools import cache, cached_property, lru_cache
from typing import Any, Self

import basix
import numpy as np

from rimwave.support.arrays import Floats, Indices

MAX_ORDER = 8
HIGHEST_ORDER = 4  # of the solution, unless it is lumped
TENSOR_CELLS = ("quadrilateral", "hexahedron")
HIGHEST_LUMPED_ORDER = {"interval": 8, "triangle": 4, "tetrahedron": 3} | dict.fromkeys(
    TENSOR_CELLS, 8
)
CELL_DIMENSION = {
    "interval": 1,
    "triangle": 2,
    "quadrilateral": 2,
    "tetrahedron": 3,
    "hexahedron": 3,
}
_FACET_OF = {
    "triangle": "interval",
    "quadrilateral": "interval",
    "tetrahedron": "triangle",
    "hexahedron": "quadrilateral",
}


@dataclass(frozen=True)
class ReferenceCell:
    name: str
    order: int

    @classmethod
    def with_nodes(cls, name: str, count: int) -> Self | None:
        cells = (cls(name, order) for order in range(1, MAX_ORDER + 1))
        return next((cell for cell in cells if cell.node_count == count), None)

    @property
    def facet(self) -> "ReferenceCell":
        return (
            PointCell("point", 1)
            if self.dimension == 1
            else replace(self, name=_FACET_OF[self.name])
        )

    @property
    def straight(self) -> Self:
        """The same cell with nodes at its vertices only."""
        return replace(self, order=1)

    @property
    def dimension(self) -> int:
        return CELL_DIMENSION[self.name]

    @property
    def is_simplex(self) -> bool:
        return self.name not in TENSOR_CELLS

    @property
    def vertex_count(self) -> int:
        return self.dimension + 1 if self.is_simplex else 2**self.dimension

    @property
    def node_count(self) -> int:
        if self.is_simplex:
            return math.comb(self.order + self.dimension, self.dimension)
        return int((self.order + 1) ** self.dimension)

    @property
    def nodes_for_each(self) -> float:
        """A large mesh has about so many nodes for each cell."""
        return float(
            self.order**self.dimension / (math.factorial(self.dimension) if self.is_simplex else 1)
        )

    @property
    def edges(self) -> Indices:
        """The two vertices of each."""
        return np.array(basix.topology(basix.CellType[self.name])[1])

    @property
    def side_nodes(self) -> Indices:
        """The nodes of each facet, in that facet's own order."""
        sides = np.array(basix.topology(basix.CellType[self.name])[-2])
        return self.node_numbers(self.facet.straight.positions(self.nodes[sides], self.facet.nodes))

    @property
    def element(self) -> Any:
        return _equispaced_element(self.name, self.order)

    @cached_property
    def nodes(self) -> Floats:
        return self.element.points

    @property
    def vtk_places(self) -> Indices:
        """For each node, its place in VTK's order, which is also XDMF's."""
        import dolfinx  # not before, as the process that runs Gmsh has no use for it

        cell_type = dolfinx.mesh.to_type(self.name)
        return np.array(dolfinx.cpp.io.perm_vtk(cell_type, len(self.nodes)), dtype=int)

    def shape_functions(self, points: Floats) -> Floats:
        """Their values, as [point, node]."""
        return self._tabulated(0, points)[0]

    def shape_gradients(self, points: Floats) -> Floats:
        """Their derivatives, as [point, direction, node]."""
        return self._tabulated(1, points)[1:].swapaxes(0, 1)

    def _tabulated(self, derivatives: int, points: Floats) -> Floats:
        if len(points) > 3400:  # no rule's, and not met again
            return self.element.tabulate(derivatives, np.ascontiguousarray(points))[..., 0]
        return _table(self, derivatives, np.asarray(points, float).tobytes())

    def positions(self, cell_nodes: Floats, points: Floats) -> Floats:
        """Reference points mapped into cells given as [cell, node, axis]: [cell, point, axis]."""
        return _contracted(self.shape_functions(points), cell_nodes)

    def tangents(self, cell_nodes: Floats, points: Floats) -> Floats:
        """The transposed Jacobians at reference points, as [cell, point, direction, axis]."""
        return _contracted(self.shape_gradients(points), cell_nodes)

    def quadrature(self, degree: int) -> tuple[Floats, Floats]:
        # Basix's default for tetrahedra has a negative weight at some degrees. At 6 it has none,
        # and has the symmetry that a kernel makes use of.
        simplex = self.is_simplex and self.dimension > 1 and (self.dimension, degree) != (3, 6)
        rule = basix.QuadratureType.xiao_gimbutas if simplex else basix.QuadratureType.default
        return basix.make_quadrature(basix.CellType[self.name], degree, rule=rule)

    def node_numbers(self, points: Floats) -> Indices:
        """Which nodes these reference points are, or -1 for a point that is none."""
        distances = np.abs(points[..., None, :] - self.nodes).sum(axis=-1)
        return np.where(distances.min(axis=-1) < 1e-9, distances.argmin(axis=-1), -1)

    def clamp(self, points: Floats) -> Floats:
        """Move points that are outside the cell on to its boundary."""
        points = np.clip(points, 0, 1)
        if self.is_simplex:
            points /= np.maximum(points.sum(axis=-1, keepdims=True), 1)
        return points


class PointCell(ReferenceCell):
    """The end of an interval, with the measure 1. Basix has no elements for it."""

    @property
    def dimension(self) -> int:
        return 0

    @cached_property
    def nodes(self) -> Floats:
        return np.zeros((1, 0))

    def _tabulated(self, derivatives: int, points: Floats) -> Floats:
        return np.ones((1, len(points), 1))

    def quadrature(self, degree: int) -> tuple[Floats, Floats]:
        return self.nodes, np.ones(1)


@cache
def _equispaced_element(name: str, order: int) -> Any:
    variant = basix.LagrangeVariant.equispaced
    return basix.create_element(basix.ElementFamily.P, basix.CellType[name], order, variant)


@lru_cache(maxsize=12)
def _table(cell: ReferenceCell, derivatives: int, points: bytes) -> Floats:
    """Large meshes are worked through in batches, each of which asks for the same table."""
    given = np.frombuffer(points).reshape(-1, cell.dimension)
    return cell.element.tabulate(derivatives, given.copy())[..., 0]


def _contracted(table: Floats, cell_nodes: Floats) -> Floats:
    """[..., node] with [cell, node, axis] in one product of matrices, as [cell, ..., axis]."""
    return np.moveaxis(np.tensordot(np.moveaxis(cell_nodes, 2, 0), table, (2, -1)), 0, -1)


def determinants(matrices: Floats) -> Floats:
    """Of many small matrices; far faster than LAPACK on each."""
    if matrices.shape[-1] == 1:
        return matrices[..., 0, 0]
    first, second = matrices[..., 0, :], matrices[..., 1, :]
    if matrices.shape[-1] == 2:
        return first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0]
    a, b, c = (np.moveaxis(row, -1, 0) for row in (first, second, matrices[..., 2, :]))
    x, y, z = ((a[k - 2] * b[k - 1] - a[k - 1] * b[k - 2]) * c[k] for k in range(3))
    return x + y + z


def normals(tangents: Floats) -> Floats:
    """Vectors normal to a curve or surface, as long as its length or area element."""
    if tangents.shape[-1] == 1:
        return np.ones((*tangents.shape[:-2], 1))
    if tangents.shape[-1] == 2:
        return tangents[..., 0, ::-1] * [1, -1]
    return np.cross(tangents[..., 0, :], tangents[..., 1, :])


# Three numberings of a tetrahedron, each with another diagonal from edge 02 to edge 13.
TURNS = np.array([[0, 1, 2, 3], [0, 2, 3, 1], [0, 3, 1, 2]])


def best_turns(corners: Floats) -> Indices:
    """For each tetrahedron, the turn with the shortest diagonal. The others spoil its children."""
    lengths = np.linalg.norm([1, -1, 1, -1] @ corners[:, TURNS], axis=-1)
    return (lengths * (1 + 1e-6 * np.arange(3))).argmin(axis=1)  # rounding must not settle a tie
