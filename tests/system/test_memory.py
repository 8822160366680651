"""`relaxation`, which no scheme knows of, against its dispersion relation."""

import numpy as np
import pytest

from rimwave import Simulation, converge, modes, plot, run
from rimwave.case.tables import SCHEMES
from rimwave.physics.attenuation import fitted_loss
from support import case_of, on_ranks, solved

RHO, C, K = 1.3, 1.6, np.pi
RELAXATIONS = [{"strength": 0.4, "time": 0.25}, {"strength": 0.2, "time": 1.5}]


def tube(scheme, settings=None, **tables):
    mesh = {"shape": "rectangle", "lengths": [1, 0.25], "size": 0.25, "order": 4}
    defaults = {
        "mesh": mesh | {"lumped": SCHEMES[scheme]},
        "bulk": {"mass": RHO, "stiffness": C, "relaxation": RELAXATIONS},
        "initial": {"u": "cos(pi*x)"},
        "time": {"end": 1, "step": 0.004, "scheme": scheme},
        "probes": {"a": [0, 0.1]},
    }
    return case_of(settings, **defaults | tables)


def rates_of_the_mode(relaxations=RELAXATIONS, k=K):
    """Of the amplitudes of u, u_t and each φ, by the equations of first order."""
    s, T = np.array([list(x.values()) for x in relaxations]).T
    rates = np.diag([0, 0, *(-1 / T)])
    rates[0, 1], rates[2:, 0] = 1, 1 / T
    rates[1] = -C * k**2 / RHO * np.r_[1 + s.sum(), 0, -s]
    return rates


def amplitude(relaxations=RELAXATIONS):
    from scipy.linalg import expm

    return (expm(rates_of_the_mode(relaxations)) @ [1, 0, *[1] * len(relaxations)])[0]


def outcome(scheme):
    result = solved(tube(scheme))
    return result.probes["a"]["u"], result.energy + result.state.dissipated, result.state.dissipated


@pytest.mark.parametrize(
    ("scheme", "ranks"), [*((x, 1) for x in SCHEMES), ("leapfrog4", 2), ("revised-imex", 3)]
)
def test_a_standing_wave_and_its_budget(scheme, ranks):
    u, balance, dissipated = on_ranks(ranks, outcome, scheme)
    assert u == pytest.approx(amplitude(), abs=1e-4)
    assert balance == pytest.approx(C * K**2 / 16, rel=2e-4)
    assert dissipated > 0.3 * balance


@pytest.mark.parametrize("scheme", ["leapfrog", "leapfrog4"])
def test_a_memory_far_shorter_than_the_step_does_not_limit_it(scheme):
    brief = [{"strength": 1.0, "time": 1e-4}]
    result = solved(tube(scheme, {"time.step": None, "bulk.relaxation": brief}))
    assert result.step_size > 0.005
    assert result.probes["a"]["u"] == pytest.approx(amplitude(brief), abs=5e-3)


def roots_of_the_tube(near):
    return [complex(-x["decay"], x["omega"]) for x in modes(tube("gauss"), 2, near=near).rows]


@pytest.mark.parametrize(("near", "first", "ranks"), [(0, 1, 1), (4, 1, 2), (11, 2, 3)])
def test_its_modes(near, first, ranks):
    rates = (rates_of_the_mode(k=n * K) for n in (first, first + 1))
    exact = [max(np.linalg.eigvals(x), key=np.imag) for x in rates]
    assert on_ranks(ranks, roots_of_the_tube, near) == pytest.approx(exact, rel=1e-4)


@pytest.mark.parametrize("kind", ["kinetic", "acoustic"])
@pytest.mark.parametrize(("scheme", "order"), [("revised-imex", 2), ("leapfrog4", 4)])
def test_on_a_wall_it_keeps_the_order_and_the_budget(kind, scheme, order):
    wall = {"type": kind, "on": "top", "relaxation": RELAXATIONS}
    case = tube(scheme, {"time.step": 0.004, "mesh.order": 2}, boundary=wall)
    assert converge(case, "time", 3).order == pytest.approx(order, abs=0.2)
    with Simulation(case) as simulation:
        start = simulation.energy
        assert simulation.run().energy + simulation.state.dissipated == pytest.approx(start, 1e-5)


def test_it_starts_relaxed_from_arrays_and_from_a_manufactured_solution():
    with Simulation(tube("gauss", initial={})) as simulation:
        simulation.set_initial(u=lambda x, y: np.cos(np.pi * x))
        assert simulation.run().probes["a"]["u"] == pytest.approx(amplitude(), abs=1e-4)
    exact = {"u": "cos(2*t)*(x^3 + y)", "manufacture": True}
    assert solved(tube("gauss", initial={}, exact=exact)).error < 1e-7


@pytest.mark.parametrize("power", [0.1, 1, 1.5, 1.9])
def test_attenuation_gives_each_mode_the_loss_of_its_law(power):
    law = {"coefficient": 0.01, "power": power, "frequency": 2, "band": [0.9, 9]}
    mesh = {"shape": "interval", "size": 0.1, "order": 4}
    bulk = {"stiffness": 4, "attenuation": law}
    rows = modes(case_of(mesh=mesh, bulk=bulk, boundary={"type": "dirichlet"}), 4).rows
    expected = [2 * 0.01 * (x["frequency"] / 2) ** power for x in rows]
    assert [x["decay"] for x in rows] == pytest.approx(expected, rel=0.03)
    assert rows[1]["frequency"] == pytest.approx(2, rel=1e-4)


def test_attenuation_follows_a_speed_that_varies():
    # The impedance is even, so nothing is reflected.
    law = {"coefficient": 0.1, "power": 1, "frequency": 2, "band": [0.5, 5]}
    case = case_of(
        mesh={"shape": "interval", "lengths": [8], "size": 0.1, "order": 4, "lumped": True},
        bulk={"mass": "1/(1 + x/4)", "stiffness": "1 + x/4", "attenuation": law},
        boundary={"type": "dirichlet", "on": "left", "value": "sin(4*pi*t)*exp(-4*(t - 1.5)^2)"},
        time={"end": 6, "scheme": "leapfrog4"},
        probes={"a": [0.5], "b": [3.5]},
        output={"history_every": 0.02},
    )
    history = (result := run(case, "out")).history
    a, b = (
        np.trapezoid(history[x] * np.exp(-4j * np.pi * history["t"]), history["t"])
        for x in ("a.u", "b.u")
    )
    assert np.log(abs(a / b)) == pytest.approx(0.3, rel=0.03)
    assert result.summary["attenuation"][0]["fit_error"] < 0.03


def test_the_decay_fit_and_the_picture_of_an_attenuation():
    law = {"coefficient": 0.1, "power": 1.3, "frequency": 1, "band": [0.3, 3]}
    case = case_of(
        mesh={"shape": "interval", "size": 0.25, "order": 4, "lumped": True},
        bulk={"stiffness": 4, "attenuation": law},
        boundary={"type": "dirichlet"},
        initial={"u": "sin(pi*x)"},
        time={"end": 20, "scheme": "leapfrog4"},
    )
    summary = run(case, "out").summary
    assert summary["decay"]["law"] == "exponential"
    assert summary["decay"]["rate"] == pytest.approx(2 * 2 * 0.1, rel=0.04)
    assert fitted_loss(summary["attenuation"][0], np.array([2.0])) == pytest.approx(
        0.1 * 2**1.3, 0.03
    )
    assert "attenuation.png" in [x.name for x in plot("out")]
