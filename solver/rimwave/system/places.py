"""Gives each material its cells and each boundary condition its facets."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from rimwave.case.model import Case, bound, leaves, path_to
from rimwave.case.spelling import entry_paths
from rimwave.fem.data import Datum
from rimwave.fem.rules import Rule
from rimwave.fem.space import Points, Region, Space
from rimwave.fem.symmetry import ON_AXIS
from rimwave.formula.expression import Expression
from rimwave.mesh.domain import Cut
from rimwave.physics.bulk import Bulk
from rimwave.physics.part import FarSide, Part, Site, Wall
from rimwave.physics.sheet import one_sided
from rimwave.physics.terms import Field, Place
from rimwave.support.arrays import Floats, Indices
from rimwave.support.errors import InputError
from rimwave.support.parallel import largest, on_root, together, total, warn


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
        self.attenuation_reports: list[dict[str, Any]] = []
        self.materials = [self._fitted(x) for x in place_materials(case, space)]
        self._case = case
        self._cuts = {x.kind: x for x in domain.cuts if x.kind.sheet == "coupled"}
        self.wall_reports: list[dict[str, Any]] = []
        self.boundaries = [self._settled(case, wall) for wall in place_boundaries(case, space)]
        self.in_layer = np.zeros(len(domain.cell_ids), dtype=bool)  # marks cells
        parts: list[Placed[Any]] = [*self.materials, *self.boundaries]
        self._parts = {part.key: part for part in parts}
        self._regions = {self._whole(part.key): part.region for part in parts}

    def _fitted(self, material: Placed[Bulk]) -> Placed[Bulk]:
        bulk, comm = material.settings, self.space.comm
        if not bulk.attenuates:
            return material
        with together(comm):
            points = Rule(material.region, 2 * self.space.order).points
            c, rho = (
                Datum(x.key, x.expression, points).checked("positive")
                for x in (bulk.stiffness_entries[0], bulk.mass)
            )
        speeds = np.sqrt(c / rho)
        extent = -largest(comm, -speeds.min(initial=np.inf)), largest(comm, speeds.max(initial=0))
        fitted, report = on_root(comm, lambda: bulk.fitted(material.key, *extent))
        self.attenuation_reports.append(report)
        return replace(material, settings=fitted)

    def _settled(self, case: Case, wall: Placed[Wall]) -> Placed[Wall]:
        settle = partial(wall.settings.settled, wall.key, partial(path_to, case))
        if (found := on_root(self.space.comm, settle)) is None:
            return wall
        self.wall_reports.append(found[1])
        return replace(wall, settings=found[0])

    def _whole(self, entry: str) -> Place:
        return Place(entry, isinstance(self._parts[entry].settings, Wall))

    def site(self, entry: str) -> Site:
        place, cut = self._whole(entry), self.cut_of(entry)
        candidates = [
            (
                replace(place, material=x.key, beyond=y.key if y else None),
                x.settings,
                (y or x).settings,
            )
            for x in self.materials
            for y in (self.materials if cut else [None])
        ]
        pieces = [piece for piece in candidates if place.is_wall and self.count(piece[0])]
        if len(pieces) == 1:
            pieces = [(place, *pieces[0][1:])]
        site = Site(place, self.space.domain.dimension, [x[:2] for x in pieces])
        if not cut:
            return site
        beyond, differ = {x[0]: x[2] for x in pieces}, [self._differ(*x) for x in pieces]
        return replace(site, far_side=FarSide(_far_field(cut), beyond, any(differ)))

    def cut_of(self, entry: str) -> Cut | None:
        """If it is a sheet that couples its sides. It is collective."""
        part = self._parts[entry]
        cut = self._cuts.get(type(part.settings))
        is_on_it = cut and self.space.comm.allreduce(int(np.isin(part.entities, cut.facets).sum()))
        return cut if is_on_it else None

    def far_sides(self) -> dict[Field, Cut]:
        return {_far_field(cut): cut for cut in self._cuts.values()}

    def _differ(self, place: Place, near: Bulk, far: Bulk) -> bool:
        points, t = self.sample(place), self._case.time.end

        def on_side(side: int, formula: Expression) -> Floats:
            return Datum(place.entry, one_sided(bound(self._case, formula), side), points)(t=t)

        pairs = (near.mass.symbolic, far.mass.symbolic), (near.impedance, far.impedance)
        is_same = all(np.allclose(on_side(1, a), on_side(2, b), 1e-6, 0) for a, b in pairs)
        return not all(self.space.comm.allgather(is_same))

    def entities(self, place: Place) -> Indices:
        part = self._parts[place.entry]
        entities = part.entities
        cells = self.space.domain.cells_at(entities) if place.is_wall else entities
        kept = self.in_layer[cells] | (not place.in_layer)
        if place.material:
            kept &= np.isin(cells, self._parts[place.material].entities)
        if place.beyond:
            cut = self._cuts[type(part.settings)]
            is_beyond = np.isin(cut.cells[:, 1], self._parts[place.beyond].entities)
            kept &= np.isin(entities, cut.facets[is_beyond, 0])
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


def _far_field(cut: Cut) -> Field:
    return Field(f"u beyond {cut.key}", is_far_side=True)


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
    dimension, keys = domain.dimension - 1, entry_paths("boundary", len(walls))
    for key, wall in zip(keys, walls, strict=True):
        if wall.on and wall.sheet:
            named = domain.select(dimension, wall.on, f"{key}.on", may_be_interior=True)
            facets = np.union1d(
                facets, np.setdiff1d(domain.owned(dimension, named), domain.boundary)
            )
    return _place("boundary", walls, space, dimension, facets)


def _on_side_one(space: Space, key: str, entry: Part, facets: Indices) -> Indices:
    """A sheet that couples its sides has its terms on the first."""
    for cut in space.domain.cuts:
        if cut.kind.sheet == "coupled" and cut.kind is type(entry):
            inner = np.isin(facets, cut.facets)
            inside, outside = total(space.comm, [inner.sum(), (~inner).sum()])
            if inside and outside:
                raise InputError(
                    f"{key}.on names both interior and exterior facets. Give the sheet and the "
                    "wall an entry each."
                )
            return facets[~inner | np.isin(facets, cut.facets[:, 0])]
    return facets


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
        may_be_interior = isinstance(entry, Wall) and bool(entry.sheet)
        named = space.domain.select(dimension, entry.on, f"{keys[index]}.on", may_be_interior)
        chosen = np.isin(everywhere, named)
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
    shares = [
        _on_side_one(space, keys[index], entry, everywhere[holder == index])
        for index, entry in enumerate(entries)
    ]
    return [
        Placed(key, entry, share, space.region(dimension, share))
        for key, entry, share in zip(keys, entries, shares, strict=True)
        if space.comm.allreduce(len(share))
    ]


def _content(entry: Part) -> list[object]:
    return [
        leaf for leaf in leaves(entry) if leaf[0].partition("[")[0] != "on" or entry.joined_groups
    ]
