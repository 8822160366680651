"""M, B and K against integrals that are known."""

from typing import Literal

from mpi4py import MPI

import numpy as np
import pytest

from rimwave import Simulation, run
from rimwave.formula.expression import number
from rimwave.mesh.build import build_domain
from rimwave.physics.part import Wall
from rimwave.physics.terms import Field, U, exchange, mass, spring
from rimwave.system.problem import Problem
from support import case_of, dense, on_ranks

SQUARE = {"shape": "rectangle", "cell": "quadrilateral", "size": 0.25}


def problem_of(**tables):
    case = case_of(**{"mesh": SQUARE} | tables)
    return Problem(case, build_domain(case, MPI.COMM_WORLD))


@pytest.mark.parametrize("order", [1, 2, 3, 4])
@pytest.mark.parametrize("jump", [0.5, 0.53, 0.61, 0.74])
def test_lumping_keeps_the_sign_of_a_coefficient(jump, order):
    bulk = {"mass": f"where(x > {jump}, 25, 1)", "spring": f"where(x > {jump}, 0, -9)"}
    bulk["damping"] = f"where(x > {jump}, 200, 0) + where(y > {jump} + t, 200, 0)"
    system = problem_of(mesh=SQUARE | {"order": order, "lumped": True}, bulk=bulk).system
    assert system.mass.diagonal().min() > 0
    assert system.damping(0.01).diagonal().min() >= 0
    assert (system.stiffness @ np.ones(system.layout.size)).max() < 1e-10
    slack = 1e-10 if jump == 0.5 else 24 * 0.25 / order
    assert system.mass.diagonal().sum() == pytest.approx(25 - 24 * jump, abs=slack)


def test_lumping_survives_a_coefficient_that_is_singular_at_a_node():
    system = problem_of(mesh=SQUARE | {"order": 3, "lumped": True}, bulk={"mass": "1/r"}).system
    assert system.mass.diagonal().sum() == pytest.approx(2 * np.arcsinh(1), rel=0.02)


@pytest.mark.parametrize(
    ("wall", "sums"),
    [
        ({"type": "neumann"}, (2, 0, 0)),
        ({"type": "robin", "damping": 3, "spring": 5}, (2, 12, 20)),
        ({"type": "absorbing"}, (2, 16, 0)),
        ({"type": "kinetic", "mass": 3, "damping": 0.5, "spring": 2}, (14, 2, 8)),
        ({"type": "acoustic", "mass": 3, "damping": 0.5, "spring": 2}, (14, 2, 8)),
    ],
    ids=lambda x: x["type"] if isinstance(x, dict) else "",
)
def test_each_wall_adds_its_integrals(wall, sums):
    system = problem_of(bulk={"mass": 2, "stiffness": 8}, boundary=wall).system
    matrices = [dense(x) for x in (system.mass, system.damping(0), system.stiffness)]
    assert [matrix.sum() for matrix in matrices] == pytest.approx(sums, abs=1e-9)
    assert np.linalg.eigvalsh(matrices[1] + matrices[1].T).min() > -1e-12


class Resonators(Wall):
    """A kind of wall that rimwave lacks: three oscillators at each point."""

    type: Literal["neumann"] = "neumann"

    def terms(self, site):
        found, place = [], site.place
        for k in range(3):
            z = Field(f"{place.entry}.resonator{k}")
            found += [mass(place, z, number(1), ""), spring(place, z, number(1 + k), "")]
            found += exchange(place, z, U, number(1), "")
        return found


def with_resonators(end):
    case = case_of({"time.end": end}, mesh=SQUARE, initial={"v": 1}, boundary={"type": "neumann"})
    return case.model_copy(update={"boundary": [Resonators()]})


def energy_after_a_restart():
    run(with_resonators(0.2), "out")
    with Simulation(with_resonators(0.4)) as whole, pytest.MonkeyPatch.context() as patch:
        patch.setattr("rimwave.output.identity._changes", lambda *_: [])
        resumed = run(with_resonators(0.4), "out", resume=True).simulation
        gap = np.abs(resumed.state.v - whole.run().state.v).max()
        return whole.dofs, resumed.energy, whole.comm.allreduce(gap)


@pytest.mark.filterwarnings("ignore:Pydantic")
@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_a_walls_own_unknowns_have_their_place_in_energy_and_checkpoints(ranks):
    assert on_ranks(ranks, energy_after_a_restart) == pytest.approx((81 + 3 * 32, 0.5, 0), abs=1e-7)


def rich(a=0.7, **settings):
    """With the parameter a in every kind of term."""
    branch = {"mass": "a/2", "damping": "a^2", "spring": 3}
    return problem_of(
        parameters={"a": a, "b": "2*a"},
        mesh=SQUARE | {"size": 0.5} | settings,
        bulk={"mass": "1 + a*x", "damping": "b/(1 + a*t)", "source": "sin(a*u) + a*t"}
        | {"relaxation": [{"strength": "a", "time": "b"}]},
        boundary=[
            {"type": "acoustic", "on": "top", "stiffness": "exp(a)", "drift": ["a", 0]},
            {"type": "impedance", "on": "left", "branches": [branch]},
            {"type": "impedance", "on": "right", "impedance": "b"},
        ],
        point_source={"at": [0.3, 0.3], "signal": "cos(a*t)"},
    )


@pytest.mark.parametrize("lumped", [False, True])
def test_the_derivative_of_each_term_with_respect_to_a_parameter(lumped):
    def parts(system):
        load = system.load(0.4, np.linspace(0, 1, system.layout.size))
        return [*map(dense, (system.mass, system.damping(0.4), system.stiffness)), load]

    above, below = (parts(rich(0.7 + h, lumped=lumped).system) for h in (1e-5, -1e-5))
    exact = parts(rich(lumped=lumped).derivative("a"))
    for found, high, low in zip(exact, above, below, strict=True):
        assert np.abs(found).max() > 0.01
        assert found == pytest.approx((high - low) / 2e-5, abs=1e-7)


@pytest.mark.parametrize("lumped", [False, True])
def test_any_complex_combination_and_its_transpose(lumped):
    system, factors = rich(lumped=lumped).system, (2 - 1j, 0.5j, 3 + 1j)
    matrices = map(dense, (system.mass, system.damping(0.4), system.stiffness))
    exact = sum(c * x for c, x in zip(factors, matrices, strict=True))
    x, pencil = np.exp(1j * np.arange(len(exact))), system.pencil(*factors, 0.4)
    assert pencil @ x == pytest.approx(exact @ x)
    assert pencil.transposed() @ x == pytest.approx(exact.T @ x)


def test_the_split_adds_up_and_is_refused_where_neighbours_are_coupled():
    tables = {
        "mesh": SQUARE | {"lumped": True},
        "bulk": {"spring": 2, "relaxation": [{"strength": 1, "time": 1}]},
        "boundary": {"type": "acoustic", "spring": 1},
        "pml": {"inside": [[0, 0], [0.5, 0.5]]},
    }
    system = problem_of(**tables).system
    parts = list(map(dense, system.split[:4]))
    assert system.is_local and all(x.any() for x in parts)
    assert sum(parts) == pytest.approx(dense(system.stiffness))
    assert not problem_of(**tables | {"bulk": {"viscosity": 0.1}}).system.is_local
