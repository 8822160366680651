"""Corrects a forecast for initial data whose waves a wall's mass holds back.

In a light bulk, data that are at rest but for the walls move as slowly as those walls do.
"""

import math
from contextlib import closing
from dataclasses import replace

import numpy as np

from rimwave.checks.waves import Waves
from rimwave.schemes.state import State
from rimwave.solvers.linear import LinearSolver
from rimwave.solvers.settings import SolverSettings
from rimwave.support.arrays import Floats
from rimwave.support.errors import ComputationError
from rimwave.support.parallel import total
from rimwave.system.problem import Problem

_FAR_SLOWER = 0.1


def as_they_move(problem: Problem, start: State, waves: Waves) -> list[Waves]:
    """The waves that the bulk's own coefficients predict, or else a fast and a slow part."""
    system, order = problem.system, np.argsort(waves.in_time)
    cumulated = np.cumsum(waves.powers[order])
    usual = float(waves.in_time[order][cumulated.searchsorted(cumulated[-1] / 2)])
    is_u = problem.vector(u=np.ones(problem.space.whole.size))
    shapes = [is_u * x for x in (start.u, start.v)]
    if not problem.space.comm.allreduce(len(system.fixed)):  # a constant would hide the waves
        shapes = [
            x - is_u * system.dot(is_u, system.mass @ x) / system.dot(is_u, system.mass @ is_u)
            for x in shapes
        ]
    shapes = [x for x in shapes if system.dot(x, x)]
    squares = [
        system.dot(x, system.stiffness_at(system.start) @ x) / system.dot(x, system.mass @ x)
        for x in shapes
    ]
    frequency = math.sqrt(max([0, *squares]))  # Rayleigh's quotient, with all masses
    if not 0 < frequency < _FAR_SLOWER * usual:
        return [waves]
    try:
        fast = max(_share_above(problem, x, math.sqrt(frequency * usual)) for x in shapes)
    except ComputationError:  # a negative spring can make the matrix singular
        return [waves]
    return [replace(waves, share=min(2 * fast, 1)), replace(waves, slowing=frequency / usual)]


def _share_above(problem: Problem, shape: Floats, frequency: float) -> float:
    """Of a shape's values, that in the modes above a frequency ω: (ω² M + K)⁻¹K of it."""
    system = problem.system
    settings = SolverSettings.of(problem.case, system.cells.dimension, 1).for_error_estimates()
    with closing(LinearSolver(system, settings)) as solver:
        matrix = frequency**2 * system.mass + system.stiffness_at(system.start)
        fast = solver.improve(matrix, system.stiffness_at(system.start) @ shape, None, 1e-6)
    above, whole = total(system.comm, [fast @ fast, shape @ shape])
    return math.sqrt(above / whole)
