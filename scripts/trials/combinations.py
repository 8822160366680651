"""Runs combinations of scheme, wall, cell, lumping and solver against a dense integration.

Usage: python scripts/trials/combinations.py

That runs the full product. The tests run a subset in which every pair occurs.
"""

import itertools
import logging
import sys
from functools import cache
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

from rimwave import Case, Simulation
from rimwave.case.tables import SCHEMES
from rimwave.support.errors import LOG

END, STEPS = 0.12, 24
WALLS = {
    "kinetic": {"damping": "1 + t", "source": "-u^3"},
    "acoustic": {"spring": 2, "damping": 0.5, "source": "u - w^3"},
    "dirichlet": {"value": "cos(x + y)*cos(3*t)"},
    "neumann": {"source": "sin(3*t) - u"},
    "robin": {"spring": 1, "damping": "2 + t"},
    "absorbing": {},
}
CELLS = ("triangle", "quadrilateral", "tetrahedron", "hexahedron")
FACTORS = (SCHEMES, WALLS, CELLS, (False, True), ("auto", "krylov", "multigrid", "direct"))


def product() -> list[tuple[Any, ...]]:
    return list(itertools.product(*FACTORS))


def all_pairs() -> list[tuple[Any, ...]]:
    """Each next choice is the one that brings most new pairs."""
    pairs = {choice: set(itertools.combinations(enumerate(choice), 2)) for choice in product()}
    missing, chosen = set().union(*pairs.values()), []
    while missing:
        chosen.append(max(pairs, key=lambda choice: len(pairs[choice] & missing)))
        missing -= pairs[chosen[-1]]
    return chosen


def _case(wall: str, cell: str, lumped: bool) -> Case:
    shape = "rectangle" if cell in CELLS[:2] else "box"
    return Case.from_dict(
        {
            "mesh": {"shape": shape, "cell": cell, "size": 1.5, "order": 2, "lumped": lumped}
            | {"lengths": [3] * (2 if shape == "rectangle" else 3)},
            "bulk": {"mass": "2 + x", "damping": "y/(1 + t)", "source": "cos(5*t) - sin(u)"},
            "boundary": {"type": wall} | WALLS[wall],
            "initial": {"u": "cos(x + y)"},
            "time": {"end": END, "step": END / STEPS},
        }
    )


@cache
def _truth(wall: str, cell: str, lumped: bool) -> tuple[Simulation, np.ndarray, np.ndarray]:
    with Simulation(_case(wall, cell, lumped)) as simulation:
        system, start = simulation.system, simulation.state
        mass = np.array([system.mass @ column for column in np.eye(simulation.dofs)]).T
        mass[system.fixed] = np.eye(len(mass))[system.fixed]
        inverse = np.linalg.inv(mass)

        def rates(t: float, y: np.ndarray) -> np.ndarray:
            u, v = y.reshape(2, -1).copy()
            force = system.load(t, u) - system.damping(t) @ v - system.stiffness @ u
            force[system.fixed] = system.prescribed(t, 2)
            return np.r_[v, inverse @ force]

        first = np.r_[start.u, start.v]
        last = solve_ivp(rates, (0, END), first, "DOP853", rtol=1e-11, atol=1e-12).y[:, -1]
    return simulation, last, last - first


def trial(scheme: str, wall: str, cell: str, lumped: bool, method: str) -> float:
    """The error, over what a scheme of this order may make at this step."""
    lender, exact, change = _truth(wall, cell, lumped)
    case = lender.case.with_settings({"time.scheme": scheme, "solver.method": method})
    with Simulation(case, like=lender) as simulation:
        state = simulation.run().state
    error = np.linalg.norm(np.r_[state.u, state.v] - exact) / np.linalg.norm(change)
    return float(error / {2: 5e-4, 4: 5e-7}[simulation.scheme.order])


if __name__ == "__main__":
    LOG.addHandler(logging.NullHandler())
    errors = {choice: trial(*choice) for choice in product()}
    for choice in sorted(errors, key=errors.__getitem__)[-3:]:
        print(*choice, f"{errors[choice]:.2g}")
    print(f"{sum(x < 1 for x in errors.values())} of {len(errors)} combinations hold")
    sys.exit(not all(x < 1 for x in errors.values()))
