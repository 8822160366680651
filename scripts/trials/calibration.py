"""Measures the errors behind the warning of a coarse mesh or step.

Usage: python scripts/trials/calibration.py [DRAWS]

Each draw is a rigid box with a mode, a pulse, a point source or a smeared source. Its cosine series
gives the truth. The error is that of u at 40 probes, in the L² norm over the run's second half.
"""

import itertools
import logging
import math
import sys
from typing import Any

import numpy as np
from scipy.fft import dctn
from scipy.special import wofz

from rimwave import Case, Simulation
from rimwave.support.errors import LOG, collecting_warnings

KINDS = ("mode", "pulse", "velocity", "point", "blob")
CELLS = {2: ("triangle", "quadrilateral"), 3: ("tetrahedron", "hexahedron")}


def draw(seed: int) -> tuple[Case, Any]:
    """A case, and a function of the times that gives its probes' true values."""
    random = np.random.default_rng(seed)
    kind, dimension = KINDS[seed % len(KINDS)], 3 if seed % 7 == 3 else 2
    order, cell = int(random.integers(1, 5)), CELLS[dimension][random.integers(2)]
    nodes = (random.uniform(24, 56) if dimension == 2 else 14) / order
    scheme = random.choice(["revised-imex", "gauss"], p=[0.8, 0.2])
    points = math.exp(random.uniform(math.log(2.5), math.log(50 / order**0.9)))
    k = max(min(2 * math.pi * nodes * order / points, 90 if dimension == 2 else 30), 16)
    period, centre = 2 * math.pi / k, random.uniform(0.42, 0.58, dimension)
    end = period * (3 + math.exp(random.uniform(0, math.log(25))))
    step = period / math.exp(random.uniform(*np.log([3, 12] if scheme == "gauss" else [12, 150])))
    probes = random.uniform(0, 1, (40, dimension))
    tables: dict[str, Any] = {
        "mesh": {"shape": "rectangle" if dimension == 2 else "box", "size": 1 / nodes}
        | {
            "order": order,
            "cell": cell,
            "lumped": cell.endswith(("al", "xahedron")) and seed % 2 == 0,
        },
        "time": {"end": end, "step": step, "scheme": scheme},
        "probes": {str(index): point for index, point in enumerate(probes)},
    }

    count = 96 if dimension == 2 else 32
    numbers = np.array(list(itertools.product(range(count), repeat=dimension)))
    omega = np.maximum(math.pi * np.linalg.norm(numbers, axis=1), 1e-6)
    width, delay = 3 / k, 7 / k
    if kind == "mode":
        direction = np.abs(random.normal(size=dimension))
        mode = np.rint(k / math.pi * direction / np.linalg.norm(direction)).astype(int)
        shape = "*".join(f"cos({n}*pi*{x})" for n, x in zip(mode, "xyz", strict=False))
        amplitudes = 1.0 * (numbers == mode).all(axis=1)
    elif kind == "point":
        amplitudes = (np.where(numbers, 2, 1) * np.cos(math.pi * numbers * centre)).prod(axis=1)
    else:
        squared = " + ".join(f"({x} - {c})^2" for x, c in zip("xyz", centre, strict=False))
        factor = f"(x - {centre[0]})" if kind == "velocity" else "1"
        shape = f"{factor}*exp(-({squared})/{width**2})"
        offsets = (
            np.stack(
                np.meshgrid(*[(np.arange(count) + 0.5) / count] * dimension, indexing="ij"), -1
            )
            - centre
        )
        values = np.exp(-(offsets**2).sum(-1) / width**2) * (
            offsets[..., 0] if kind == "velocity" else 1
        )
        amplitudes = (
            dctn(values).ravel() / count**dimension * np.where(numbers, 1, 0.5).prod(axis=1)
        )
        amplitudes[0] *= kind != "pulse"
    ricker = f"(1 - 2*((t - {delay})*{k / 3})^2)*exp(-((t - {delay})*{k / 3})^2)".replace(
        f"- {delay}", f"- {1.5 * delay}"
    )
    if kind == "point":
        tables["point_source"] = {"at": centre, "signal": ricker}
    elif kind == "blob":
        tables["bulk"] = {"source": f"{shape}*{ricker}"}
    else:
        mean = dctn(values).flat[0] / (2 * count) ** dimension if kind == "pulse" else 0
        tables["initial"] = {"v" if kind == "velocity" else "u": f"{shape} - {mean}"}
    modes = np.cos(math.pi * numbers[:, None] * probes).prod(axis=2) * amplitudes[:, None]

    def truth(times: np.ndarray) -> np.ndarray:
        phases = np.outer(times, omega)
        if kind in ("mode", "pulse"):
            return np.cos(phases) @ modes
        if kind == "velocity":
            return np.sin(phases) / omega @ modes
        s, a = (times[:, None] - 1.5 * delay) / width, omega * width
        # The wavelet is −½ times the second derivative of a Gaussian, whose response is Faddeeva's.
        late = 2 * np.exp(-(a**2) / 4 + 1j * a * s) - np.exp(-(s**2)) * wofz(-a / 2 + 1j * s)
        gaussian = math.sqrt(math.pi) / 2 * late.imag / a
        return width**2 / 2 * (a**2 * gaussian - np.exp(-(s**2))) @ modes

    return Case.from_dict(tables), truth


def trial(seed: int) -> tuple[float, bool]:
    """The measured error, and whether rimwave warned."""
    case, truth = draw(seed)
    times, traces = [], []
    with collecting_warnings() as warnings, Simulation(case) as simulation:
        stride = max(1, int(case.time.end / simulation.step_size / 40))
        while not simulation.finished:
            simulation.step()
            if simulation.t > case.time.end / 2 and simulation.steps % stride == 0:
                times.append(simulation.t)
                traces.append([probe["u"] for probe in simulation.probes.values()])
    true = truth(np.array(times))
    return float(np.linalg.norm(traces - true) / np.linalg.norm(true)), bool(warnings)


if __name__ == "__main__":
    LOG.addHandler(logging.NullHandler())
    results = [trial(seed) for seed in range(int(sys.argv[1]) if len(sys.argv) > 1 else 200)]
    silent, warned = ([error for error, spoke in results if spoke == x] for x in (False, True))
    print(f"{len(silent)} silent, with errors up to {max(silent):.1%}")
    print(f"{len(warned)} warned, with errors from {min(warned):.1%}")
    sys.exit(max(silent) > 0.3 or min(warned) < 0.02)
