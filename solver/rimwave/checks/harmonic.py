"""What must hold for steady waves to exist, and how far up a mesh carries them."""

import math

import numpy as np

from rimwave.checks.dispersion import cells_of, census_of, highest_frequency
from rimwave.formula.calculus import derivative
from rimwave.formula.expression import ZERO, nodes, substitute
from rimwave.formula.operations import JUMPING
from rimwave.formula.parser import SOLUTION
from rimwave.physics.terms import Bilinear, Integral, Prescribed, Source
from rimwave.support.arrays import Floats
from rimwave.support.errors import InputError
from rimwave.support.parallel import warn
from rimwave.system.problem import Problem


def refuse_unsteady_problem(problem: Problem) -> None:
    """Other drives than point sources add waves of their own, which are left out."""
    ignored = []
    for term in problem.terms:
        if isinstance(term, Bilinear) and any("t" in x.variables for x in term.coefficient):
            raise InputError(f"{term.key} varies in time, so no wave is steady. Take t out of it.")
        if isinstance(term, Source):
            slopes = [derivative(term.formula, x) for x in term.formula.variables & SOLUTION]
            if any(x.variables & SOLUTION for x in slopes) or _switches(term):
                raise InputError(
                    f"{term.key} is nonlinear, so no wave is harmonic. Remove that part."
                )
            if any("t" in x.variables for x in slopes):
                raise InputError(
                    f"{term.key} varies in time, so no wave is steady. Take t out of it."
                )
        if isinstance(term, Integral) or (
            isinstance(term, Source | Prescribed)
            and substitute(term.formula, dict.fromkeys(SOLUTION, ZERO)) is not ZERO
        ):
            ignored.append(term.key)
    for key in dict.fromkeys(ignored):
        warn(problem.space.comm, f"{key} drives no steady wave here: only point sources do.")


def _switches(term: Source) -> bool:
    """As sign(u) does, whose slope is 0."""
    return any(x.operation in JUMPING and x.variables & SOLUTION for x in nodes(term.formula))


def warn_of_coarse_band(problem: Problem, frequencies: Floats) -> float:
    """Returns the highest frequency that the mesh carries."""
    case, space, top = problem.case, problem.space, float(frequencies.max())
    carried, key = math.inf, ""
    for cells in cells_of(case, problem.places.materials):
        if len(census := census_of(space.comm, [cells])):
            own = highest_frequency(census, space.order, case.mesh.lumped)
            carried, key = min((carried, key), (own, cells.key))
    if top > carried:
        count = int(np.sum(frequencies > carried))
        warn(
            space.comm,
            f"The mesh is too coarse above the frequency {carried:.3g}, in {key}: that is "
            f"{count} of the {len(frequencies)} frequencies. Make the cells "
            f"{top / carried:.2g} times smaller, or raise mesh.order.",
        )
    return carried
