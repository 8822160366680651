"""A distributed DOLFINx mesh with its named groups."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np

from rimwave.mesh.plain import PlainGroup, PlainMesh
from rimwave.mesh.reference import ReferenceCell
from rimwave.support.arrays import Floats, Indices
from rimwave.support.errors import InputError, suggest
from rimwave.support.parallel import Comm


@dataclass(frozen=True)
class Group:
    dimension: int
    number: int
    name: str
    members: Indices  # this rank's cells or facets
    strays: int = 0  # facets in the file, over all ranks, that belong to no cell

    def __str__(self) -> str:
        return f"'{self.name}' ({self.number})" if self.name else str(self.number)


@dataclass(frozen=True)
class Cut:
    """The sheets of one kind of wall, once the mesh is open there. The columns are the sides."""

    kind: Any
    key: str  # of the first
    cells: Indices
    facets: Indices


@dataclass(frozen=True)
class Domain:
    comm: Comm
    mesh: Any
    cell: ReferenceCell
    cell_ids: Indices  # the same for a cell on any number of ranks
    groups: list[Group]
    solution_order: int | None = None  # where that is not the geometry's
    is_refined_in_parallel: bool = False  # where Gmsh could have done it, with other nodes
    cuts: list[Cut] = field(default_factory=list)
    boundary: Indices = field(init=False)  # this rank's exterior facets

    def __post_init__(self) -> None:
        object.__setattr__(self, "boundary", _exterior_facets(self.mesh.topology))

    @property
    def order(self) -> int:
        return self.solution_order or self.cell.order

    @property
    def dimension(self) -> int:
        return self.cell.dimension

    @cached_property
    def cell_nodes(self) -> Indices:
        """DOLFINx copies them at each call."""
        return self.mesh.geometry.dofmaps[0]

    @property
    def nodes(self) -> Floats:
        return self.mesh.geometry.x[:, : self.dimension]

    @cached_property
    def cell_facets(self) -> Indices:
        facets = self.mesh.topology.connectivity(self.dimension, self.dimension - 1).array
        return facets.reshape(
            -1, self.dimension + 1 if self.cell.is_simplex else 2 * self.dimension
        )

    def centres(self, cells: Indices) -> Floats:
        return self.nodes[self.cell_nodes[cells]].mean(axis=-2)

    def plain(self) -> PlainMesh:
        """This rank's share, without the groups."""
        numbering = self.mesh.geometry.index_map()
        cells = numbering.local_to_global(self.cell_nodes.ravel()).reshape(self.cell_nodes.shape)
        return PlainMesh(self.cell, np.array(self.nodes[: numbering.size_local]), cells, [])

    def cells_at(self, facets: Indices) -> Indices:
        """The cell behind each facet, or one of the two."""
        cells = self.mesh.topology.connectivity(self.dimension - 1, self.dimension)
        return cells.array[cells.offsets[facets]]

    def corners_of(self, facets: Indices) -> Indices:
        """The geometry's nodes at the vertices of each facet."""
        cells = self.cells_at(facets)
        sides = (self.cell_facets[cells] == facets[:, None]).argmax(axis=1)
        vertices = np.array(basix.topology(basix.CellType[self.cell.name])[-2])
        return self.cell_nodes[cells[:, None], vertices[sides]]

    def owned(self, dimension: int, entities: Indices) -> Indices:
        """Of some cells or facets, those that are this rank's own."""
        return entities[entities < self.mesh.topology.index_map(dimension).size_local]

    def count(self, dimension: int, entities: Indices) -> int:
        """How many distinct cells or facets the ranks' lists hold together."""
        return self.comm.allreduce(len(self.owned(dimension, entities)))

    def fingerprints(self) -> dict[str, int]:
        """For each group, a number that changes with its members and not with the partition."""
        found = {}
        for group in self.groups:
            labels = self.cell_ids[group.members] if group.dimension == self.dimension else None
            if labels is None:
                cells, sides = np.nonzero(np.isin(self.cell_facets, group.members))
                labels = 8 * self.cell_ids[cells] + sides
            mixed = (labels.astype(np.uint64) + 1) * np.uint64(0x9E3779B97F4A7C15)
            mixed = (mixed ^ (mixed >> 29)) * np.uint64(0xBF58476D1CE4E5B9)
            kind = "cell" if group.dimension == self.dimension else "boundary"
            found[f"{kind} group {group}"] = self.comm.allreduce(int(mixed.sum())) % 2**64
        return found

    def select(
        self, dimension: int, labels: Sequence[str | int], key: str, may_be_interior: bool = False
    ) -> Indices:
        """The cells, or the facets, of the groups that a case names under `key`."""
        groups = [group for label in labels for group in self._find(dimension, label, key)]
        for group in groups if dimension < self.dimension else []:
            if group.strays:
                raise InputError(
                    f"{key}: {group.strays} facets of the group {group} belong to no cell, so no "
                    "condition can hold there. Take them out of the group, or mesh what they bound."
                )
            interior = self.count(dimension, np.setdiff1d(group.members, self.boundary))
            if interior and not may_be_interior:
                raise InputError(
                    f"{key}: {interior} facets of the group {group} are interior, with cells on "
                    "both sides. Name another group, or make it a kinetic, neumann, acoustic or "
                    "impedance sheet."
                )
        return np.unique(np.concatenate([group.members for group in groups]))

    def _find(self, dimension: int, label: str | int, key: str) -> list[Group]:
        candidates = [group for group in self.groups if group.dimension == dimension]
        text = str(label).strip()
        found = (
            [group for group in candidates if group.name and group.name == label]
            or [group for group in candidates if str(group.number) == text]
            or [group for group in candidates if text and group.name.lower() == text.lower()]
        )
        if len({group.name for group in found}) == 1:
            return found
        kind = "cell" if dimension == self.dimension else "boundary"
        if not candidates:
            raise InputError(
                f"{key}: there is no group {label!r}, as the mesh has no {kind} groups. "
                "Leave out 'on', or add physical groups to the mesh."
            )
        hint = suggest(text, [group.name for group in candidates]).partition("Choose from")[0]
        raise InputError(
            f"{key}: the mesh has no {kind} group {label!r}. {hint}"
            f"Its {kind} groups are: {', '.join(map(str, candidates))}."
        )


def _exterior_facets(topology: Any) -> Indices:
    facets = dolfinx.mesh.exterior_facet_indices(topology)
    if topology.dim > 1:
        return facets
    # In one dimension, DOLFINx takes a vertex between two ranks for an end.
    cells_around = dolfinx.la.vector(topology.index_map(0))
    cells_around.array[:] = np.diff(topology.connectivity(0, 1).offsets)
    cells_around.scatter_reverse(dolfinx.la.InsertMode.add)
    return facets[cells_around.array[facets] == 1]


def create_mesh(comm: Comm, plain: PlainMesh, partitioner: Any = None) -> Any:
    element = basix.ufl.blocked_element(
        basix.ufl.wrap_element(plain.cell.element), shape=(plain.cell.dimension,)
    )
    mesh = dolfinx.mesh.create_mesh(comm, plain.cells, element, plain.nodes, partitioner)
    dimension = plain.cell.dimension
    mesh.topology.create_connectivity(dimension - 1, dimension)
    return mesh


def origins_of(mesh: Any) -> Indices:
    """For each cell, its number among those that the mesh was made from."""
    return np.array(mesh.topology.original_cell_index, dtype=np.int64)


def placed(comm: Comm, plain: PlainMesh, ranks: Indices) -> Any:
    """A DOLFINx mesh with each cell on the rank that is given for it."""

    def partitioner(*_: Any) -> Any:
        return dolfinx.graph.adjacencylist(ranks.astype(np.int32)[:, None])._cpp_object

    return create_mesh(comm, plain, partitioner)


def _even_partitioner() -> Any:
    """Every step waits for the largest share, so balance matters more than the length of cuts."""
    if not dolfinx.has_ptscotch:
        return None
    scotch = dolfinx.graph.partitioner_scotch(imbalance=0.002)
    return dolfinx.mesh.create_cell_partitioner(scotch, dolfinx.mesh.GhostMode.none, 2)


def distribute(comm: Comm, plain: PlainMesh) -> Domain:
    """Partition a mesh over the ranks."""
    if not comm.allreduce(len(plain.cells)):
        raise InputError("it has no cells. Export the mesh again.")
    try:
        mesh = create_mesh(comm, plain, _even_partitioner() if comm.size > 1 else None)
    except RuntimeError as error:
        raise InputError(
            f"DOLFINx cannot connect its cells ({error}). Look for cells that overlap."
        ) from None
    ids = origins_of(mesh)
    domain = Domain(comm, mesh, plain.cell, ids, [])
    domain.groups.extend(_distribute_group(domain, plain, group) for group in plain.groups)
    return domain


def _distribute_group(domain: Domain, plain: PlainMesh, group: PlainGroup) -> Group:
    comm, mesh = domain.comm, domain.mesh
    given = comm.allreduce(len(group.corners))
    if group.dimension == domain.dimension and given == comm.allreduce(len(plain.cells)):
        members: Indices = np.arange(len(domain.cell_ids), dtype=np.int32)
    else:
        corners = np.array(group.corners[(group.corners >= 0).all(axis=1)], dtype=np.int64)
        vertices, _ = dolfinx.cpp.io.distribute_entity_data(
            mesh.topology._cpp_object,
            mesh.geometry.input_global_indices,
            comm.allreduce(len(plain.nodes), MPI.SUM),
            dolfinx.fem.coordinate_element(mesh.topology.cell_type, 1).create_dof_layout(),
            np.ascontiguousarray(domain.cell_nodes[:, : domain.cell.vertex_count]),
            group.dimension,
            corners,
            np.zeros(len(corners), dtype=np.int32),
        )
        members = _entities_with(domain, group.dimension, vertices)
    strays = given - domain.count(group.dimension, members)
    return Group(group.dimension, group.number, group.name, members, strays)


def _entities_with(domain: Domain, dimension: int, vertices: Indices) -> Indices:
    """The cells or facets that have these vertices. Rows that are none are passed over."""
    width = vertices.shape[1]
    everyone = domain.mesh.topology.connectivity(dimension, 0).array.reshape(-1, width)
    candidates = np.flatnonzero(np.isin(everyone, vertices).all(axis=1))

    def whole_rows(rows: Indices) -> Any:
        return np.sort(rows, axis=1).astype(np.int32).view(f"V{4 * width}").ravel()

    found = np.isin(whole_rows(everyone[candidates]), whole_rows(vertices))
    return candidates[found].astype(np.int32)
