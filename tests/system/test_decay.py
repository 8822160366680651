"""The law of decay of whole runs."""

import numpy as np
import pytest

import rimwave as api
from support import COARSE, case_of, flags, rimwave, summary_in
from trials import decay


@pytest.mark.parametrize("seed", [1, 3, 6, 7, 11, 12, 17, 20, 21])
def test_a_draw_gets_its_law_and_rate(seed):
    outcome = decay.trial(seed)
    assert outcome.verdict in ("covered", "right"), outcome


def string_with_a_dashpot(u, end):
    return case_of(
        mesh={"shape": "rectangle", "cell": "quadrilateral", "lengths": [1, 0.05], "size": 0.05},
        boundary=[
            {"type": "dirichlet", "on": "left"},
            {"type": "robin", "on": "right", "damping": 0.6},
        ],
        initial={"u": u},
        time={"end": end, "step": 0.01},
    ).with_settings({"mesh.order": 3})


def test_the_tail_of_the_mesh_is_not_taken_for_the_physics():
    """By d'Alembert, E(t + 2) = E(t)/16 whatever the data."""
    smooth = api.run(string_with_a_dashpot("sin(pi*x)^6", 30), "smooth").summary["decay"]
    assert smooth["law"] == "exponential" and smooth["window"][1] < 25
    assert abs(smooth["rate"] - np.log(4)) < smooth["uncertainty"]
    rough = api.run(string_with_a_dashpot("sin(pi*x)", 15), "rough").summary["decay"]
    assert rough["law"] is None and "waves that are too" in rough["note"]


def test_example_2_is_too_short_to_show_its_power_law():
    rimwave("init", "example2")
    said = rimwave("run", "example2.toml", "-o", "out", *flags(COARSE | {"mesh.size": 0.1})).stdout
    found = summary_in("out")["decay"]
    assert (found["law"], found["theory"]) == (None, "power") and "too short" in said
