"""`optimize`, on an oscillator whose best damping is known."""

import itertools
import json
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.optimize import minimize_scalar

from rimwave import Case, InputError, gradient, optimize
from rimwave.case.writing import toml_text
from rimwave.support.interruption import Interruption
from support import case_of, on_ranks, rimwave, summary_in


def oscillator(settings=None):
    return case_of(
        settings,
        parameters={"a": 0.5, "k": 9, "idle": 1},
        mesh={"shape": "interval", "size": 0.25, "order": 1},
        bulk={"damping": "a", "spring": "k"},
        initial={"u": 1},
        time={"end": 0.6, "step": 0.1, "scheme": "gauss", "order": 6},
        objective={"energy": 1},
        design={"a": [0, 20]},
    )


def best_damping():
    def energy(a):
        u, v = expm(0.6 * np.array([[0, 1], [-9, -a]]))[:, 0]
        return (9 * u**2 + v**2) / 2

    return minimize_scalar(energy, bounds=(0, 20), options={"xatol": 1e-8}).x


def optimum():
    return optimize(oscillator(), "out").parameters["a"]


@pytest.mark.parametrize("ranks", [1, 2])
def test_it_finds_the_best_damping(ranks):
    assert on_ranks(ranks, optimum) == pytest.approx(best_damping(), 1e-4)
    summary = summary_in("out")
    assert "inside the bounds" in summary["message"]
    assert gradient(Case.load("out/best.toml")).objective == pytest.approx(summary["objective"])
    assert Path("out/iterations.png").exists()


def test_it_says_which_bound_it_met_and_what_has_no_effect():
    summary = optimize(oscillator({"design": {"a": [0, 1], "idle": [0, 2]}}), "out").summary
    assert (summary["parameters"], summary["at_bounds"]) == ({"a": 1, "idle": 1}, {"a": "upper"})
    assert "a is at its upper bound. The objective does not change with idle" in summary["message"]


def test_it_stops_and_resumes_on_the_same_path():
    whole, calls = optimize(oscillator(), "whole"), itertools.count()
    with mock.patch.object(Interruption, "requested", lambda _: next(calls) > 45):
        first = optimize(oscillator(), "out")
    assert first.summary["status"] == "interrupted"
    assert 0 < len(first.rows) < len(whole.rows)
    with pytest.raises(InputError, match="design"):
        optimize(oscillator({"design.a": [0, 9]}), "out", resume=True)
    with mock.patch.object(Interruption, "requested", side_effect=itertools.repeat(False)) as asked:
        assert optimize(oscillator(), "out", resume=True).rows == whole.rows
    assert asked.call_count == 13 * (whole.summary["evaluations"] - first.summary["evaluations"])


def test_it_goes_back_from_a_run_that_fails():
    case = oscillator({"bulk.mass": "1 + min(5.5 - a, 0)*100", "design.a": [0, 40]})
    assert optimize(case, "out").parameters["a"] == pytest.approx(best_damping(), 1e-4)
    evaluations = json.loads(Path("out/evaluations.json").read_text())["evaluations"]
    assert None in [x[1] for x in evaluations]


def test_the_command_fails_if_it_has_not_converged():
    Path("case.toml").write_text(toml_text(oscillator()))
    words = "optimize", "case.toml", "-o", "out"
    assert "Not converged after 1 iteration" in rimwave(*words, "--iterations", 1, expect=1).stderr
    assert "Converged" in rimwave(*words, "--resume").stdout


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"design": None}, "design: the case has none"),
        ({"design": {"b": [0, 1]}}, "design.b is no number"),
        ({"design.a": [1, 2]}, "outside design.a"),
        ({"design.a": [2, 0]}, "low below high"),
        ({"mesh.lengths": ["a"]}, "design.a cannot be differentiated: it is in mesh.lengths"),
    ],
)
def test_refusals(settings, words):
    with pytest.raises(InputError, match=words):
        optimize(oscillator(settings), "out")
    assert not Path("out").exists()
