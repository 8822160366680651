"""The initial state on the tape, as `Problem.initial_values` and `initial_state` make it."""

import numpy as np

from rimwave.adjoint.pullback import Totals
from rimwave.adjoint.system import TapedSystem
from rimwave.adjoint.tape import Variable
from rimwave.fem.space import as_variables
from rimwave.formula.expression import Expression, number, substitute
from rimwave.physics.terms import U
from rimwave.schemes.state import State
from rimwave.support.arrays import Floats, Mask


def initial_variables(system: TapedSystem, totals: Totals, known: State) -> list[Variable]:
    problem, tape = system.problem, system.tape
    u, v = (_given(system, totals, order) for order in (0, 1))
    for order, x in enumerate((u, v)):
        x[system.fixed] = system.prescribed(system.start, order)
    u = _with_copies(system, u)
    if (wall_v := problem.case.initial.wall_v) and not problem.is_manufactured:
        nodes = problem.space.nodes_of(list(map(problem.places.region, problem.walls_of(U))))
        on_walls = problem.vector(u=1.0 * nodes) > 0
        excess = _interpolated(system, totals, wall_v.key, wall_v.symbolic, on_walls)
        excess.compute = problem.wall_velocity
        v.compute = lambda: problem.initial_values()[1]
        impulse = system.taped_by(problem.wall_mass(), problem.is_wall_mass) @ (excess - v)
        v = v + system.by_mass(impulse, tape.zero())
    return [u.learn(known.u), v.learn(known.v)]


def _given(system: TapedSystem, totals: Totals, order: int) -> Variable:
    problem, parts = system.problem, []
    for field in problem.named_fields:
        key, formula = problem.initial_formula(field, order, with_symbols=True)
        own, formula = (
            problem.layout.belonging_to([field.name]),
            substitute(formula, {"t": number(0)}),
        )
        parts.append((1.0, _interpolated(system, totals, key, formula, own)))
    return system.tape.sum(*parts)


def _interpolated(
    system: TapedSystem, totals: Totals, key: str, formula: Expression, where: Mask
) -> Variable:
    """Without its value."""
    problem = system.problem

    def backward(factor: float, adjoint: Floats) -> None:
        nodes = problem.space.whole.one_sided_coordinates
        axes = [problem.vector(**dict.fromkeys(problem.layout.fields, x)) for x in nodes.T]
        points = as_variables(np.transpose(axes)[where])
        totals.add(key, formula, points, factor * adjoint[where])

    return Variable(system.tape, lambda: np.empty(0), backward, totals.matters(formula))


def _with_copies(system: TapedSystem, u: Variable) -> Variable:
    """Of the fields that start as another. Without its value."""
    problem = system.problem

    def backward(factor: float, adjoint: Floats) -> None:
        u.add_adjoint(factor, adjoint)
        for field in problem.fields:
            if field.starts_as:
                nodal = {field.starts_as.name: problem.nodal(adjoint, field.name)}
                u.add_adjoint(factor, problem.vector(**nodal))

    return Variable(system.tape, lambda: np.empty(0), backward)
