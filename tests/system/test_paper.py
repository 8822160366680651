"""The variants explain the authors' numbers, and the benchmark's peers solve the same problem."""

import pytest

from paper.authors import ERRORS
from paper.runs import END, Experiment, Laboratory, Size
from peers import petsc_ts
from rimwave import Simulation
from support import orders, shipped

SMALL = Size(order=4, divisions={"coarse": 6})


@pytest.mark.parametrize(
    ("scheme", "form", "steps"),
    [
        ("revised-imex", "printed", [40, 80, 200, 400]),
        ("vanilla-imex", "variant", [40, 80, 200, 400]),
        ("crank-nicolson", "variant", [200, 400]),
        ("rk4", "variant", [800]),
    ],
)
def test_the_authors_errors_are_reproduced(scheme, form, steps, tmp_path):
    experiment = Experiment("coarse", "-1", scheme, form)
    runs = Laboratory(SMALL, tmp_path / "runs.csv").curve(experiment, steps)
    expected = [ERRORS[scheme][round(END / count, 9)] for count in steps]
    assert [run.error for run in runs] == pytest.approx(expected, rel=0.1)
    assert Laboratory(None, tmp_path / "runs.csv").curve(experiment, steps) == runs  # not run again


@pytest.mark.parametrize("peer", [petsc_ts.alpha2, petsc_ts.arkimex])
def test_petsc_ts_is_second_order_on_our_matrices(peer):
    errors = []
    for step in (0.02, 0.01):
        settings = {"mesh.size": 0.3, "mesh.order": 4, "time.step": step}
        with Simulation(shipped("example1", settings)) as simulation:
            errors.append(simulation.problem.error(END, *peer(simulation)))
    assert orders(errors) == pytest.approx([2], abs=0.1)
