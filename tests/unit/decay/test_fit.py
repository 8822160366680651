"""The fit on curves whose law is known, and theory on dampings whose law is."""

import numpy as np
import pytest

from rimwave.decay.resolution import Resolution
from rimwave.decay.theory import STEADY, Theory, theory_of
from rimwave.decay.verdict import decay_summary, has_decayed
from rimwave.mesh.build import build_domain
from rimwave.support.parallel import WORLD
from rimwave.system.problem import Problem
from support import case_of, on_ranks

RESOLUTION = Resolution(0.01, False, 2, 1 / 12, 0.01, 1.0, 0.0, 2, False)


def history(t, energy, omega=1.0):
    return {"t": t, "energy": energy, "dissipated": -energy, "work": 0 * t, "omega": omega + 0 * t}


def summary(t, energy, law="exponential", omega=1.0):
    theory = Theory(law, STEADY if law == "exponential" else None)
    return decay_summary(history(t, energy, omega), theory, RESOLUTION)


def assert_law(found, law, rate, within):
    assert found["law"] == law and found[f"{law}_rate"] == found["rate"]
    assert abs(found["rate"] - rate) <= found["uncertainty"] < within * rate


@pytest.mark.parametrize("floor", [0, 1e-20])
@pytest.mark.parametrize("ripple", [0, 0.3])
def test_an_exponential_rate_above_rounding(floor, ripple):
    t = np.linspace(0, 200, 3000)
    found = summary(t, np.exp(-0.8 * t) * (1 + ripple * np.sin(9 * t)) + floor)
    assert_law(found, "exponential", 0.8, 0.03)


@pytest.mark.parametrize("is_resolved", [True, False])
def test_a_slow_tail_counts_only_if_its_waves_are_resolved(is_resolved):
    t = np.linspace(0, 200, 3000)
    wave, tail = np.exp(-0.8 * t), 1e-7 * np.exp(-t / 99)
    omega = np.sqrt((wave + tail * (4 if is_resolved else 200**2)) / (wave + tail))
    found = summary(t, wave + tail, omega=omega)
    assert_law(found, "exponential", 1 / 99 if is_resolved else 0.8, 0.1)
    assert (found["note"] is None) == is_resolved


@pytest.mark.parametrize("theory", ["power", "exponential", None])
@pytest.mark.parametrize("start", [0.01, 1, 5])
def test_a_long_power_law_is_seen_whatever_theory_says(theory, start):
    t = np.linspace(0, 2000, 20_000)
    found = summary(t, (1 + t / start) ** -2 * (1 + np.sin(9 * t) / (4 + t)), theory)
    assert_law(found, "power", 2, 0.03)


def test_a_few_modes_are_no_power_law():
    for end in (6, 10, 14, 40):
        t = np.linspace(0, end, 200)
        found = summary(t, sum(n**2 * np.exp(-0.2 * n**2 * t) for n in (1, 2, 3)))
        if found["law"] or end == 40:
            assert_law(found, "exponential", 0.2, 0.15)
        else:
            assert "too short" in found["note"]


def test_an_undamped_mode_is_a_positive_limit():
    t = np.linspace(0, 100, 500)
    assert summary(t, np.exp(-t) + 0.01)["law"] == "none"


def test_no_decay_where_there_is_none():
    t = np.linspace(0, 50, 500)
    for energy in (1 + 1e-12 * np.sin(t), 1 + t, 2 + np.sin(t), 0 * t):
        assert not has_decayed(history(t, energy))


def theory(bulk, wall):
    case = case_of(bulk=bulk, boundary={"type": "robin"} | wall)
    found = theory_of(Problem(case, build_domain(case, WORLD)))
    return found.law, found.clock and (found.clock.slowing, round(found.clock.scale, 1))


@pytest.mark.parametrize(
    ("bulk", "wall", "law", "clock"),
    [
        ({"damping": "2 + sin(t)"}, {}, "exponential", (0, 2)),
        ({"damping": "3/(1 + t)"}, {"damping": "where(x > 0.9, 0.5, 0)"}, "exponential", (0, 0.5)),
        ({"damping": "3/t"}, {}, "power", (1, 3)),
        ({"viscosity": "(2 + t)^-0.3"}, {}, "stretched", (0.3, 1)),
        ({"damping": 1}, {"damping": "2*sqrt(1 + t)"}, "stretched", (0.5, 0.5)),
        ({"damping": "exp(-t)"}, {}, "none", None),
        ({"damping": "(1 + t)^2"}, {}, "none", None),
        ({"damping": "1/((2 + t)*log(2 + t))"}, {}, None, None),
        ({"source": "-sin(u) - v^3"}, {}, "power", None),
        ({"source": "-u - 2*tanh(v)"}, {}, "exponential", (0, 2)),
        ({"source": "-sign(v)*sqrt(abs(v))", "damping": 1}, {}, "power", None),
        ({"damping": "1/(1 + t)^2"}, {"source": "-u^2*v"}, "power", None),
    ],
)
def test_what_theory_expects(bulk, wall, law, clock):
    assert theory(bulk, wall) == (law, clock)


@pytest.mark.parametrize("ranks", [2, 3])
def test_theory_on_ranks_that_do_not_hold_the_damping(ranks):
    wall = {"damping": "where(x > 0.9, 4/(1 + t), 0)"}
    assert on_ranks(ranks, theory, {}, wall) == ("power", (1, 4))
