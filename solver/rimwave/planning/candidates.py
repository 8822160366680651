"""Meshes a case for each order that it may have, and predicts which is cheapest to run."""

import math
from collections.abc import Set
from typing import Any, NamedTuple

import numpy as np

from rimwave.case.model import Case
from rimwave.checks.dispersion import cells_of, census_of
from rimwave.fem.space import space_for
from rimwave.mesh.build import build_domain
from rimwave.mesh.quality import heights
from rimwave.mesh.reference import HIGHEST_LUMPED_ORDER, HIGHEST_ORDER, ReferenceCell
from rimwave.planning.accuracy import Demand, two_digits
from rimwave.planning.cost import MANY_THIN_CELLS, Method, thin_share
from rimwave.planning.survey import Survey, pilot_settings
from rimwave.solvers.stages import complex_factors_fit
from rimwave.support.arrays import Floats
from rimwave.support.parallel import Comm
from rimwave.system.places import place_materials

_WITHOUT_FACTORS = 4  # how much dearer an implicit run is
_MOST_TRIALS = 4  # of a size
_MOST_PILOT_CELLS = 40_000  # a finer mesh is taken to be like a coarser one


class _Trial(NamedTuple):
    census: Floats
    cell: ReferenceCell
    cells: float
    crossings: Floats  # the times in which a wave crosses the cells' heights, at some quantiles

    def scaled(self, scale: float) -> "_Trial":
        count = self.cells / scale**self.cell.dimension
        return _Trial(self.census * [scale, 1, scale], self.cell, count, self.crossings * scale)


class Candidate(NamedTuple):
    rank: tuple[bool, float]  # whether it is too coarse, and then by how much, or else its seconds
    settings: dict[str, Any]
    thin_share: float


class Candidates:
    def __init__(
        self, case: Case, comm: Comm, survey: Survey, demand: Demand, left: Set[str]
    ) -> None:
        self.case, self.comm, self.survey, self.demand, self._left = (
            case,
            comm,
            survey,
            demand,
            left,
        )

    def cheapest(self, method: Method) -> Candidate:
        """Lower orders are tried for as long as they get cheaper."""
        self.lumped, left, found = method.lumped, self._left, list[Candidate]()
        name = (
            self._trial({}).cell.name
            if self.case.mesh.shape
            else self.survey.problem.space.domain.cell.name
        )
        highest = min(HIGHEST_LUMPED_ORDER[name], 6) if method.lumped else HIGHEST_ORDER
        trial: Any = None
        for order in range(highest, 0, -1) if "order" in left else [self.case.mesh.order or 2]:
            if found and not self._may_be_cheaper(method, trial, order, found[-1]):
                break
            settings, trial = self._fitted(order, left)
            excess = self.demand.mesh_excess(trial.census, order, method.lumped)
            seconds = method.seconds(ReferenceCell(name, order), trial.cells, trial.crossings)
            settings |= {"mesh.order": order} if "order" in left else {}
            if not method.is_explicit and "method" not in self.case.solver.model_fields_set:
                nodes = trial.cells * ReferenceCell(name, order).nodes_for_each
                if complex_factors_fit(self.comm, nodes, trial.cell.dimension):
                    settings["solver.method"] = "direct"
                else:
                    seconds *= _WITHOUT_FACTORS
            rank = (True, excess) if excess > 1.3 else (False, seconds)
            found.append(Candidate(rank, settings, thin_share(trial.crossings)))
            if rank > min(x.rank for x in found):
                break
        return min(found, key=lambda x: x.rank)

    def _may_be_cheaper(self, method: Method, trial: _Trial, order: int, last: Candidate) -> bool:
        """Without meshing again. Only where no small features keep the cells from scaling."""
        if "size" not in self._left or last.thin_share > MANY_THIN_CELLS:
            return True
        scaled = trial.scaled(min(self.demand.scale_that_does(trial.census, order, self.lumped), 1))
        cell = ReferenceCell(trial.cell.name, order)
        return method.seconds(cell, scaled.cells, scaled.crossings) < 0.7 * last.rank[1]

    def _fitted(self, order: int, left: Set[str]) -> tuple[dict[str, Any], _Trial]:
        if "size" in left:
            return self._sized(order)
        trial = self._trial({})
        if "refine" not in left:
            return {}, trial
        scale = self.demand.scale_that_does(trial.census, order, self.lumped)
        refine = max(math.ceil(-math.log2(scale) - 0.05), 0)
        return {"mesh.refine": refine}, trial.scaled(0.5**refine)

    def _sized(self, order: int) -> tuple[dict[str, Any], _Trial]:
        """Small features make cells smaller than their size says, so the mesh is asked."""
        survey, demand = self.survey, self.demand
        crossing = demand.scale_that_does(np.ones((1, 3)), order, self.lumped)  # of a cell
        best = None
        for _ in range(_MOST_TRIALS):
            crossing = min(crossing, survey.extent / 2 / min(survey.speeds))
            coarser = max(
                1,
                (self._expected_count(crossing) / _MOST_PILOT_CELLS)
                ** (1 / survey.problem.space.domain.dimension),
            )
            trial = self._trial(self._sizes(crossing * coarser)).scaled(1 / coarser)
            scale = demand.scale_that_does(trial.census, order, self.lumped)
            if scale >= 0.99:
                is_stuck = best and trial.cells > 0.9 * best[1].cells
                best = self._sizes(crossing), trial
                if scale < 1.08 or is_stuck:
                    break
            elif best:
                break
            crossing *= 0.97 * min(scale, 1.5)
        return best or (self._sizes(crossing), trial.scaled(0.97 * scale))

    def _expected_count(self, crossing: float) -> float:
        """Of cells that a wave crosses in this time."""
        census = census_of(self.comm, self.survey.cells)
        return float(census[:, 1].sum()) / crossing**self.survey.problem.space.domain.dimension

    def _sizes(self, crossing: float) -> dict[str, Any]:
        survey, found = self.survey, dict[str, float]()
        sizes = [
            two_digits(crossing * 2**self.case.mesh.refine * x)
            for x in survey.speeds
            if x < math.inf
        ]
        if self.case.mesh.shape or len(sizes) < len(self.case.bulk):
            return {"mesh.size": min(sizes)}
        for material, size in zip(survey.problem.places.materials, sizes, strict=True):
            groups = self._groups_in(material.entities)
            if size < max(sizes) and not groups:
                return {"mesh.size": min(sizes)}
            found |= dict.fromkeys(groups, size) if size < max(sizes) else {}
        return {"mesh.size": max(sizes)} | ({"mesh.sizes": found} if found else {})

    def _groups_in(self, cells: Any) -> list[str]:
        """The groups that make up these cells, if some do."""
        domain = self.survey.problem.space.domain
        groups = [x for x in domain.groups if x.dimension == domain.dimension]
        inside = [x for x in groups if all(self.comm.allgather(np.isin(x.members, cells).all()))]
        covered = np.isin(cells, np.concatenate([[], *(x.members for x in inside)])).all()
        return [str(x.number) for x in inside] if all(self.comm.allgather(covered)) else []

    def _trial(self, settings: dict[str, Any]) -> _Trial:
        case = self.case.with_settings(
            pilot_settings(self.case) | {"mesh.lumped": self.lumped} | settings
        )
        space = space_for(case, domain := build_domain(case, self.comm))
        materials = place_materials(case, space)
        cells = cells_of(case, materials)
        own_crossings = [
            heights(domain)[x.entities] / own.speeds
            for x, own in zip(materials, cells, strict=True)
        ]
        crossings = np.concatenate(self.comm.allgather(np.concatenate(own_crossings)))
        some = np.quantile(crossings[crossings > 0], np.linspace(0, 1, 201))
        return _Trial(census_of(self.comm, cells), domain.cell, len(crossings), some)
