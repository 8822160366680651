"""Finds the jumps of Dirichlet data: at the start, later in time, and along the boundary."""

from collections.abc import Iterator

import numpy as np

from rimwave.fem.data import Datum
from rimwave.fem.space import Region, as_variables
from rimwave.formula.expression import ZERO
from rimwave.formula.singularities import may_jump
from rimwave.physics.terms import Prescribed, U
from rimwave.support.arrays import Floats
from rimwave.support.parallel import largest, warn
from rimwave.system.problem import Problem
from rimwave.system.singularities import Values, jump_between, some_of

_LARGE = 0.1  # of the largest value
_PIECES, _TIMES = 64, 5  # in which the run is searched; at which the boundary is


def warn_of_jumps_in_dirichlet_data(problem: Problem, u: Floats) -> None:
    system, comm = problem.system, problem.space.comm
    terms = [x for x in problem.terms if isinstance(x, Prescribed)]
    if problem.is_manufactured or all(x.formula is ZERO for x in terms):
        return
    times = np.linspace(system.start, system.end, _PIECES + 1)
    values = [u, *(system.prescribed(t) for t in times.tolist())]
    height = largest(comm, float(np.nan_to_num(np.abs(np.concatenate(values))).max(initial=0)))
    for term in terms:
        found = [x for x in _jumps(problem, term, times) if x[0] > _LARGE * height]
        for size, where in [jump for part in comm.allgather(found) for jump in part][:1]:
            warn(
                comm,
                f"{term.key} jumps by {size:.3g} {where}. No mesh resolves that jump, and the "
                "energy grows with refinement. Let it rise smoothly.",
            )


def _jumps(problem: Problem, term: Prescribed, times: Floats) -> Iterator[tuple[float, str]]:
    region, system = problem.places.region(term.place), problem.system
    datum = Datum(term.key, term.formula, region.points)
    if problem.initial_formula(U, 0)[1] is ZERO:  # or else initial.u is blamed
        yield _peak(datum(t=system.start)), "at the start, from the initial u = 0"
    some_times = times[:: _PIECES // (_TIMES - 1)].tolist()
    for t in some_times:
        held = np.zeros(system.layout.size)
        held[system.fixed] = system.prescribed(t)
        yield _peak(datum(t=t) - problem.nodal(held)[region.nodes]), "where it meets another value"
    lines = []
    if may_jump(term.formula, "t") and region.size:
        points = {name: np.repeat(x, _PIECES) for name, x in some_of(region.points).items()}
        count = len(points["x"]) // _PIECES
        lines.append([points | {"t": np.tile(x, count)} for x in (times[:-1], times[1:])])
    if may_jump(term.formula, "xyz") and region.cell.dimension and region.size:
        lines += [[x | {"t": np.array(t)} for x in _edges(region)] for t in some_times]
    for size, place in filter(None, (jump_between(datum, *ends) for ends in lines)):
        yield size, f"at {place}"


def _edges(region: Region) -> list[Values]:
    ends = region.cell_coordinates(vertices_only=True)[:, region.cell.edges]
    return [as_variables(ends[:, :, k].reshape(-1, region.axes)) for k in (0, 1)]


def _peak(values: Floats) -> float:
    return float(np.nan_to_num(np.abs(values)).max(initial=0))
