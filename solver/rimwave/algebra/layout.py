"""Where each unknown sits in a vector."""

from collections.abc import Callable
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from rimwave.algebra.halo import Halo, Link
from rimwave.support.arrays import Floats, Indices, Mask

type Selection = Indices | slice
type Field = Callable[[Selection], Selection]  # from the mesh's nodes to places in a local vector


class Layout:
    """A vector holds this rank's own unknowns: w on the acoustic walls, then u.

    A local vector has the ghosts as well: [ghost w | own w | own u | ghost u]. In this order both
    the rank's own unknowns and DOLFINx's array for u are slices of it.
    """

    def __init__(self, node_halo: Halo, owned_nodes: int, on_wall: Mask) -> None:
        self.comm = node_halo.comm
        wall_nodes = np.flatnonzero(on_wall)
        is_ghost = wall_nodes >= owned_nodes
        self.wall_nodes = np.r_[wall_nodes[is_ghost], wall_nodes[~is_ghost]]
        self._u_start = len(wall_nodes)
        self._w_places = np.full(len(on_wall), -1)
        self._w_places[self.wall_nodes] = np.arange(len(wall_nodes))

        self.local_size = self._u_start + len(on_wall)
        self.owned = slice(int(is_ghost.sum()), self._u_start + owned_nodes)
        self.size = self.owned.stop - self.owned.start
        self.global_size: int = self.comm.allreduce(self.size)

        def both_fields(nodes: Indices) -> Indices:
            return np.r_[nodes + self._u_start, self._w_places[nodes[on_wall[nodes]]]]

        links = [
            Link(x.rank, both_fields(x.shared), both_fields(x.ghosts)) for x in node_halo.links
        ]
        self.halo = Halo(self.comm, links)
        self._roomy: WeakValueDictionary[int, Floats] = WeakValueDictionary()
        self._remembered: tuple[Floats, Floats, dict[Any, Floats]] | None = None

    def u(self, nodes: Selection) -> Selection:
        return slice(self._u_start, None) if isinstance(nodes, slice) else nodes + self._u_start

    def w(self, nodes: Selection) -> Selection:
        return self._w_places[nodes]

    def new_vector(self) -> Floats:
        """With room for its ghosts around it, so that `with_ghosts` need not copy it."""
        vector = np.empty(self.local_size)[self.owned]
        self._roomy[id(vector)] = vector
        return vector

    def with_ghosts(self, vector: Floats) -> Floats:
        if not self.halo.links:
            return vector
        if vector.base is not None and self._roomy.get(id(vector)) is vector:
            self.halo.update(vector.base)
            return vector.base
        local = np.empty(self.local_size, dtype=vector.dtype)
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

    def recall(self, vector: Floats) -> tuple[Floats, dict[Any, Floats]]:
        """A vector with its ghosts, and those of its products that are known."""
        if self._remembered and self._remembered[0] is vector:
            return self._remembered[1:]
        return self.with_ghosts(vector), {}
