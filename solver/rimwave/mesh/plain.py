"""A mesh as plain arrays: what the readers give, before it is partitioned."""

from dataclasses import dataclass, replace
from typing import Self

from mpi4py import MPI

import numpy as np

from rimwave.mesh.reference import ReferenceCell
from rimwave.support.arrays import Floats, Indices
from rimwave.support.errors import InputError
from rimwave.support.parallel import Comm


@dataclass(frozen=True)
class PlainGroup:
    dimension: int
    number: int
    name: str
    corners: Indices  # the vertices of each member, as node numbers


@dataclass(frozen=True)
class PlainMesh:
    """One rank's share. Nodes are numbered through all the shares, in the order of the ranks."""

    cell: ReferenceCell
    nodes: Floats
    cells: Indices
    groups: list[PlainGroup]

    def empty_share(self) -> Self:
        groups = [replace(group, corners=group.corners[:0]) for group in self.groups]
        return replace(self, nodes=self.nodes[:0], cells=self.cells[:0], groups=groups)


def bounding_box(comm: Comm, points: Floats) -> tuple[Floats, Floats]:
    low = np.min(comm.allgather(points.min(axis=0, initial=np.inf)), axis=0)
    high = np.max(comm.allgather(points.max(axis=0, initial=-np.inf)), axis=0)
    return low, high


def flattened(comm: Comm, mesh: PlainMesh) -> PlainMesh:
    """Check the coordinates, and drop the z of a plane mesh."""
    if not comm.allreduce(bool(np.isfinite(mesh.nodes).all()), MPI.LAND):
        raise InputError("some coordinates are not finite numbers. Export the mesh again.")
    if mesh.nodes.shape[1] == mesh.cell.dimension:
        return mesh
    low, high = bounding_box(comm, mesh.nodes)
    if high[2] - low[2] > 1e-9 * (high - low).max() + 1e-14 * abs(high[2]):
        raise InputError(
            f"it has only surface cells, and they are not planar in x and y: z runs from "
            f"{low[2]:g} to {high[2]:g}. A 2D mesh must be flat, at constant z. If this is the "
            "surface of a 3D body, its volume cells were not saved: add a Physical Volume and "
            "mesh it in 3D."
        )
    return replace(mesh, nodes=np.ascontiguousarray(mesh.nodes[:, :2]))
