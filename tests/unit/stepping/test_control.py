"""The steps that rimwave chooses, on problems small enough to have their answers in closed form."""

import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from rimwave import ComputationError, InputError, Simulation, converge
from support import case_of, solved

ONE_CELL = {"shape": "rectangle", "cell": "quadrilateral", "size": 1, "order": 1}


def uniform(time, initial=None, **bulk):
    """u stays uniform, so it follows an ordinary differential equation."""
    return case_of(mesh=ONE_CELL, bulk=bulk, initial=initial or {}, time=time, probes={"a": [0, 0]})


def final(case):
    return tuple(solved(case).probes["a"].values())


def test_a_late_and_narrow_pulse():
    time = {"end": 1e4, "tolerance": 1e-4, "scheme": "gauss"}
    u, v = final(uniform(time, source="exp(-((t - 9992.7)/0.01)^2)"))
    assert (u, v) == pytest.approx(np.array([7.3, 1]) * 0.01 * math.sqrt(math.pi), rel=1e-3)


@pytest.mark.parametrize("scheme", ["revised-imex", "gauss"])
def test_a_pulse_that_is_no_product(scheme):
    time = {"end": 10, "tolerance": 1e-3, "scheme": scheme}
    u, _ = final(uniform(time, source="where(t > 3 and t < 3.2 and x < 5, 0.5, 0)"))
    assert u == pytest.approx(0.69, rel=3e-3)


def test_a_long_run_steps_over_no_period():
    time = {"end": 50, "tolerance": 1e-2, "scheme": "gauss", "order": 6}
    assert final(uniform(time, {"u": 1}, spring="4*pi^2"))[0] == pytest.approx(1, abs=1e-2)


def reference(end, damping, start=(1, 0)):
    def rates(t, y):
        return y[1], -damping(t) * y[1] - y[0]

    return solve_ivp(rates, (0, end), start, "Radau", rtol=1e-9, atol=1e-30).y[:, -1]


@pytest.mark.parametrize(
    ("scheme", "end", "formula", "damping"),
    [
        ("gauss", 1e4, "(1 + t)^2", lambda t: (1 + t) ** 2),
        ("crank-nicolson", 80, "exp(t)", math.exp),
        ("vanilla-imex", 80, "exp(t)", math.exp),
    ],
)
def test_damping_that_grows_without_bound(scheme, end, formula, damping):
    time = {"end": end, "tolerance": 1e-3, "scheme": scheme}
    u, _ = final(uniform(time, {"u": 1}, spring=1, damping=formula))
    assert u == pytest.approx(reference(min(end, 25 if end < 100 else end), damping)[0], abs=2e-3)


def test_the_tail_of_a_decay():
    time = {"end": 60, "tolerance": 1e-3, "scheme": "gauss", "relative_to": "current"}
    exact = reference(60, lambda t: 1)
    assert np.abs(exact).max() < 1e-12
    case = uniform(time, {"u": 1}, spring=1, damping=1)
    assert np.linalg.norm(final(case) - exact) < 2e-3 * np.linalg.norm(exact)
    loose = final(case.with_settings({"time.relative_to": "peak"}))
    assert np.linalg.norm(loose - exact) > np.linalg.norm(exact)


@pytest.mark.parametrize(
    ("scheme", "source"), [("revised-imex", "-100*u^3"), ("crank-nicolson", "-500*sin(3*u)")]
)
def test_a_trial_that_goes_wild_or_fails_is_tried_again(scheme, source):
    case = case_of(
        mesh=ONE_CELL | {"size": 0.34, "order": 3},
        bulk={"source": source},
        boundary={"type": "dirichlet"},
        exact={"u": "0.4*sin(pi*x)*sin(pi*y)*cos(t)", "manufacture": True},
        time={"end": 10, "tolerance": 1e-2, "scheme": scheme},
        solver={"method": "krylov"},
    )
    with Simulation(case) as simulation:
        simulation._stepper._control.step = 5.0
        assert simulation.run().error < 0.03


@pytest.mark.parametrize("time", [{"tolerance": 1e-2, "scheme": "gauss"}, {"scheme": "leapfrog"}])
def test_max_step_is_a_ceiling(time):
    times = [0]
    with Simulation(uniform(time | {"end": 1, "max_step": 0.03}, {"v": 1})) as simulation:
        simulation.run([lambda s: times.append(s.t)])
    assert 0.025 < np.diff(times).max() <= 0.03 + 1e-12
    with pytest.raises(InputError, match="exceeds 'max_step'"):
        uniform({"end": 1, "step": 0.1, "max_step": 0.03})


@pytest.mark.parametrize("scheme", ["leapfrog", "rk4"])
@pytest.mark.parametrize("slope", ["1000", "where(t > 1, 3000, 0)"])
def test_an_automatic_step_allows_for_the_source(scheme, slope):
    source = f"{slope}*(sin(0.5*cos(t)) - sin(u)) - 0.5*cos(t)"
    u, v = final(uniform({"end": 3, "scheme": scheme, "max_step": 0.05}, {"u": 0.5}, source=source))
    assert (u, v) == pytest.approx((0.5 * math.cos(3), -0.5 * math.sin(3)), abs=1e-2)


def test_a_cusp_in_the_source_does_not_stall_an_automatic_step():
    time = {"end": 10, "scheme": "leapfrog"}
    assert solved(uniform(time, {"u": 1}, source="-sign(u)*sqrt(abs(u))")).steps < 400


def test_a_given_step_that_is_too_long_for_the_source_is_named(caplog):
    final(uniform({"end": 1, "step": 0.1}, {"u": 0.1}, source="-1500*sin(u)"))
    assert caplog.text.count("time.step = 0.1 may be unstable") == 1


@pytest.mark.parametrize("bulk", [{"spring": -100}, {"source": "100*u"}])
def test_exponential_growth_is_no_blow_up(bulk):
    case = uniform({"end": 24, "step": 0.1, "scheme": "gauss", "order": 6}, {"u": 1}, **bulk)
    assert final(case)[0] == pytest.approx(math.cosh(240), rel=1e-2)
    with pytest.raises(ComputationError, match="The problem is linear, so this is no blow-up"):
        final(case.with_settings({"time.end": 80}))


def test_levels_differ_when_the_step_is_longer_than_the_run():
    study = converge(uniform({"end": 1, "step": 8}, {"u": 1}, spring=1), "time", 3)
    assert [level.step for level in study.levels] == [1, 0.5, 0.25]
    assert study.order == pytest.approx(2, abs=0.2)
