"""The adjoint against differences of the objective, and the objective against closed forms."""

from pathlib import Path
from unittest import mock

import numpy as np
import pytest

from rimwave import InputError, Simulation, gradient, run
from rimwave.adjoint.gradient import Differentiation
from rimwave.schemes.state import start_trail
from rimwave.stepping.subdivision import step_to
from support import case_of, on_ranks, rimwave, summary_in
from trials.taylor import SCHEMES, objective_at, taylor_test, trial


def string(scheme="revised-imex", settings=None, **tables):
    defaults = {
        "parameters": {"a": 0.5},
        "mesh": {"shape": "interval", "size": 0.25, "order": 4, "lumped": "leapfrog" in scheme},
        "bulk": {"damping": "a"},
        "initial": {"u": "cos(pi*x)"},
        "time": {"end": 0.3, "step": 0.02, "scheme": scheme},
        "objective": {"energy": 1, "integral": "u^2"},
        "solver": {"tolerance": 1e-13},
    }
    return case_of(settings, **defaults | tables)


def trials(seeds):
    return [trial(seed, steps=5)[1] for seed in seeds]


@pytest.mark.parametrize(("ranks", "seeds"), [(1, [0, 3]), (1, [1, 5]), (2, [4, 6]), (3, [9])])
def test_taylor_on_random_cases(ranks, seeds):
    assert all(x.is_right for x in on_ranks(ranks, trials, seeds))


@pytest.mark.parametrize("scheme", ["leapfrog", "leapfrog4"])
def test_small_cells_beside_a_layer_and_a_source_in_the_gradient(scheme):
    """The layer's cells then set the step, and the slope of the source cannot be assembled."""
    bulk = {"stiffness": "a*(1 + 300*exp(-400*x^2) + 2*x)", "source": "(x < 0.5)*sin(u_x - v)/9"}
    settings = {"mesh.size": 0.025, "mesh.order": 1, "time.step": 0.009, "time.end": 0.09}
    case = string(scheme, settings, bulk=bulk, pml={"inside": [[0], [0.7]]})
    with Simulation(case) as simulation:
        assert simulation.scheme.solver.spectrum.small_cells_for(0.009, 2).terms
    assert taylor_test(case).is_right


@pytest.mark.parametrize(("scheme", "error"), list(zip(SCHEMES, [2e-3, 1e-5] * 2, strict=True)))
def test_objective_and_gradient_of_a_standing_wave(scheme, error):
    """∫∫ u² of cos(πx) cos(ωt), where ω = π √a."""
    case = string(scheme, bulk={"stiffness": "a"}, objective={"integral": "u^2"})
    omega, T = np.pi * 0.5**0.5, 0.3
    found = gradient(case)
    assert found.objective == pytest.approx(T / 4 + np.sin(2 * omega * T) / (8 * omega), error)
    slope = T * np.cos(2 * omega * T) / 4 - np.sin(2 * omega * T) / (8 * omega)
    assert found.gradient["a"] == pytest.approx(slope, 10 * error)


DIRICHLET = {"type": "dirichlet", "on": "left"}
RARE = {
    "a damping of 0": {"parameters": {"a": 0}, "bulk": {"damping": "a*(1 + x)/(1 + t)"}},
    "sources of 0": {"parameters": {"a": 0}, "bulk": {"source": "a*(sin(t) - u^3 - v^3)"}},
    "a motion of 0": {"parameters": {"a": 0}, "boundary": DIRICHLET | {"value": "1 + a*sin(t)^2"}},
    "a stiffness that starts to move": {"parameters": {"a": 0}, "bulk": {"stiffness": "1 + a*x*t"}},
    "a stiffness that is no product": {"bulk": {"stiffness": "2 + sin(a*x + t)"}},
    "an exponent": {"bulk": {"source": "-abs(u)^(1 + a)*u", "spring": "x^(1 + a)"}},
    "a manufactured solution": {
        "bulk": {"stiffness": "1 + a*x", "source": "-a*u^3"},
        "boundary": [DIRICHLET, {"type": "kinetic", "mass": "a"}],
        "exact": {"u": "cos(a*t + x^2)", "manufacture": True},
    },
    "a wall's velocity": {
        "boundary": {"type": "kinetic", "mass": "a"},
        "initial": {"v": "a*x", "wall_v": "a^2"},
    },
    "a source's place": {
        "point_source": {"at": ["0.7*a"], "signal": "where(t < a/2, sin(2*pi*t/a)^3, 0)"}
    },
    "an absorption": {"boundary": {"type": "impedance", "absorption": "a"}},
    "the speed in a layer": {"bulk": {"stiffness": "a"}, "pml": {"inside": [[0], [0.5]]}},
    "a steep coefficient": {"bulk": {"mass": "1 + a*exp(-200*(x - a)^2)"}},
    "the weight of the energy": {"objective": {"energy": "a^2"}},
}


@pytest.mark.parametrize("name", RARE)
def test_what_the_random_cases_lack(name):
    for scheme in ("leapfrog4", SCHEMES[list(RARE).index(name) % 3]):
        outcome = taylor_test(string(scheme, **RARE[name]))
        assert outcome.is_right, (scheme, outcome)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_steps_that_rimwave_chose_count_as_given(scheme):
    case = string(scheme, {"time.step": None, "time.tolerance": 1e-3}, objective={"energy": 1})
    with Simulation(case) as simulation:
        start_trail(simulation.state)
        steps = start_trail(simulation.run().state)

    def energy(a):
        with Simulation(string(scheme, {"parameters.a": a})) as other:
            state = other.state
            for tau, end in steps:
                state = step_to(other.scheme, state, end, tau)
            return state.energy

    assert len({x.tau for x in steps}) > 1
    assert gradient(case).gradient["a"] == pytest.approx(
        (energy(0.5001) - energy(0.4999)) / 2e-4, 1e-6
    )


@pytest.mark.parametrize("scheme", SCHEMES)
def test_few_checkpoints_give_the_same_gradient(scheme):
    case = string(scheme, {"time.end": 0.91, "bulk.source": "-u^3 - 9*v^3", "initial.v": "2*x"})
    plain = gradient(case)
    with mock.patch.object(Differentiation, "_capacity", lambda _: 5):
        sparing = gradient(case)
    assert (
        sparing.summary["replayed_steps"] > plain.summary["steps"] > plain.summary["replayed_steps"]
    )
    assert sparing.gradient == pytest.approx(plain.gradient, 1e-8)


def with_data(grid, signal):
    from mpi4py import MPI

    if MPI.COMM_WORLD.rank == 0:
        np.save(name := f"grid{grid.sum()}.npy", grid)
        np.savetxt(f"{name}.csv", np.c_[np.linspace(0, 0.3, 7), signal], delimiter=",")
    MPI.COMM_WORLD.barrier()
    name, where = f"grid{grid.sum()}.npy", {"origin": [-1, -1], "spacing": [0.5, 1]}
    return case_of(
        data={
            "c": {"file": name} | where,
            "m": {"file": name} | where,
            "g": {"file": f"{name}.csv"},
        },
        mesh={"shape": "disc", "size": 0.5},
        bulk={"stiffness": "c(x, y)^2", "source": "g(t)*c(y, u)"},
        boundary={"type": "dirichlet", "value": "g(t)*x"},
        initial={"u": "m(x, y)*(1 - r^2)"},
        time={"end": 0.2, "step": 0.05, "scheme": "gauss"},
        objective={"energy": 1},
    )


def data_slopes():
    random = np.random.default_rng(0)
    grid, signal = random.uniform(0.5, 0.9, (5, 3)), np.r_[0, random.uniform(0, 0.2, 6)]
    ways = random.normal(size=grid.shape), np.r_[0, random.normal(size=6)]
    data = gradient(with_data(grid, signal)).data
    above, below = (
        objective_at(with_data(grid + h * ways[0], signal + h * ways[1]), {}) for h in (1e-5, -1e-5)
    )
    slope = np.vdot(data["c"] + data["m"], ways[0]) + data["g"] @ ways[1]
    return slope, (above - below) / 2e-5, np.allclose(data["c"], data["m"])


@pytest.mark.parametrize("ranks", [1, 2])
def test_data_get_their_gradient_point_by_point(ranks):
    slope, difference, are_confused = on_ranks(ranks, data_slopes)
    assert slope == pytest.approx(difference, 1e-6)
    assert not are_confused


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"mesh": {"shape": "interval", "lengths": ["2*a"]}}, "mesh.lengths"),
        ({"mesh": {"shape": "interval", "order": "4*a"}}, "mesh.order"),
        ({"time": {"end": "a/5", "step": 0.02}}, "time.end"),
        ({"bulk": {"damping": "x < a"}}, "jump in bulk.damping"),
        ({"bulk": {"source": "where(t < a/3, u, 0)"}}, "jump in bulk.source"),
        ({"objective": {"integral": "u^2*(x > a)"}}, "jump in objective.integral"),
        ({"bulk": {"source": "u^(6*a)"}}, "not finite"),
        ({"initial": {"mode_near": 3}}, "initial.mode_near"),
        (
            {"boundary": {"type": "impedance", "branches": {"mass": "a - 0.5", "damping": 1}}},
            "gain or lose",
        ),
    ],
)
def test_a_parameter_without_a_derivative_is_named(tables, words):
    found = gradient(string(**tables | {"parameters": {"a": 0.5, "unused": 1}}))
    assert found.gradient == {"a": None, "unused": 0}
    assert any(
        x.startswith("parameters.a cannot") and words in x for x in found.summary["warnings"]
    )


def test_a_runs_own_probes_leave_no_misfit():
    case = string(probes={"p q": [0.2], "other": [0.9]})
    run(case.with_settings({"output.probe_velocities": True}), "out")
    fit = case.with_settings({"objective": {"probes": "out/probes.csv"}})
    assert gradient(fit).objective < 1e-20
    assert gradient(fit.with_settings({"parameters.a": 0.6})).gradient["a"] > 0


@pytest.mark.parametrize(
    ("table", "settings", "words"),
    [
        ("t,b.u\n0,0\n1,0", {}, "'b.u' is the u of no probe"),
        ("t,p.u\n0,0\n0.2,0", {}, "do not cover"),
        ("t,p.u\n0,0\n0,1\n1,0", {}, "twice"),
        ("0,0\n1,0", {}, "headed t"),
        ("", {"objective": None}, "has none"),
        ("", {"time.scheme": "rk4"}, "rk4 has no adjoint"),
    ],
)
def test_refusals(table, settings, words):
    Path("m.csv").write_text(table)
    with pytest.raises(InputError, match=words):
        gradient(string("gauss", settings, probes={"p": [0.2]}, objective={"probes": "m.csv"}))


def test_the_command():
    rimwave("init", "dashpot-string")
    settings = "--set", "objective.energy=2", "--set", "time.end=0.2", "--set", "parameters.a=1"
    done = rimwave("gradient", "dashpot-string.toml", *settings, "-o", "out")
    rimwave("run", "dashpot-string.toml", *settings, "-o", "run")
    assert summary_in("out")["objective"] == pytest.approx(2 * summary_in("run")["energy"], 1e-9)
    assert "by a" in done.stdout
