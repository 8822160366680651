"""Finds the coarsest mesh that will do for an order, by meshing the case with straight cells."""

import math
from typing import Any, NamedTuple

import numpy as np

from rimwave.case.model import Case
from rimwave.checks.dispersion import cells_of, census_of
from rimwave.fem.space import space_for
from rimwave.mesh.build import build_domain
from rimwave.mesh.quality import heights
from rimwave.mesh.reference import ReferenceCell
from rimwave.planning.accuracy import Demand, two_digits
from rimwave.planning.survey import Survey, pilot_settings
from rimwave.support.arrays import Floats
from rimwave.system.places import place_materials

_MOST_TRIALS = 4  # of a size
_MOST_PILOT_CELLS = 40_000  # a finer mesh is taken to be like a coarser one


class Trial(NamedTuple):
    census: Floats
    cell: ReferenceCell
    cells: float
    crossings: Floats  # the times in which a wave crosses the cells' heights, at some quantiles

    def scaled(self, scale: float) -> "Trial":
        count = self.cells / scale**self.cell.dimension
        return Trial(self.census * [scale, 1, scale], self.cell, count, self.crossings * scale)


class Sizing:
    def __init__(self, case: Case, survey: Survey, demand: Demand, lumped: bool) -> None:
        self._case, self._survey, self._demand, self._lumped = case, survey, demand, lumped
        self._comm = survey.problem.space.comm

    def fitted(self, order: int, left: set[str]) -> tuple[dict[str, Any], Trial]:
        """The size or the refinement, if that is `left` open, and the mesh that results."""
        if "size" in left:
            return self._sized(order)
        trial = self.trial({})
        if "refine" not in left:
            return {}, trial
        scale = self._demand.scale_that_does(trial.census, order, self._lumped)
        refine = max(math.ceil(-math.log2(scale) - 0.05), 0)
        return {"mesh.refine": refine}, trial.scaled(0.5**refine)

    def _sized(self, order: int) -> tuple[dict[str, Any], Trial]:
        """Small features make cells smaller than their size says, so the mesh is asked."""
        survey, demand = self._survey, self._demand
        crossing = demand.scale_that_does(np.ones((1, 3)), order, self._lumped)  # of a cell
        best = None
        for _ in range(_MOST_TRIALS):
            crossing = min(crossing, survey.extent / 2 / min(survey.speeds))
            coarser = max(1, self._crossing_at(_MOST_PILOT_CELLS) / crossing)
            trial = self.trial(self._sizes(crossing * coarser)).scaled(1 / coarser)
            scale = demand.scale_that_does(trial.census, order, self._lumped)
            if scale >= 0.99:
                is_stuck = best and trial.cells > 0.9 * best[1].cells
                best = self._sizes(crossing), trial
                if scale < 1.08 or is_stuck:
                    break
            elif best:
                break
            crossing *= 0.97 * min(scale, 1.5)
        return best or (self._sizes(crossing), trial.scaled(0.97 * scale))

    def _crossing_at(self, count: float) -> float:
        """The time in which a wave crosses one of so many cells."""
        stays = census_of(self._comm, self._survey.cells)[:, 1].sum()
        return float(stays / count) ** (1 / self._survey.problem.space.domain.dimension)

    def _sizes(self, crossing: float) -> dict[str, Any]:
        survey, found = self._survey, dict[str, float]()
        sizes = [
            two_digits(crossing * 2**self._case.mesh.refine * x)
            for x in survey.speeds
            if x < math.inf
        ]
        if self._case.mesh.shape or len(sizes) < len(self._case.bulk):
            return {"mesh.size": min(sizes)}
        for material, size in zip(survey.problem.places.materials, sizes, strict=True):
            groups = self._groups_in(material.entities)
            if size < max(sizes) and not groups:
                return {"mesh.size": min(sizes)}
            found |= dict.fromkeys(groups, size) if size < max(sizes) else {}
        return {"mesh.size": max(sizes)} | ({"mesh.sizes": found} if found else {})

    def _groups_in(self, cells: Any) -> list[str]:
        """The groups that make up these cells, if some do."""
        domain = self._survey.problem.space.domain
        groups = [x for x in domain.groups if x.dimension == domain.dimension]
        inside = [x for x in groups if all(self._comm.allgather(np.isin(x.members, cells).all()))]
        covered = np.isin(cells, np.concatenate([[], *(x.members for x in inside)])).all()
        return [str(x.number) for x in inside] if all(self._comm.allgather(covered)) else []

    def trial(self, settings: dict[str, Any]) -> Trial:
        case = self._case.with_settings(
            pilot_settings(self._case) | {"mesh.lumped": self._lumped} | settings
        )
        space = space_for(case, domain := build_domain(case, self._comm))
        materials = place_materials(case, space)
        cells = cells_of(case, materials)
        own_crossings = [
            heights(domain)[x.entities] / own.speeds
            for x, own in zip(materials, cells, strict=True)
        ]
        crossings = np.concatenate(self._comm.allgather(np.concatenate(own_crossings)))
        some = np.quantile(crossings[crossings > 0], np.linspace(0, 1, 201))
        return Trial(census_of(self._comm, cells), domain.cell, len(crossings), some)
