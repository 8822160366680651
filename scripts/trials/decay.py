"""Holds the decay fit to laws whose asymptotics are known.

Usage: python -m trials.decay [FIRST LAST]

Each draw is a string with a damping from one of the families below.
The true rates come from averaging, from creep, or from d'Alembert's solution.
"""

import math
import sys
import tempfile
from collections import Counter
from typing import Any, NamedTuple

import numpy as np

import rimwave
from rimwave.support.errors import collecting_warnings

PI2 = math.pi**2


class Truth(NamedTuple):
    law: str
    rate: float | None
    end: float  # a length of run in which the energy falls well
    bulk: dict[str, Any]
    wall: dict[str, Any] | None = None  # at the right end, which is otherwise held


def _families(random: np.random.Generator) -> dict[str, Truth]:
    """On the unit string. Each has the rate of its lowest mode, or of all."""
    a, mu, q = random.uniform(0.1, 2), random.uniform(0.5, 5), round(random.uniform(0.2, 0.8), 2)
    t0, strong, p = random.uniform(0.5, 4), random.uniform(8, 30), random.choice([2, 2.5, 3, 4])
    dashpot, nu = random.uniform(0.1, 0.6), random.uniform(0.01, 0.1)
    creep = strong - math.sqrt(strong**2 - 4 * PI2)
    echo = math.log((1 + dashpot) / (1 - dashpot))
    drag = f"-{mu}*abs(v)^{p - 1}*v"
    return {
        "constant": Truth("exponential", a, 15 / a, {"damping": a}),
        "overdamped": Truth("exponential", creep, 15 / creep, {"damping": strong}),
        "settling": Truth("exponential", a, 15 / a, {"damping": f"{a} + {mu}/({t0} + t)"}),
        "viscous": Truth("exponential", nu * PI2, 1.5 / nu, {"viscosity": nu}),
        "dashpot": Truth("exponential", echo, 12 / echo, {}, {"damping": dashpot}),
        "scale-invariant": Truth("power", mu, 50, {"damping": f"{mu}/({t0} + t)"}),
        "fading": Truth("stretched", a / (1 - q), 40, {"damping": f"{a}*({t0} + t)^-{q}"}),
        "growing": Truth(
            "stretched", 2 * PI2 / strong / (1 - q), 40, {"damping": f"{strong}*({t0} + t)^{q}"}
        ),
        "linear growth": Truth("power", 2 * PI2 / strong, 40, {"damping": f"{strong}*({t0} + t)"}),
        "nonlinear": Truth("power", 2 / (p - 1), 60, {"source": drag}),
        "nonlinear wall": Truth("power", 2 / (p - 1), 60, {}, {"source": drag}),
        "no decay": Truth(
            "none", None, 30, {"damping": f"{mu}*({t0} + t)^{(1 + q) * (-1) ** int(10 * a)}"}
        ),
    }


class Outcome(NamedTuple):
    family: str
    verdict: str  # covered, missed, wrong law, declined, or right for a law without a rate
    truth: Truth
    decay: dict[str, Any] | None


def trial(seed: int) -> Outcome:
    random = np.random.default_rng(seed)
    families = _families(random)
    family = list(families)[seed % len(families)]
    truth, scheme = families[family], random.choice(["revised-imex", "gauss", "crank-nicolson"])
    overtone = random.choice([0, random.uniform(-0.2, 0.2)])
    u = f"sin(pi*x) + {overtone}*sin(2*pi*x)"
    if truth.wall:
        u = "sin(pi*x)^4" if "damping" in truth.wall else "0.5*sin(pi*x/2)"
    walls = [{"type": "dirichlet", "on": ["left"] if truth.wall else ["left", "right"]}]
    size = random.choice([0.07, 0.1]) if truth.wall else random.choice([0.125, 0.25])
    step = random.uniform(0.03, 0.06) if scheme == "gauss" else random.uniform(0.01, 0.03)
    tables = {
        "mesh": {"shape": "rectangle", "cell": "quadrilateral", "lengths": [1, size], "size": size},
        "bulk": truth.bulk,
        "boundary": walls + ([{"type": "robin", "on": "right"} | truth.wall] if truth.wall else []),
        "initial": {"u": u},
        "time": {"end": truth.end * 2 ** random.uniform(-1.5, 1), "step": step, "scheme": scheme},
    }
    case = rimwave.Case.from_dict(tables, {"mesh.order": random.integers(3, 5)})
    with tempfile.TemporaryDirectory() as folder, collecting_warnings(is_shown=False):
        decay = rimwave.run(case, folder).summary["decay"]
    return Outcome(family, _verdict(truth, decay), truth, decay)


def _verdict(truth: Truth, decay: dict[str, Any] | None) -> str:
    if not decay or not decay["law"]:
        return "declined"
    if decay["law"] != truth.law:
        return "wrong law"
    if truth.rate is None:
        return "right"
    return "covered" if abs(decay["rate"] - truth.rate) <= decay["uncertainty"] else "missed"


def main() -> None:
    first, last = map(int, sys.argv[1:] or (0, 200))
    counts = Counter[str]()
    for seed in range(first, last):
        family, verdict, truth, decay = trial(seed)
        counts[verdict] += 1
        found = {name: (decay or {}).get(name) for name in ("law", "rate", "uncertainty", "note")}
        print(seed, family, verdict, truth.rate, found, flush=True)
    print(dict(counts))
    rates = counts["covered"] + counts["missed"]
    may_have_one = rates + counts["declined"]
    sys.exit(
        bool(counts["wrong law"] or counts["missed"] > 0.05 * rates or rates < 0.8 * may_have_one)
    )


if __name__ == "__main__":
    main()
