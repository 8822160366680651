"""Strong dampings, poles and jumps in a source; and right runs that no warning may disturb."""

import numpy as np
import pytest

from rimwave import ComputationError, InputError, Simulation
from rimwave.case.tables import SCHEMES
from rimwave.schemes.revised_imex import RevisedImex
from support import case_of, on_ranks, solved

HELD = {"type": "dirichlet", "on": ["left", "right"]}


def string(source, scheme="revised-imex", end=1, step=0.01, **tables):
    mesh = {"shape": "rectangle", "lengths": [1, 0.125], "size": 0.125, "order": 3, "lumped": True}
    time = {"end": end, "step": step, "scheme": scheme}
    return case_of(mesh=mesh, bulk={"source": source}, time=time, **tables)


def after_a_strong_drag(scheme):
    simulation = solved(string("-v^5", scheme, end=0.2, initial={"v": 15}))
    return simulation.steps, [simulation.at([0.5, 0], name)[0] for name in "uv"]


@pytest.mark.parametrize(
    ("ranks", "scheme"), [*((1, x) for x in SCHEMES), (2, "revised-imex"), (3, "rk4")]
)
def test_a_strong_drag_does_not_turn_the_motion_round(ranks, scheme):
    base = 15.0**-4 + 4 * 0.2
    exact = [(base**0.75 - 15.0**-3) / 3, base**-0.25]
    assert on_ranks(ranks, after_a_strong_drag, scheme) == (20, pytest.approx(exact, rel=0.015))


def test_a_steady_creep_keeps_its_whole_steps(monkeypatch):
    """v + v³ = 1 balances the push within a ten-thousandth of a step."""
    steps, step = [], RevisedImex.step
    monkeypatch.setattr(RevisedImex, "step", lambda *given: steps.append(given) or step(*given))
    simulation = solved(string("1e6*(1 - v - v^3)", end=0.2, initial={"v": 0.6823278}))
    assert (len(steps), simulation.at([0.5, 0])[0]) == (20, pytest.approx(0.2 * 0.6823278))


def end_at_a_pole(source, scheme, tolerance=None):
    case = string(source, scheme, end=2, step=0.004, boundary=HELD)
    if tolerance:
        case = case.with_settings({"time.step": None, "time.tolerance": tolerance})
    with Simulation(case) as simulation, pytest.raises(ComputationError) as caught:
        simulation.run()
    return simulation.t, str(caught.value)


@pytest.mark.parametrize(
    ("ranks", "scheme", "tolerance"),
    [(1, "revised-imex", None), (1, "rk4", 1e-3), (2, "leapfrog4", None), (3, "leapfrog", None)],
)
def test_a_string_quenches(ranks, scheme, tolerance):
    """Finite differences reach u = 1 at t = 0.87597."""
    t, message = on_ranks(ranks, end_at_a_pole, "2/(1 - u)^2", scheme, tolerance)
    assert t == pytest.approx(0.876, abs=0.005) and "bulk.source has a pole at u = 1" in message


def test_a_pole_in_time_ends_the_run():
    t, message = end_at_a_pole("1e-3*tan(3*t)", "revised-imex")
    assert 0 < np.pi / 6 - t < 0.004 and "pole at t = 0.523599" in message


def test_a_pole_that_repels_and_one_that_cancels():
    """u″ = 1/u³ has u² = (1 − 30 t)² + t², which a whole step would take through 0."""
    case = string("1/u^3", "gauss", end=0.1, step=0.05, initial={"u": 1, "v": -30})
    assert solved(case).at([0.5, 0])[0] == pytest.approx(np.hypot(2, 0.1), rel=0.02)
    sinc = string("-u*sin(u)/u*sin(t - 0.505)/(t - 0.505)", initial={"u": 0.3, "v": -1})
    assert solved(sinc).at([0.5, 0])[0] < 0


@pytest.mark.parametrize("stepping", [{}, {"time.step": None, "time.tolerance": 1e-3}])
@pytest.mark.parametrize("scheme", ["leapfrog", "rk4"])
def test_dry_friction_is_named(scheme, stepping, caplog):
    """The block slides for a time 0.1, and then sticks."""
    case = string("0.5 - 1.5*sign(v)", scheme, end=0.3, initial={"v": 0.1})
    try:
        assert solved(case.with_settings(stepping)).at([0.5, 0])[0] == pytest.approx(5e-3, abs=1e-3)
        message = caplog.text
    except ComputationError as error:
        message = str(error)
    assert "bulk.source jumps at v = 0" in message


def test_the_remedy_for_dry_friction():
    """Each swing takes 1, and maps a x (1 − x) to (sign(a) − a) x (1 − x)."""
    case = string("-tanh(v/1e-3)", "leapfrog", 1.2, boundary=HELD, initial={"u": "1.25*x*(1 - x)"})
    assert solved(case).at([0.5, 0])[0] == pytest.approx(-0.0625, abs=2e-3)


def light_disc(u):
    return case_of(
        mesh={"shape": "disc", "size": 0.3, "order": 4},
        bulk={"mass": 1e-10},
        boundary={"type": "kinetic", "stiffness": 0.3},
        initial={"u": u},
        time={"end": 3, "step": 0.01},
    )


def test_a_light_bulk_moves_with_its_wall(caplog):
    exact = np.cos(3 * np.sqrt(2 + 0.3 * 4))
    assert solved(light_disc("x^2 - y^2")).at([1, 0])[0] == pytest.approx(exact, abs=1e-3)
    assert not caplog.text
    with pytest.raises(InputError, match="small value such as 1e-10"):
        Simulation(light_disc(0).with_settings({"bulk.mass": 0}))


@pytest.mark.parametrize(("u", "step"), [("x^2 - y^2 + 1 - r^2", 0.01), ("x^2 - y^2", 0.3)])
def test_a_light_bulk_is_still_warned_of(u, step, caplog):
    Simulation(light_disc(u).with_settings({"time.step": step})).close()
    assert "initial.u is too fast for the step" in caplog.text


def test_each_place_is_judged_by_its_own_mass(caplog):
    bulk = {"mass": "1e-4 + x^2", "stiffness": "1e-4 + x^2", "source": "-(1e-4 + x^2)*9*sin(u)"}
    case = string(0, "leapfrog4", initial={"u": 1}).with_settings({"bulk": bulk})
    plain = case.with_settings({"bulk.source": 0, "time.step": None})
    assert solved(case.with_settings({"time.step": None})).steps <= 1.2 * solved(plain).steps
    solved(case)
    assert not caplog.text
