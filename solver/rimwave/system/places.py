"""Gives each material its cells and each boundary condition its facets."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from rimwave.case.model import Case, leaves, path_to
from rimwave.case.spelling import entry_paths
from rimwave.fem.rules import Rule
from rimwave.fem.space import Points, Region, Space
from rimwave.fem.symmetry import ON_AXIS
from rimwave.physics.bulk import Bulk
from rimwave.physics.part import Part, Site, Wall
from rimwave.physics.terms import Place
from rimwave.support.arrays import Indices
from rimwave.support.errors import InputError
from rimwave.support.parallel import on_root, warn


@dataclass(frozen=True)
class Placed[T: Part]:
    """An entry of [[bulk]] or [[boundary]], with where it holds."""

    key: str
    settings: T
    entities: Indices
    region: Region


class Places:
    """Turns the places that terms name into regions. Every method but `entities` is collective."""

    def __init__(self, case: Case, space: Space) -> None:
        self.space, domain = space, space.domain
        self.materials = place_materials(case, space)
        self.wall_reports: list[dict[str, Any]] = []
        self.boundaries = [self._settled(case, wall) for wall in place_boundaries(case, space)]
        self.in_layer = np.zeros(len(domain.cell_ids), dtype=bool)  # marks cells
        parts: list[Placed[Any]] = [*self.materials, *self.boundaries]
        self._parts = {part.key: part for part in parts}
        self._regions = {self._whole(part.key): part.region for part in parts}

    def _settled(self, case: Case, wall: Placed[Wall]) -> Placed[Wall]:
        settle = partial(wall.settings.settled, wall.key, partial(path_to, case))
        if (found := on_root(self.space.comm, settle)) is None:
            return wall
        self.wall_reports.append(found[1])
        return replace(wall, settings=found[0])

    def _whole(self, entry: str) -> Place:
        return Place(entry, isinstance(self._parts[entry].settings, Wall))

    def site(self, entry: str) -> Site:
        place = self._whole(entry)
        pieces = [(replace(place, material=x.key), x.settings) for x in self.materials]
        pieces = [piece for piece in pieces if place.is_wall and self.count(piece[0])]
        if len(pieces) == 1:
            pieces = [(place, pieces[0][1])]
        return Site(place, self.space.domain.dimension, pieces)

    def entities(self, place: Place) -> Indices:
        entities = self._parts[place.entry].entities
        cells = self.space.domain.cells_at(entities) if place.is_wall else entities
        kept = self.in_layer[cells] | (not place.in_layer)
        if place.material:
            kept &= np.isin(cells, self._parts[place.material].entities)
        return entities[kept]

    def count(self, place: Place) -> int:
        return int(self.space.comm.allreduce(len(self.entities(place))))

    def sample(self, place: Place) -> Points:
        """Its nodes. On a wall they are taken facet by facet, with the normal."""
        region = self.region(place)
        if not place.is_wall:
            return region.points
        points = Rule(region, None).points
        return dict(zip(points, map(np.ravel, np.broadcast_arrays(*points.values())), strict=True))

    def region(self, place: Place) -> Region:
        if place not in self._regions:
            dimension = self.space.domain.dimension - place.is_wall
            self._regions[place] = self.space.region(dimension, self.entities(place))
        return self._regions[place]


def place_materials(case: Case, space: Space) -> list[Placed[Bulk]]:
    domain = space.domain
    cells = np.arange(len(domain.cell_ids))
    materials = _place("bulk", case.bulk, space, domain.dimension, cells)
    if bare := space.comm.allreduce(len(cells) - sum(len(x.entities) for x in materials)):
        raise InputError(
            f"bulk: {bare} cells have no material. Name their groups too, or add a [[bulk]] "
            "without 'on' for all the rest."
        )
    return materials


def place_boundaries(case: Case, space: Space) -> list[Placed[Wall]]:
    walls: Sequence[Wall] = case.boundary
    domain, facets = space.domain, space.domain.boundary
    if space.symmetry:  # the axis is no boundary
        corners, cells = domain.corners_of(facets), domain.cell_nodes[domain.cells_at(facets)]
        reach, width = (domain.nodes[x, 0].max(axis=1) for x in (corners, cells))
        facets = facets[reach > ON_AXIS * width]
    return _place("boundary", walls, space, domain.dimension - 1, facets)


def _place[T: Part](
    table: str, entries: Sequence[T], space: Space, dimension: int, everywhere: Indices
) -> list[Placed[T]]:
    keys = entry_paths(table, len(entries))
    for_the_rest = [index for index, entry in enumerate(entries) if entry.on is None]
    if len(for_the_rest) > 1:
        first, second = (keys[index] for index in for_the_rest[:2])
        raise InputError(
            f"{first} and {second} conflict: neither has 'on', so both claim all that is left. "
            "Give one of them its groups."
        )
    holder = np.full(len(everywhere), -1)
    for index, entry in enumerate(entries):
        if entry.on is None:
            continue
        chosen = np.isin(everywhere, space.domain.select(dimension, entry.on, f"{keys[index]}.on"))
        if space.symmetry and not space.comm.allreduce(int(chosen.sum())):
            raise InputError(
                f"{keys[index]}.on: {entry.on} lies on the axis, which mesh.symmetry puts inside "
                "the body. No condition can hold there. Remove the entry."
            )
        for other in range(index):
            overlap = space.comm.allreduce(int((holder[chosen] == other).sum()))
            if overlap and _content(entries[other]) != _content(entry):
                raise InputError(
                    f"{keys[other]} (on {entries[other].on}) and {keys[index]} (on {entry.on}) "
                    f"conflict: their groups share {overlap} elements. Let only one of them hold "
                    "there; an entry without 'on' takes what the others leave."
                )
        holder[chosen & (holder < 0)] = index
    for index in for_the_rest:
        if not space.comm.allreduce(int((holder < 0).sum())):
            warn(space.comm, f"{keys[index]} has no effect: the other entries leave it nothing.")
        holder[holder < 0] = index
    shares = [everywhere[holder == index] for index in range(len(entries))]
    return [
        Placed(key, entry, share, space.region(dimension, share))
        for key, entry, share in zip(keys, entries, shares, strict=True)
        if space.comm.allreduce(len(share))
    ]


def _content(entry: Part) -> list[object]:
    return [
        leaf for leaf in leaves(entry) if leaf[0].partition("[")[0] != "on" or entry.joined_groups
    ]
