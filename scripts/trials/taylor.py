"""Taylor tests of the gradient, on the seeded cases of `mixed` with a parameter in every key.

python -m trials.taylor COUNT [FIRST], also under mpiexec.
"""

import logging
import sys
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from rimwave import Case, InputError, Simulation, gradient
from rimwave.commands.gradient import differentiated
from rimwave.support.errors import LOG
from trials.draws import Draw

SCHEMES = "revised-imex", "gauss", "leapfrog", "leapfrog4"
WORLD = MPI.COMM_WORLD
_FORMULA_KEYS = ("mass", "stiffness", "damping", "spring", "viscosity", "source", "value")
_PLAIN_KEYS = ("type", "on", "band")
_OBJECTIVE = {"energy": 0.3, "integral": "(1 + x)*u^2 + t*v^2/20", "probes": "measured.csv"}


class Outcome(NamedTuple):
    order: float  # of the remainder J(p + h d) − J(p) − h J′ d, at its best pair of h
    error: float  # of J′ d against a central difference, over the sum of its terms' sizes
    refused: list[str]

    @property
    def is_right(self) -> bool:
        return self.order > 1.9 and self.error < 1e-5 and not self.refused


class Parametrised:
    """A draw in which each value is a multiple of a parameter, and some formulas vary with one."""

    def __init__(self, seed: int, folder: Path, steps: int) -> None:
        draw, self._random = Draw(seed), np.random.default_rng([seed, 1])
        self.parameters: dict[str, float] = {}
        self.keys: dict[str, str] = {}
        tables, first = draw.tables, draw.tables["time"].get("start", 0)
        scheme = tables["time"]["scheme"]
        scheme = scheme if scheme in SCHEMES else SCHEMES[seed % 2]
        tables["objective"] = _OBJECTIVE | self._random.choice([{}, {"integral": "u^2 + u_x^2/9"}])
        for name in sorted(
            {"bulk", "boundary", "initial", "point_source", "objective"} & tables.keys()
        ):
            tables[name] = self._with_parameters(tables[name], name)
        if WORLD.rank == 0:
            draw.write_mesh(folder)
            (folder / "measured.csv").write_text("t,a.u\n0,0\n1,0.1\n2,-0.1\n30,0\n")
        WORLD.barrier()
        time = {
            "start": first,
            "end": first + 1,
            "scheme": scheme,
            "order": 4 + 2 * (seed % 3 == 0),
        }
        time |= {} if scheme.startswith("leapfrog") else {"step": 0.02}
        time.pop("order") if scheme != "gauss" else None
        tables |= {"time": time, "parameters": self.parameters, "solver": {"tolerance": 1e-13}}
        case = Case.from_dict(tables, folder=folder)
        with Simulation(case) as simulation:  # its step must not change with the parameters
            step = 0.9 * simulation.step_size
        self.case = case.with_settings(
            {"time.step": step, "time.end": first + (steps + 0.4) * step}
        )

    def _new(self, key: str, value: float) -> str:
        self.parameters[name := f"p{len(self.parameters)}"] = value
        self.keys[name] = key
        return name

    def _with_parameters(self, value: Any, key: str) -> Any:
        name = key.rpartition(".")[2]
        if name in _PLAIN_KEYS or key == "objective.probes":
            return value
        if isinstance(value, dict):
            return {x: self._with_parameters(value[x], f"{key}.{x}") for x in sorted(value)}
        if isinstance(value, list) and any(
            isinstance(x, list) for x in value
        ):  # a symmetric matrix
            size, tilt = self._new(key, 1.0), self._new(key, 1.0)
            factor = [[size if x == y else f"{tilt}*(1 + x/9)" for x in value] for y in value]
            return [
                [f"({a})*{b}" for a, b in zip(*x, strict=True)]
                for x in zip(value, factor, strict=True)
            ]
        if isinstance(value, list):
            return [self._with_parameters(x, key) for x in value]
        text = f"({value})*{self._new(key, 1.0)}"
        if name in _FORMULA_KEYS and "branches" not in key and self._random.random() < 0.3:
            return f"{text}*(1 + sin({self._new(key, 2.0)}*x + y)/5)"
        return text


def objective_at(case: Case, values: dict[str, float]) -> float:
    moved = case.with_settings({f"parameters.{x}": y for x, y in values.items()})
    with Simulation(moved) as simulation:
        return sum(differentiated(simulation, lambda *_: None, only=()).parts.values())


def taylor_test(case: Case, names: list[str] | None = None, size: float = 1e-3) -> Outcome:
    """In one seeded direction."""
    found = gradient(case)
    slopes = {x: y for x, y in found.gradient.items() if y is not None and x in (names or [x])}
    direction = np.random.default_rng(0).uniform(-1, 1, len(slopes))
    start, terms = np.array([case.parameters[x] for x in slopes]), direction * [*slopes.values()]

    def change(h: float) -> float:
        values = dict(zip(slopes, start + h * direction, strict=True))
        return objective_at(case, values) - found.objective

    changes = {h: change(h) for h in (size, size / 4, -size / 4)}
    remainders = [abs(changes[h] - h * terms.sum()) + 1e-300 for h in (size, size / 4)]
    difference = (changes[size / 4] - changes[-size / 4]) / (size / 2)
    error = abs(difference - terms.sum()) / (np.abs(terms).sum() + 1e-9 * abs(found.objective))
    order = np.log(remainders[0] / remainders[1]) / np.log(4)
    return Outcome(float(order), float(error), list(found.summary["not_differentiable"].values()))


def trial(seed: int, steps: int = 20) -> tuple[str, Outcome | None]:
    """None if the case is refused."""
    with tempfile.TemporaryDirectory() as folder:
        try:
            case = Parametrised(seed, Path(WORLD.bcast(folder)), steps).case
            return case.time.scheme, taylor_test(case)
        except InputError as error:
            return str(error), None
        finally:
            WORLD.barrier()


if __name__ == "__main__":
    LOG.setLevel(logging.ERROR)
    count, first = [*map(int, sys.argv[1:]), 0][:2]
    for seed in range(first, first + count):
        label, outcome = trial(seed)
        if WORLD.rank == 0:
            print(
                seed, label, "" if not outcome or outcome.is_right else "WRONG", outcome, flush=True
            )
