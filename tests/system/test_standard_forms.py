"""Coefficients that move or are matrices, sources with ∇u, and the start of a run."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from rimwave import Case, InputError, Scheme, Simulation, converge, run
from rimwave.case.tables import SCHEMES
from support import case_of, on_ranks, solved

ORDERS = dict.fromkeys(SCHEMES, 2) | {"rk4": 4, "gauss": 4, "leapfrog4": 4}
ROD = {"shape": "interval", "size": 0.1, "order": 4}
ENDS = {"type": "dirichlet"}


def everything_moving(scheme):
    matrix = [["2 + sin(3*t)*x", "t/3"], ["t/3", "1 + y^2/(1 + t)"]]
    return case_of(
        mesh={"shape": "disc", "size": 0.8, "lumped": "leapfrog" in scheme},
        bulk={"stiffness": matrix, "spring": "2/t^2", "damping": "1/t", "source": "u*u_x - u_y^2"},
        boundary={"type": "kinetic", "stiffness": "exp(-t)", "spring": "1 + t*x^2"},
        initial={"u": "sin(x + 2*y)/2", "v": "x*y"},
        time={"start": 1, "end": 1.24, "step": 0.012, "scheme": scheme},
    )


def order_and_imbalance(scheme):
    case = everything_moving(scheme)
    with Simulation(case.with_settings({"time.step": 0.004})) as simulation:
        first, end = simulation.energy, simulation.run().state
        imbalance = (end.energy + end.dissipated - end.work - first) / abs(end.work)
    return converge(case, "time", 3).order, imbalance


@pytest.mark.parametrize(
    ("scheme", "ranks"), [(x, 1) for x in SCHEMES] + [("leapfrog4", 2), ("generalized-alpha", 3)]
)
def test_each_scheme_keeps_its_order_and_its_budget(scheme, ranks):
    order, imbalance = on_ranks(ranks, order_and_imbalance, scheme)
    assert order == pytest.approx(ORDERS[scheme], abs=0.2)
    assert abs(imbalance) < 5e-3


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_mode_in_an_expanding_universe_follows_its_own_equation(scheme):
    case = case_of(
        mesh=ROD | {"lumped": True},
        bulk={"stiffness": "1/t", "damping": "3/(2*t)", "spring": "2/t^2"},
        boundary=ENDS,
        initial={"u": "sin(pi*x)"},
        time={"start": 0.5, "end": 2, "step": 0.002, "scheme": scheme},
        probes={"middle": [0.5]},
    )

    def rates(t, y):
        return y[1], -1.5 / t * y[1] - (np.pi**2 / t + 2 / t**2) * y[0]

    a, rate = solve_ivp(rates, (0.5, 2), (1, 0), rtol=1e-11, atol=1e-12).y[:, -1]
    result = solved(case)
    assert result.probes["middle"]["u"] == pytest.approx(a, abs=3e-5)
    assert result.energy == pytest.approx((rate**2 + (np.pi**2 / 2 + 0.5) * a**2) / 4, rel=2e-4)


@pytest.mark.parametrize("lumped", [False, True])
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_a_plane_wave_in_an_anisotropic_body_leaves_through_an_absorbing_wall(cell, lumped):
    # k = (1, −1/2) makes C k = (7/4, 0), so its flux through the top and the bottom is 0.
    wave = "sin(2*(x - y/2 - sqrt(7/4)*t))"
    case = case_of(
        mesh={"shape": "rectangle", "size": 0.25, "order": 4, "cell": cell, "lumped": lumped},
        bulk={"stiffness": [[2, 0.5], [0.5, 1]]},
        boundary=[
            {"type": "dirichlet", "on": "left", "value": wave},
            {"type": "robin", "on": "right", "damping": "sqrt(7/4)"},
        ],
        exact={"u": wave},
        time={"end": 0.5, "step": 0.01, "scheme": "gauss"},
    )
    assert solved(case).error < 1e-3


def test_a_source_with_the_gradient_gives_nirenbergs_solution():
    # e^u solves the linear equation.
    case = case_of(
        mesh=ROD,
        bulk={"source": "u_x^2 - v^2"},
        exact={"u": "log(2 + cos(pi*x)*cos(pi*t))"},
        time={"end": 1, "step": 0.01, "scheme": "gauss"},
    )
    assert solved(case).error < 1e-4


def test_a_users_scheme_must_declare_that_it_takes_a_moving_stiffness():
    class Own(Scheme):
        order = 1

        def step(self, state, tau):
            return state.advanced(tau, state.u, v=state.v)

    with pytest.raises(InputError, match=r"bulk\.spring.*takes_moving_stiffness"):
        Simulation(case_of(bulk={"spring": "1 + t"}), scheme=Own)


@pytest.mark.parametrize(
    ("stiffness", "cause"),
    [
        ([[1, 0.5], [0.2, 1]], "symmetric"),
        ([[1, 2], [2, 1]], "positive definite"),
        ([[1, 0, 0], [0, 1, 0], [0, 0, 1]], "2"),
        ([[1, 0], [0]], "list of its rows"),
        ("1 - 20*t", "positive"),
    ],
)
def test_a_stiffness_that_cannot_be_is_refused(stiffness, cause):
    with pytest.raises(InputError, match=rf"bulk\.stiffness.*{cause}"):
        solved(case_of(bulk={"stiffness": stiffness}, initial={"u": "x"}))


@pytest.mark.parametrize("scheme", ["revised-imex", "generalized-alpha", "leapfrog4"])
@pytest.mark.parametrize("start", [-3.0, 100.0])
def test_a_later_start_shifts_the_run_and_resumes(scheme, start):
    def case(start, length):
        return case_of(
            mesh=ROD | {"lumped": True},
            bulk={"damping": f"1/(1 + t - ({start}))", "source": f"sin(t - ({start}))*x - u^3"},
            initial={"u": "cos(pi*x)"},
            time={"start": start, "end": start + length, "step": 0.005, "scheme": scheme},
            output={"history_every": 0.1},
        )

    plain = run(case(0, 0.6), "plain").history
    run(case(start, 0.3), "shifted")
    shifted = run(case(start, 0.6), "shifted", resume=True).history
    assert shifted["t"] == pytest.approx(start + plain["t"])
    assert shifted["energy"] == pytest.approx(plain["energy"], rel=1e-8)


def struck_tip(lumped):
    case = case_of(
        mesh=ROD | {"lengths": [2], "size": 0.02, "lumped": lumped},
        boundary=[ENDS | {"on": "left"}, {"type": "kinetic", "on": "right", "mass": 0.25}],
        initial={"wall_v": 2},
        time={"end": 1, "step": 0.002},
        probes={"tip": [2]},
    )
    return solved(case).probes["tip"]["u"]


@pytest.mark.parametrize(("ranks", "lumped"), [(1, False), (1, True), (2, True), (3, False)])
def test_a_struck_tip_mass(ranks, lumped):
    assert on_ranks(ranks, struck_tip, lumped) == pytest.approx((1 - np.exp(-4)) / 2, abs=3e-4)


def test_a_walls_velocity_needs_a_kinetic_wall():
    with pytest.raises(InputError, match=r"initial\.wall_v.*kinetic"):
        solved(case_of(initial={"wall_v": 1}))


@pytest.mark.parametrize(
    ("value", "where"),
    [
        ("1", "at the start"),
        ("where(t > 0.05, 1, 0)", "t = 0.05"),
        ("t*sign(x - 0.1)", "at x = 0.1"),
        ("sin(10*t)^2*x", None),
    ],
)
def test_a_jump_in_dirichlet_data_is_warned_of(value, where, caplog):
    solved(case_of(boundary=ENDS | {"value": value}))
    lines = [x for x in caplog.text.splitlines() if "boundary.value jumps" in x]
    assert [where in x for x in lines] == [True] * bool(where)


def fast_and_slow(rho, step=0.05):
    return Case.from_dict(
        {
            "mesh": ROD | {"size": 0.004},
            "boundary": ENDS,
            "initial": {"u": "sin(pi*x)/10 + sin(100*pi*x)/100"},
            "time": {"end": 4, "step": step, "scheme": "generalized-alpha", "spectral_radius": rho},
        }
    )


def test_generalized_alpha_removes_what_the_step_does_not_resolve_and_books_it():
    result = run(fast_and_slow(0.3), "out")
    history, slow, fast = result.history, np.pi**2 / 400, np.pi**2 / 4
    assert history["energy"][[0, -1]] == pytest.approx([slow + fast, slow], rel=0.02)
    assert history["energy"] + history["numerical_loss"] == pytest.approx(history["energy"][0])
    assert not history["dissipated"].any()
    assert result.summary["numerical_loss"] == pytest.approx(fast, rel=0.01)
    assert not (result.summary.get("decay") or {}).get("rate")


def test_generalized_alpha_with_a_spectral_radius_of_1_keeps_the_energy():
    assert solved(fast_and_slow(1)).energy == pytest.approx(1.01 * np.pi**2 / 4, rel=1e-6)


def test_only_generalized_alpha_has_a_spectral_radius(caplog):
    solved(case_of({"time.spectral_radius": 0.5}))
    assert "time.spectral_radius" in caplog.text
