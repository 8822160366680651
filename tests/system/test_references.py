"""Against numbers from outside the code. docs/verification.md says where each comes from."""

import json

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import spherical_jn

from rimwave import Case, Simulation
from support import SHARED, case_of, shipped, solved

BUMP = "(1 - x^2 - y^2)^6"
FROM_ZERNIKE_GALERKIN = {
    "kinetic": (
        {"damping": "0.2 + 1/(1 + t)", "drift": ["-y/2", "x/2"], "source": "-4*u^3"},
        {"mass": 0.5, "stiffness": 2, "damping": "0.3*(1 + t)", "drift": ["-y", "x"]}
        | {"source": "-sin(3*u)"},
        1,
        [0.85385193, 0.04564485, 0.07805591, -0.06465479],
    ),
    "acoustic": (
        {"damping": "1/(1 + t)", "source": "-4*u^3"},
        {"mass": 0.5, "stiffness": 0.7, "spring": 2, "damping": 0.4, "source": "-5*w^3"},
        1,
        [1.10241604, -0.08564673, -0.01596333, 0.10249078],
    ),
    "dirichlet": (
        {"damping": "(1 + t)^2/4", "source": "-6*sin(u)"},
        {},
        2,
        [4.35542278, 0.08150097, 0.29011, 0],
    ),
}


@pytest.mark.parametrize("kind", FROM_ZERNIKE_GALERKIN)
def test_problems_with_every_coefficient_in_play(kind):
    bulk, boundary, height, (energy, *values) = FROM_ZERNIKE_GALERKIN[kind]
    case = case_of(
        mesh={"shape": "disc", "size": 0.12, "order": 4},
        bulk=bulk | {"stiffness": 1.5},
        boundary=boundary | {"type": kind},
        initial={"u": f"{height}*{BUMP}*(1 + 2*x)", "v": f"3*y*{BUMP}"},
        time={"end": 1.5, "step": 0.05, "scheme": "gauss", "order": 6},
        probes={"centre": [0, 0], "inner": [0.3, -0.4], "rim": [0.6, 0.8]},
    )
    result = solved(case)
    assert result.energy == pytest.approx(energy, rel=2e-5)
    assert [probe["u"] for probe in result.probes.values()] == pytest.approx(values, abs=2e-5)


@pytest.mark.parametrize("path", sorted(SHARED.glob("reference/*.toml")), ids=lambda x: x.stem)
def test_reference_cases_as_written(path):
    expected = json.loads(path.with_suffix(".json").read_text())
    result = solved(Case.load(path))
    assert result.energy == pytest.approx(expected["energy"], rel=1e-4)
    found = {name: probe["u"] for name, probe in result.probes.items()}
    assert found == pytest.approx(expected["u"], abs=2e-4)


@pytest.mark.parametrize("scheme", ["revised-imex", "vanilla-imex"])
def test_example1_has_the_expected_errors(scheme):
    expected = {0.04: 3.99e-2, 0.02: 9.95e-3, 0.01: 2.487e-3, 0.004: 3.978e-4, 0.001: 2.487e-5}
    for step, error in expected.items():
        fine = {"mesh.size": 0.12, "mesh.order": 4}
        case = shipped("example1", fine | {"time.scheme": scheme, "time.step": step})
        assert solved(case).error == pytest.approx(error, rel=0.03)


def test_example2_follows_the_radial_solution():
    table = {
        0.4: [0.02798, 0.06161, 0.00000, 1.37755],
        0.8: [-0.04304, 0.09340, 0.03015, 1.10578],
        1.2: [-0.00704, -0.11145, 0.08459, 0.94436],
        1.6: [-0.17349, 0.12079, 0.04739, 0.79117],
        2.0: [0.16475, 0.05111, 0.03986, 0.67536],
    }
    with Simulation(shipped("example2")) as simulation:
        for t, expected in table.items():
            while simulation.t < t:
                simulation.step()
            found = [simulation.probes[name]["u"] for name in ("inner", "outer", "rim")]
            assert simulation.t == t
            assert [*found, simulation.energy] == pytest.approx(expected, abs=5e-4)


def frequency_of(case):
    """Of a single mode, from u(t + τ) + u(t − τ) = 2 cos(ω τ) u(t)."""
    states = []
    with Simulation(case) as simulation:
        simulation.run([lambda s: states.append(s.array("u"))])
    u = np.array(states)
    return np.arccos(np.vdot(u[2:] + u[:-2], u[1:-1]) / np.vdot(u[1:-1], 2 * u[1:-1])) / 0.05


STANDING_WAVES = {
    "kinetic": [(2.73462184, 5.69140128), (1.25578371, 4.07947771), (2.24749404, 5.34604817)],
    "acoustic": [(1.53171560, 4.09407212), (0.93397546, 2.56752131), (1.72499967, 3.71073810)],
}
SIXTH_ORDER = {"end": 1.0, "step": 0.05, "scheme": "gauss", "order": 6}


@pytest.mark.parametrize("m", range(3))
@pytest.mark.parametrize("kind", STANDING_WAVES)
def test_standing_waves_on_the_disc(kind, m):
    for omega in STANDING_WAVES[kind][m]:
        exact = {"u": f"besselj({m}, {omega}*r)*cos({m}*theta)*cos({omega}*t)"}
        wall = {"type": kind}
        if kind == "acoustic":
            slope = f"(besselj({m - 1}, {omega}) - besselj({m + 1}, {omega}))/2"
            exact["w"], wall["spring"] = f"{slope}*cos({m}*theta)*sin({omega}*t)", 1
        mesh = {"shape": "disc", "size": 0.2, "order": 4}
        case = case_of(mesh=mesh, boundary=wall, exact=exact, time=SIXTH_ORDER)
        assert frequency_of(case) == pytest.approx(omega, rel=2e-6)
        assert solved(case).error < 2e-3


@pytest.mark.parametrize("cell", ["tetrahedron", "hexahedron"])
def test_surface_laplacian_on_a_spherical_harmonic(cell):
    # j₂(ω r) Y₂ is a mode of the kinetic ball, because −Δ_Γ Y₂ = 6 Y₂. With 5 or 7, ω moves by 6%.
    omega = brentq(lambda k: k * spherical_jn(2, k, True) - (k**2 - 6) * spherical_jn(2, k), 2, 3.5)
    z = f"max({omega}*r, 1e-3)"
    case = case_of(
        mesh={"shape": "ball", "size": 0.3, "cell": cell},
        boundary={"type": "kinetic"},
        initial={"u": f"besselj(2.5, {z})/{z}^2.5*(x*y + x*z + y^2 - z^2)"},
        time=SIXTH_ORDER | {"end": 0.5, "order": 4},
    )
    assert frequency_of(case) == pytest.approx(omega, rel=2e-3)
