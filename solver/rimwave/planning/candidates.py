"""Chooses the order of the elements that makes a method cheapest."""

from typing import Any, NamedTuple

from rimwave.case.model import Case
from rimwave.mesh.reference import HIGHEST_LUMPED_ORDER, HIGHEST_ORDER, ReferenceCell
from rimwave.planning.accuracy import Demand
from rimwave.planning.cost import MANY_THIN_CELLS, Method, thin_share
from rimwave.planning.sizing import Sizing
from rimwave.planning.survey import Survey
from rimwave.solvers.stages import complex_factors_fit

_HIGHEST = 6  # higher orders shorten the step by as much as they save in nodes
_WITHOUT_FACTORS = 1.5  # how much dearer an implicit run is
_TOO_COARSE = 1.3  # times the error that is allowed
_WORTH_MESHING = 0.7  # the seconds that a lower order promises, over the last


class Candidate(NamedTuple):
    rank: tuple[bool, float]  # whether it is too coarse, and then by how much, or else its seconds
    settings: dict[str, Any]
    thin_share: float


def cheapest(
    case: Case, left: set[str], method: Method, survey: Survey, demand: Demand
) -> Candidate:
    """Lower orders are tried for as long as they get cheaper."""
    sizing, space, found = Sizing(case, survey, demand, method.lumped), survey.problem.space, []
    name = (sizing.trial({}) if case.mesh.shape else space.domain).cell.name  # by the lumping
    highest = min(HIGHEST_LUMPED_ORDER[name], _HIGHEST) if method.lumped else HIGHEST_ORDER
    for order in range(highest, 0, -1) if "order" in left else [case.mesh.order or 2]:
        (settings, trial), cell = sizing.fitted(order, left), ReferenceCell(name, order)
        settings |= {"mesh.order": order} if "order" in left else {}
        seconds = method.seconds(cell, trial.cells, trial.crossings)
        if not method.is_explicit and "method" not in case.solver.model_fields_set:
            if complex_factors_fit(space.comm, trial.cells * cell.nodes_for_each, cell.dimension):
                settings["solver.method"] = "direct"
            else:
                seconds *= _WITHOUT_FACTORS
        excess = demand.mesh_excess(trial.census, order, method.lumped)
        rank = (True, excess) if excess > _TOO_COARSE else (False, seconds)
        found.append(Candidate(rank, settings, thin_share(trial.crossings)))
        if order == 1 or rank > min(x.rank for x in found):
            break
        if "size" in left and found[-1].thin_share < MANY_THIN_CELLS:  # then cells just scale
            finer = trial.scaled(demand.scale_that_does(trial.census, order - 1, method.lumped))
            lower = ReferenceCell(name, order - 1)
            if method.seconds(lower, finer.cells, finer.crossings) > _WORTH_MESHING * seconds:
                break
    return min(found, key=lambda x: x.rank)
