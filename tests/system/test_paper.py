"""The variants explain the authors' numbers, and the benchmark's peers solve the same problem."""

import math

import pytest

from paper import race
from paper.authors import ERRORS, TARGET
from paper.runs import END, Experiment, Laboratory, Run, Size
from peers import petsc_ts
from rimwave import Simulation
from rimwave.simulation import engine_of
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


@pytest.mark.parametrize("floor", [1e-7, 2.9e-5, 4e-5])
@pytest.mark.parametrize(("order", "constant"), [(1, 0.1), (1, 0.45), (2, 25)])
def test_the_race_ends_just_below_the_target_after_few_runs(order, constant, floor):
    def run(steps):
        in_time = constant * (END / steps) ** order
        return Run(steps, 0, math.hypot(floor, 0.3 * in_time) + 0.7 * in_time, 0.0, 1)

    runs = race.to_target(run, [run(200), run(400)], floor)
    assert race.CLOSE_ENOUGH * TARGET <= runs[-1].error <= TARGET
    assert sum(x.steps for x in runs[2:]) < 2.5 * runs[-1].steps


@pytest.mark.parametrize("peer", [petsc_ts.alpha2, petsc_ts.arkimex])
def test_petsc_ts_is_second_order_on_our_matrices(peer):
    errors = []
    for step in (0.02, 0.01):
        settings = {"mesh.size": 0.3, "mesh.order": 4, "time.step": step}
        with Simulation(shipped("example1", settings)) as simulation:
            errors.append(engine_of(simulation).problem.error(END, *peer(simulation)))
    assert orders(errors) == pytest.approx([2], abs=0.1)
