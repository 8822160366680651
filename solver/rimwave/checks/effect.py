"""Finds data that cannot do what the case seems to want of them."""

from mpi4py import MPI

import numpy as np

from rimwave.fem.data import Datum
from rimwave.fem.sampling import sample_named
from rimwave.fem.space import Points, as_variables
from rimwave.formula.expression import ZERO
from rimwave.formula.intervals import enclosures
from rimwave.formula.parser import SOLUTION
from rimwave.physics.terms import PointLoad, Source
from rimwave.support.arrays import Floats
from rimwave.support.parallel import largest, total, warn
from rimwave.system.problem import Problem


def warn_of_idle_data(problem: Problem) -> None:
    comm, layout = problem.space.comm, problem.layout
    is_free: Floats = np.ones(layout.size)
    is_free[problem.system.fixed] = 0
    is_free = problem.nodal(is_free)
    for source in (x for x in problem.terms if isinstance(x, PointLoad)):
        weights = sample_named(problem.space.whole, {source.key: [*source.at]}).weights
        free, whole = total(comm, [(abs(weights) @ is_free).sum(), abs(weights).sum()])
        if free < 1e-3 * whole:
            warn(
                comm,
                f"{source.entry} has no effect: it lies on a Dirichlet boundary, which fixes u "
                "there. Move it inside, or give the signal as that boundary's value.",
            )
        else:
            _warn_if_silent(problem, source, {"x": np.zeros(1)})
    if problem.is_manufactured:
        return
    for term in (x for x in problem.terms if isinstance(x, Source)):
        if term.formula.variables and not term.formula.variables & SOLUTION:
            _warn_if_silent(problem, term, problem.places.region(term.place).points)
    _warn_of_initial_data(problem)
    _warn_of_what_the_layer_holds(problem)


def _warn_if_silent(problem: Problem, source: Source | PointLoad, points: Points) -> None:
    comm, start, end = problem.space.comm, problem.system.start, problem.system.end
    box = {name: (x, x) for name, x in points.items()} | {"t": (np.float64(start), np.float64(end))}
    bounds = enclosures(source.formula, box)[source.formula]
    heard = len(points["x"]) and any(np.any(~(np.abs(x) < 1e-100)) for x in bounds)
    if not comm.allreduce(bool(heard), MPI.LOR) and source.formula is not ZERO:
        warn(
            comm,
            f"{source.key} has no effect: it is 0 at every node, from t = {start:g} to {end:g}. "
            "Check its place and time, and that the mesh is fine enough to see it.",
        )


def _warn_of_initial_data(problem: Problem) -> None:
    system, comm = problem.system, problem.space.comm
    points = as_variables(problem.space.whole.coordinates)
    for order, given in enumerate((problem.case.initial.u, problem.case.initial.v)):
        if not given or given.expression is ZERO:
            continue
        nodal = Datum(given.key, given.expression, points)(t=0.0)
        values = problem.vector(u=nodal)
        gaps = values[system.fixed] - system.prescribed(system.start, order)
        height, gap, jump = (
            largest(comm, np.abs(x).max(initial=0))
            for x in (values, gaps, problem.nodal(values) - nodal)
        )
        if not height:
            warn(
                comm,
                f"{given.key} has no effect: it is 0 at every node. Check its place, and that the "
                "mesh is fine enough to see it.",
            )
        elif jump > 0.1 * height:
            warn(
                comm,
                f"{given.key} jumps by {jump:.3g} between periodic faces. Make it periodic.",
            )
        elif gap > 0.1 * height and order == 0:
            warn(
                comm,
                f"{given.key} differs by up to {gap:.3g} from the Dirichlet value, which overrules "
                "it. No mesh resolves that jump, and the energy grows with refinement. Make the "
                "two agree on the boundary.",
            )


def _warn_of_what_the_layer_holds(problem: Problem) -> None:
    layer, case, comm = problem.layer, problem.case, problem.space.comm
    if layer is None:
        return
    points = {f"probes.{name}": point for name, point in case.probes.items()}
    points |= {x.signal.key.removesuffix(".signal"): x.at for x in case.point_source}
    for key, point in points.items():
        if layer.holds(np.array(point[: problem.space.domain.dimension])):
            warn(
                comm,
                f"{key} lies in the layer of [pml], where u is not the wave's. Move it inside.",
            )
    for given in filter(None, (case.initial.u, case.initial.v)):
        nodes = problem.space.whole.coordinates
        values = np.abs(Datum(given.key, given.expression, as_variables(nodes))(t=0.0))
        beyond = largest(comm, values[layer.holds(nodes)].max(initial=0))
        if beyond > 0.01 * largest(comm, values.max(initial=0)):
            warn(
                comm,
                f"{given.key} reaches into the layer of [pml], which is not open space for it. "
                "Move the layer out.",
            )
