"""Steady waves, against Green's functions and against direct solves."""

import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

from rimwave import Case, InputError, harmonic
from rimwave.commands.harmonic import point_loads
from rimwave.mesh.build import build_domain
from rimwave.output.probes import Probes
from rimwave.output.tables import read_columns
from rimwave.solvers import reduced_model
from rimwave.support.parallel import WORLD
from rimwave.system.problem import Problem
from support import case_of, dense, on_ranks, rimwave, summary_in
from trials.draws import Draw

BAND = np.linspace(0.1, 4, 150)


def tube(settings=None, **tables):
    defaults = {
        "mesh": {"shape": "interval", "size": 0.025, "order": 4},
        "point_source": {"at": [0.3], "signal": "sin(t)"},
        "probes": {"a": [0.6]},
    }
    return case_of(settings, **defaults | tables)


def with_memory():
    bulk = {"damping": 0.1, "source": "-0.1*v - u", "relaxation": {"strength": 0.3, "time": 0.1}}
    found = harmonic(tube(bulk=bulk, boundary={"type": "dirichlet"}), BAND, fields_at=[BAND[9]])
    at_probe = found.shapes[0]["u"][np.isclose(found.points[:, 0], 0.6)]
    return found.transfer["a"], found.summary, WORLD.allreduce(at_probe.sum())


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_greens_function_of_a_string_with_memory(ranks):
    u, summary, field = on_ranks(ranks, with_memory)
    s = 2j * np.pi * BAND
    c = 1 + 0.3 * 0.1 * s / (1 + 0.1 * s)
    k = np.sqrt(-(s**2 + 0.2 * s + 1) / c)
    assert u == pytest.approx(np.sin(0.3 * k) * np.sin(0.4 * k) / (c * k * np.sin(k)), abs=1e-6)
    assert summary["residual"] < 1e-8 < summary["full_solves"] < 10
    assert field == pytest.approx(u[9])


def test_a_layer_is_open_space():
    case = tube(pml={"inside": [[0.25], [0.65]]})
    k = 2 * np.pi * BAND[30:]
    assert harmonic(case, BAND[30:]).transfer["a"] == pytest.approx(
        np.exp(-0.3j * k) / (2j * k), 1e-3
    )


def test_a_band_that_outgrows_one_model_is_halved():
    whole = harmonic(tube(), 3 * BAND)
    with mock.patch.object(reduced_model, "_MOST_VECTORS", 20):
        pieces = harmonic(tube(), 3 * BAND)
    assert pieces.summary["vectors"] <= 20 < whole.summary["vectors"]
    assert pieces.transfer["a"] == pytest.approx(whole.transfer["a"], 1e-6)


def error_of_a_draw(seed):
    """Against dense solves, over the peak. What varies in time is frozen first."""
    draw, frequencies = Draw(seed), np.linspace(0.05, 1.5, 40)
    tables = draw.tables | {
        "point_source": {"at": [2.3, 0.45, 0.2][: len(draw.tables["probes"]["a"])], "signal": 0}
    }
    for table in (*tables["bulk"], *tables["boundary"]):
        table.pop("source", None)
        for name in table.keys() & {"stiffness", "damping", "spring", "viscosity"}:
            table[name] = eval(repr(table[name]).replace("t)", "1)").replace("t/", "1/"))
    draw.write_mesh(folder := Path(tempfile.mkdtemp(dir=".")))
    case = Case.from_dict(tables, folder=folder)
    problem = Problem(case, build_domain(case, WORLD))
    system, probes = problem.system, Probes(problem, case.probes)
    free = np.ix_(*[np.setdiff1d(np.arange(system.layout.size), system.fixed)] * 2)
    M, B, K = (dense(x)[free] for x in (system.mass, system.damping(0), system.stiffness))
    x = np.zeros((4, system.layout.size), complex)
    for row, s in zip(x, 2j * np.pi * frequencies[::10], strict=True):
        row[free[1][0]] = np.linalg.solve(K + s * B + s**2 * M, point_loads(problem)[free[1][0]])
    found = harmonic(case, frequencies).transfer["a"]
    return np.abs(found[::10] - probes.shares(x)[:, 0]).max() / np.abs(found).max()


@pytest.mark.parametrize("seed", [0, 3, 6, 22])
def test_random_walls_sheets_and_layers(seed):
    assert error_of_a_draw(seed) < 1e-7


@pytest.mark.parametrize(
    ("settings", "frequencies", "words"),
    [
        ({"bulk.source": "-u^3"}, [1], "bulk.source is nonlinear"),
        ({"bulk.source": "-sign(v)"}, [1], "bulk.source is nonlinear"),
        ({"bulk.source": "t*u"}, [1], "bulk.source varies in time"),
        ({"boundary": {"type": "robin", "damping": "1/(1 + t)"}}, [1], "boundary.damping varies"),
        ({"point_source": None}, [1], "point_source: the case has none"),
        ({"probes": None}, [1], "probes: the case has none"),
        ({}, [-1], "not negative"),
        ({}, [0, 0.1, 0.2], "no steady wave at the frequency 0,"),
        ({}, np.linspace(0, 0.4, 90), "no steady wave at the frequency 0,"),
    ],
)
def test_refusals(settings, frequencies, words):
    with pytest.raises(InputError, match=words):
        harmonic(tube(settings), frequencies)


def test_the_command_needs_no_time_and_warns_of_a_coarse_mesh():
    Path("case.toml").write_text(
        '[mesh]\nshape = "disc"\nsize = 0.3\n[bulk]\ndamping = 0.1\nsource = "sin(t)"\n'
        "[[point_source]]\nat = [0.3, 0]\n[probes]\na = [-0.5, 0.2]\n"
    )
    words = "harmonic", "case.toml", "--frequencies"
    done = rimwave(*words, "0.1:2:20", "--fields-at", "0.33,0.5", "-o", "out")
    assert "too coarse above" in done.stderr
    assert "bulk.source drives no steady wave" in done.stderr
    assert read_columns(Path("out/harmonic.csv"))["frequency"] == pytest.approx(
        np.arange(1, 21) / 10
    )
    assert summary_in("out")["resolved_up_to"] < 2
    assert {"harmonic.png", "shapes.png"} <= {x.name for x in Path("out").iterdir()}
    assert "LOW:HIGH:COUNT" in rimwave(*words, "2:1:5", expect=2).stderr
