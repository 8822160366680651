"""Where each unknown sits in a vector."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from rimwave.algebra.halo import Halo
from rimwave.algebra.pool import Pool
from rimwave.support.arrays import Floats, Indices, Mask

type Selection = Indices | slice


@dataclass(frozen=True, eq=False)
class Field:
    """The unknowns of one name. Called with nodes, it gives their places in a local vector."""

    name: str
    nodes: Selection  # at which it has an unknown, in rising order
    places: Selection  # of those

    def __call__(self, nodes: Selection) -> Selection:
        if isinstance(nodes, slice):
            return self.places
        if isinstance(self.places, slice):
            return nodes + self.places.start
        return self.places[
            nodes if isinstance(self.nodes, slice) else self.nodes.searchsorted(nodes)
        ]


class Layout:
    """A vector holds this rank's own unknowns: those of the `extra` fields, then u at each node.

    A local vector has the ghosts as well: [ghost extra | own extra | own u | ghost u]. In this
    order both the rank's own unknowns and DOLFINx's array for u are slices of it.
    """

    def __init__(self, node_halo: Halo, node_count: int, extra: Mapping[str, Mask]) -> None:
        """`extra` marks the nodes of each further field, alike on all ranks that hold them."""
        self.comm = node_halo.comm
        is_ghost = np.zeros(node_count, dtype=bool)
        is_ghost[node_halo.ghosts] = True
        ghost_start, own_start = 0, sum(int((x & is_ghost).sum()) for x in extra.values())
        first_own, self.fields = own_start, dict[str, Field]()
        for name, marked in extra.items():
            nodes = np.flatnonzero(marked)
            ghostly = is_ghost[nodes]
            places = np.where(
                ghostly, ghost_start + np.cumsum(ghostly), own_start + np.cumsum(~ghostly)
            )
            self.fields[name] = Field(name, nodes, places - 1)
            ghost_start, own_start = ghost_start + ghostly.sum(), own_start + (~ghostly).sum()
        own_start, own_nodes = int(own_start), node_count - len(node_halo.ghosts)
        places_of_u: Selection = slice(own_start, None)
        if is_ghost[:own_nodes].any():  # a periodic seam makes ghosts of some of our own nodes
            places_of_u = own_start + np.argsort(np.argsort(is_ghost, kind="stable"))
        self.u = self.fields["u"] = Field("u", slice(None), places_of_u)

        self.views: list[str] = []
        self.u_start = own_start
        self.local_size = own_start + node_count
        self.owned = slice(first_own, own_start + own_nodes)
        self.size = self.owned.stop - self.owned.start
        self.extra_size = own_start - first_own  # of its own unknowns, those that are not u
        self.global_size: int = self.comm.allreduce(self.size)
        self.halo = self._halo_from(node_halo, node_count)
        own = [
            x.nodes[~is_ghost[x.nodes]]
            for x in self.fields.values()
            if not isinstance(x.nodes, slice)
        ]
        self._extra_hosts = np.asarray(self.u(np.concatenate([np.empty(0, int), *own]))) - first_own
        self.pool = Pool(self.local_size)
        self._remembered: tuple[Floats, Floats, dict[Any, Floats]] | None = None

    def add_view(self, name: str, nodes: Indices, twins: Indices) -> None:
        """A field that at the `nodes` is the u of their `twins`, on the other side of a sheet."""
        self.fields[name] = Field(name, nodes, self.u(twins))
        self.views.append(name)

    @property
    def unknown_fields(self) -> list[Field]:
        """Without the views."""
        return [x for x in self.fields.values() if x.name not in self.views]

    @property
    def on_sheets(self) -> Mask:
        """The entries at the nodes, of either side, that the views couple."""
        marked = np.zeros(self.local_size, dtype=bool)
        for view in (self.fields[name] for name in self.views):
            marked[view.places] = marked[self.u(view.nodes)] = True
        return self.halo.anywhere(marked)[self.owned][self.hosts]

    def _halo_from(self, node_halo: Halo, node_count: int) -> Halo:
        routes = []
        for field in self.fields.values():
            places = np.full(node_count, -1)
            places[field.nodes] = np.arange(self.local_size)[field.places]
            here = places[node_halo.ghosts]
            node_halo.update(places)
            routes.append(
                np.array([here, node_halo.owners, places[node_halo.ghosts]])[:, here >= 0]
            )
        return Halo(self.comm, self.local_size, *np.hstack(routes))

    @property
    def hosts(self) -> Indices:
        """For each entry of a vector, the place of the u at its node."""
        return np.r_[self._extra_hosts, self.extra_size : self.size]

    def belonging_to(self, names: Iterable[str]) -> Mask:
        """Which entries of a vector are of these fields."""
        marked = np.zeros(self.local_size, dtype=bool)
        for name in names:
            marked[self.fields[name].places] = True
        return marked[self.owned]

    def covering(self, selections: list[Selection]) -> Selection:
        """The entries of a vector that any rank selects in its local ones, or a slice with them."""
        marked = np.zeros(self.local_size, dtype=bool)
        for places in selections:
            marked[places] = True
        own = np.flatnonzero(self.halo.anywhere(marked)[self.owned])
        is_dense = len(own) and 2 * len(own) > own[-1] - own[0]
        return slice(own[0], own[-1] + 1) if is_dense else own

    def new_local(self) -> Floats:
        return self.pool.take()

    def new_vector(self) -> Floats:
        """With room for its ghosts around it, so that `with_ghosts` need not copy it."""
        return self.pool.take() if self.halo.is_empty else self.pool.take_part(self.owned)

    def with_ghosts(self, vector: Floats) -> Floats:
        if self.halo.is_empty:
            return vector
        if vector.base is not None and self.pool.is_only_part(vector):
            self.halo.update(vector.base)
            return vector.base
        local = (
            self.new_local() if vector.dtype == float else np.empty(self.local_size, vector.dtype)
        )
        local[self.owned] = vector
        self.halo.update(local)
        return local

    def summed(self, local: Floats) -> Floats:
        """Add the contributions at ghosts to their owners, in place, and return the own part."""
        self.halo.accumulate(local)
        return local[self.owned]

    def global_numbers(self) -> Any:
        """For each place in a local vector, its row in a distributed matrix."""
        return self.with_ghosts(np.arange(self.size) + (self.comm.exscan(self.size) or 0))

    def remember(self, vector: Floats) -> None:
        """Freeze a vector and keep its products with matrices, until another takes its place."""
        vector.flags.writeable = False
        self._remembered = vector, self.with_ghosts(vector), {}

    def remembers(self, vector: Floats) -> bool:
        return self._remembered is not None and self._remembered[0] is vector

    def recall(self, vector: Floats) -> tuple[Floats, dict[Any, Floats]]:
        """A vector with its ghosts, and those of its products that are known."""
        if self._remembered and self._remembered[0] is vector:
            return self._remembered[1:]
        return self.with_ghosts(vector), {}
