"""Holds `modes` and `response` to the exact solutions of rectangles and boxes.

Usage: python -m trials.rooms [FIRST LAST]

A room has a uniform damping, or impedance walls at both ends of x, or both. Its other walls are
rigid, so each wave across x leaves a problem on an interval, with a closed form.
"""

import itertools
import sys
import tempfile
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

import rimwave
from rimwave.support.errors import collecting_warnings

SPEED = 343.0
COUNT = 10


@dataclass(frozen=True)
class Room:
    sides: list[float]
    damping: float
    branches: list[dict[str, float]]
    source: list[float]
    probe: list[float]

    def admittance(self, s: Any) -> Any:
        return sum(1 / (x["mass"] * s + x["damping"] + x["spring"] / s) for x in self.branches)

    def across(self, most: int) -> tuple[Any, Any]:
        """The squared wave numbers across x, and the weight of each at source and probe."""
        squares, weights = 0.0, 1.0
        orders = np.meshgrid(*[np.arange(most)] * (len(self.sides) - 1))
        for n, side, a, b in zip(
            orders, self.sides[1:], self.source[1:], self.probe[1:], strict=True
        ):
            k = n.ravel() * np.pi / side
            squares = squares + k**2
            weights = weights * np.where(k, 2, 1) / side * np.cos(k * a) * np.cos(k * b)
        return squares, weights

    def along(self, s: Any, square: Any, strength: float = 1.0) -> tuple[Any, Any]:
        """The rate of decay along x, and the reflection at its ends."""
        rate = np.sqrt(square + s * (s + self.damping) / SPEED**2)
        wall = strength * s * self.admittance(s) / SPEED
        return rate, (rate - wall) / (rate + wall)

    def transfer(self, frequencies: Any) -> Any:
        squares, weights = self.across(40)
        rate, echo = self.along(2j * np.pi * frequencies[:, None], squares)
        (a, b), length = sorted((self.source[0], self.probe[0])), self.sides[0]
        ends = (1 + echo * np.exp(-2 * rate * a)) * (1 + echo * np.exp(-2 * rate * (length - b)))
        rounds = 1 - echo**2 * np.exp(-2 * rate * length)
        return (weights * np.exp(-rate * (b - a)) * ends / (2 * rate * rounds)).sum(axis=1)

    def has_root_at(self, s: complex, slack: float) -> bool:
        """By one step of Newton's method, for each wave across x."""
        rate, echo = self.along(s * np.array([[1], [1 + 1e-7]]), self.across(12)[0])
        here, there = 1 - echo**2 * np.exp(-2 * rate * self.sides[0])
        return bool(np.abs(1e-7 * here / (there - here + 1e-300)).min() < slack)

    def roots(self) -> Any:
        """Those that the rigid room's turn into, as its walls give way little by little."""
        orders, squares = (x.ravel() for x in np.meshgrid(np.arange(COUNT + 2), self.across(6)[0]))
        rigid = SPEED**2 * (squares + (orders * np.pi / self.sides[0]) ** 2)
        orders, squares, rigid = (x[rigid > 0] for x in (orders, squares, rigid))
        s = -self.damping / 2 + 1j * np.sqrt(rigid - self.damping**2 / 4)

        def equation(s: Any, strength: float) -> Any:
            rate, wall = self.along(s, squares)[0], strength * s * self.admittance(s) / SPEED
            half = rate * self.sides[0] / 2 + 1e-30
            even = rate * np.sinh(half) + wall * np.cosh(half)
            odd = np.cosh(half) + wall * np.sinh(half) / half * self.sides[0] / 2
            return np.where(orders % 2, odd, even)

        for strength, _ in itertools.product(np.linspace(0, 1, 100), range(4)):
            slope = (equation(s + 1e-4, strength) - equation(s - 1e-4, strength)) / 2e-4
            s = s - equation(s, strength) / slope
        return s[np.argsort(abs(s))]


def draw(seed: int) -> tuple[Room, rimwave.Case]:
    random = np.random.default_rng(seed)
    is_box, kind = seed % 4 == 3, seed % 3
    sides = random.uniform([3.5, 2.5, 2], [6, 4, 3])[: 2 + is_box].round(2).tolist()
    if seed % 5 == 0:  # its roots are multiple
        sides[1:] = [sides[0] if not is_box else sides[1]] * (len(sides) - 1)
    branches = [{"mass": 0.0, "damping": random.uniform(4, 20), "spring": 0.0}] * (kind > 0)
    if kind == 2:
        omega, quality, resistance = random.uniform([300, 0.2, 6], [2000, 1.2, 30])
        mass = resistance * quality / omega
        branches.append({"mass": mass, "damping": resistance, "spring": mass * omega**2})
    source, probe = (random.uniform(0.08, 0.3, len(sides)) * sides for _ in range(2))
    room = Room(sides, random.uniform(25, 70), branches, source.tolist(), (sides - probe).tolist())
    schemes = ["leapfrog4", "gauss", "leapfrog", "revised-imex"]
    scheme = random.choice(schemes[: 3 if is_box else 4])
    lumped, order = scheme.startswith("leap") or is_box, int(random.integers(3, 5))
    pitch, time = random.uniform(40, 90), {"end": 13 / room.damping, "scheme": scheme}
    if scheme == "gauss" and not is_box and random.random() < 0.5:
        time["tolerance"] = 10 ** random.uniform(-4, -2.5)
    elif not scheme.startswith("leap"):
        time["step"] = 1 / pitch / random.uniform(*(12, 25) if scheme == "gauss" else (60, 120))
    phase = f"(pi*{pitch}*t - 1.5*pi)"
    signals = [f"(1 - 2*{phase}^2)*exp(-{phase}^2)", f"exp(-{phase}^2)", f"exp(-{5 * pitch}*t)"]
    cells = ["hexahedron"] if is_box else ["quadrilateral", "triangle"]
    mesh = {
        "shape": "box" if is_box else "rectangle",
        "lengths": sides,
        "cell": random.choice(cells),
    }
    tables = {
        "mesh": mesh
        | {"order": order, "size": order * random.uniform(0.15, 0.25), "lumped": lumped},
        "bulk": {"mass": SPEED**-2, "damping": room.damping / SPEED**2},
        "boundary": [{"type": "impedance", "on": ["left", "right"], "branches": branches}]
        * (kind > 0),
        "point_source": {
            "at": room.source,
            "signal": random.choice(signals[: 2 + ("tolerance" not in time)]),
        },
        "probes": {"a": room.probe},
        "time": time,
    }
    return room, rimwave.Case.from_dict(tables)


def faults_of_modes(room: Room, case: rimwave.Case) -> list[str]:
    """Of the rows that oscillate. Each must be a root within its stated error, and none skipped."""
    rows = [row for row in rimwave.modes(case, COUNT).rows if row["omega"] > abs(row["decay"])]
    exact, faults, reach = room.roots().tolist(), [], 0.0
    for row in rows:
        root = complex(-row["decay"], row["omega"])
        nearest, slack = min(exact, key=lambda x: abs(x - root)), 5 * row["mesh_error"] + 1e-5
        reach = max(reach, abs(root) * (1 - 2 * slack))
        if abs(nearest / root - 1) < slack:
            exact.remove(nearest)
        elif row["share"] > 0.7 or not room.has_root_at(root, slack):  # a wall adds roots too
            faults.append(f"spurious {root:.5g}")
    return (
        faults
        + [f"missed {x:.5g}" for x in exact if abs(x) < reach]
        + ["too few"] * (len(rows) < COUNT - 3)
    )


class Outcome(NamedTuple):
    band: tuple[float, float]
    error: float  # the largest in any third of an octave
    warnings: list[str]


def outcome_of_response(room: Room, case: rimwave.Case) -> Outcome:
    with tempfile.TemporaryDirectory() as folder:
        with collecting_warnings(is_shown=False):
            rimwave.run(case, folder)
        with collecting_warnings(is_shown=False) as warnings:
            found = rimwave.response(folder)
    f, exact = found.frequencies, room.transfer(found.frequencies)
    assert np.ptp(np.diff(f)) < 1e-6, "the band has gaps"
    thirds = [
        (low <= f) & (f <= low * 2 ** (1 / 3)) for low in f[f <= max(f[-1] / 2 ** (1 / 3), f[0])]
    ]
    errors = [
        np.linalg.norm((found.transfer["a"] - exact)[x]) / np.linalg.norm(exact[x]) for x in thirds
    ]
    return Outcome((f[0], f[-1]), max(errors), [x for x in warnings if "by band" not in x])


def main() -> None:
    first, last = map(int, sys.argv[1:] or (0, 50))
    failed = 0
    for seed in range(first, last):
        room, case = draw(seed)
        faults, (band, error, warnings) = (
            faults_of_modes(room, case),
            outcome_of_response(room, case),
        )
        failed += bool(faults or error > 0.03)
        what = f"{case.mesh.cell} {case.time.scheme}{' tolerance' * bool(case.time.tolerance)}"
        print(
            f"{seed} {what}, {len(room.branches)} branches: {band[0]:.3g} to {band[1]:.3g} Hz "
            f"within {error:.1%}",
            *faults,
            *warnings,
            flush=True,
        )
    sys.exit(f"{failed} failed" if failed else 0)


if __name__ == "__main__":
    main()
