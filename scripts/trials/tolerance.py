"""Holds time.tolerance to its word on random problems.

Usage: python scripts/trials/tolerance.py [FIRST LAST]

Each draw is a mode or a pulse in a strip, at a random scale of time, length and height. The truth
is the exact solution in time of the same M and K, by their eigenvectors. The error is in the energy
norm at the end, over the solution's peak.
"""

import logging
import math
import sys
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import eigh
from scipy.special import wofz

from rimwave import Case, Simulation
from rimwave.support.errors import LOG

SCHEMES = [
    ("revised-imex", 2),
    ("vanilla-imex", 2),
    ("crank-nicolson", 2),
    ("leapfrog", 2),
    ("rk4", 4),
    ("gauss", 4),
    ("gauss", 6),
]
KINDS = ("mode", "two modes", "released pulse", "smooth source", "switched source")


class Outcome(NamedTuple):
    what: str
    periods: float
    tolerance: float
    steps: int
    error: float  # in tolerances


def _affordable(order: int, periods: float, steps: float) -> float:
    """The tolerance that about so many steps reach."""
    angle = 2 * math.pi * periods
    return 2 * angle * (angle / 2 / steps) ** order / {2: 12, 4: 200, 6: 1e5}[order]


def trial(seed: int, most_periods: float = 1000, steps: float = 1500) -> Outcome:
    random = np.random.default_rng(seed)
    (scheme, order), kind = SCHEMES[seed % len(SCHEMES)], KINDS[seed // len(SCHEMES) % len(KINDS)]
    length, period, height = 10.0 ** random.uniform(-6, 6, 3)
    periods = most_periods ** min(random.uniform(0, 1.05), 1)
    if order == 2:  # 1,000 periods would take 400,000 steps, and their overtones millions
        periods = periods ** (0.67 if kind == "mode" else 0.5)
    elif kind in ("released pulse", "switched source"):  # these have many overtones
        periods = periods**0.7
    end = periods * period
    tolerance = min(_affordable(order, periods, steps) * 10 ** random.uniform(0, 2), 0.05)
    tolerance = max(tolerance, 10 ** random.uniform(-8, -5))
    width = period * 10 ** random.uniform(-2, -0.7)
    middle = random.uniform(0.3, 0.95) * (end - 12 * width) + 6 * width
    end = max(end, (middle := max(middle, 6 * width)) + 6 * width) if "source" in kind else end
    x = f"pi*x/{length}"
    shape = f"{height}*" + {
        "mode": f"cos({x})",
        "two modes": f"(cos({x}) + 0.03*cos(2*{x}))",
        "released pulse": f"exp(-({x})^2/2)",
    }.get(kind, f"cos({x})/{period**2}")
    signal = f"exp(-((t - {middle})/{width})^2)*{shape}"
    if kind == "switched source":  # in a form that is no product g(t) a(x)
        signal = f"where(abs(t - {middle}) < {width} and x > -{length}, {shape}, 0)"
    case = Case.from_dict(
        {
            "mesh": {"shape": "rectangle", "cell": "quadrilateral", "order": 2}
            | {"lengths": [length, length / 2], "size": length / 2, "lumped": seed % 2 == 0},
            "bulk": {"stiffness": (2 * length / period) ** 2}
            | {"source": signal if "source" in kind else 0},
            "initial": {"u": 0 if "source" in kind else shape},
            "time": {"end": end, "tolerance": tolerance, "scheme": scheme, "order": max(order, 4)},
        }
    )  # fmt: skip
    with Simulation(case) as simulation:
        system, start = simulation.system, simulation.state.u
        M, K = (_dense(x, len(start)) for x in (system.mass, system.stiffness))
        squares, modes = eigh(K, M)
        omega = np.sqrt(np.maximum(squares, 1e-24 * squares[-1]))
        omega[0] = 1e-9 / end  # the constant mode
        load = modes.T @ system.load(middle, start)
        if kind == "smooth source":
            rate = load * math.sqrt(math.pi) * width * wofz(omega * width / 2).real
        else:
            rate = load * 2 * np.sin(omega * width) / omega
        start, since = modes.T @ M @ start, end - middle
        u = start * np.cos(omega * end) + rate * np.sin(omega * since) / omega
        v = rate * np.cos(omega * since) - start * omega * np.sin(omega * end)
        state = simulation.run().state
        du, dv = modes.T @ M @ state.u - u, modes.T @ M @ state.v - v
    weights = omega**2 + end**-2
    error = math.sqrt((weights @ du**2 + dv @ dv) / (weights @ u**2 + v @ v))
    what = f"{kind}, {scheme} of order {order}"
    return Outcome(what, periods, tolerance, simulation.steps, error / tolerance)


def _dense(operator: Any, size: int) -> np.ndarray:
    return np.array([operator @ column for column in np.eye(size)]).T


if __name__ == "__main__":
    LOG.addHandler(logging.NullHandler())  # the mesh is coarse, which does not matter here
    worst = 0.0
    for seed in range(*map(int, sys.argv[1:] or [200])):
        outcome = trial(seed)
        print(
            seed,
            "{}: {:.0f} periods, tolerance {:.1e}, {} steps, error {:.2g}".format(*outcome),
            flush=True,
        )
        worst = max(worst, outcome.error)
    print(f"the worst error is {worst:.2g} tolerances")
    sys.exit(not worst <= 10)
