"""Predicts the error that the mesh makes in the root of a mode."""

from typing import Any

import numpy as np

from rimwave.algebra.complex_operator import ComplexOperator
from rimwave.algebra.operator import Operator
from rimwave.checks.dispersion import Cells, speed_error
from rimwave.fem.data import Datum
from rimwave.fem.space import as_variables
from rimwave.solvers.modes import Mode
from rimwave.support.parallel import total
from rimwave.system.problem import Problem


def mesh_errors(problem: Problem, modes: list[Mode], t: float) -> list[float]:
    """Relative: the error of a wave as short as the mode's, times the root's sensitivity."""
    system, space, materials = problem.system, problem.space, problem.places.materials
    with np.errstate(all="ignore"):
        cells = [Cells.of(material, t) for material in materials]
        dampings = [
            Datum(
                "",
                x.settings.damping.expression / x.settings.mass.expression,
                as_variables(own.centres),
            )(t=t)
            for x, own in zip(materials, cells, strict=True)
        ]
    is_u = system.layout.belonging_to([system.layout.u.name])
    M, K = (_in_bulk(x) for x in (system.mass, system.physical_stiffness_at(t)))
    masses = problem.nodal(M.real.diagonal())

    def error(root: complex, shape: Any, sensitivity: float) -> float:
        u = shape * is_u
        kinetic, elastic = total(space.comm, [np.vdot(u, x @ u).real for x in (M, K)])
        energies, sums = masses * problem.nodal(np.abs(u) ** 2), np.zeros(2)
        for material, own, damping in zip(materials, cells, dampings, strict=True):
            # A wave along a wall is shorter than its frequency says. Rayleigh's quotient sees that.
            squares = np.abs(root**2 + root * np.nan_to_num(damping) + own.pitches)
            squares = np.maximum(squares, elastic / (kinetic or 1) - own.pitches)
            errors = speed_error(
                squares**0.5 * own.sizes / own.speeds, space.order, problem.case.mesh.lumped
            )
            weights = energies[material.region.nodes][material.region.cell_unknowns].sum(axis=1)
            sums += np.array([weights @ np.minimum(errors, 1), weights.sum()])
        above, below = total(space.comm, sums)
        # The mesh's own errors can hold up a very sensitive root. They then seem small beside it.
        caution = min(max(sensitivity / 3, 1), 30)
        return min(float(caution * sensitivity * above / (below or 1)), 1.0)

    return [error(x.root, x.shape, x.sensitivity) if x.root else 0.0 for x in modes]


def _in_bulk(operator: Operator) -> ComplexOperator:
    terms = {block: factor for block, factor in operator.terms.items() if not block.on_wall}
    return ComplexOperator.of((1, Operator(operator.layout, terms)))
