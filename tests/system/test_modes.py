"""Modes among branches and layers, at large contrasts, and where the mesh makes its own."""

from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import newton
from scipy.special import h2vp, hankel2, jv, jvp

import rimwave as api
from support import case_of, on_ranks
from trials import rooms

STRING = {"shape": "rectangle", "cell": "quadrilateral", "lengths": [1, 0.05], "size": 0.05}
HELD = {"type": "dirichlet", "on": ["left", "right"]}


def roots_of(rows):
    return np.array([complex(-row["decay"], row["omega"]) for row in rows])


def faults_in_a_room(seed):
    return rooms.faults_of_modes(*rooms.draw(seed))


@pytest.mark.parametrize(("ranks", "seed"), [(1, 1), (1, 11), (1, 35), (2, 5), (3, 2)])
def test_no_mode_of_a_room_is_missed_or_spurious(ranks, seed):
    assert on_ranks(ranks, faults_in_a_room, seed) == []


def test_a_cube_with_an_absorption_table_keeps_its_multiplicities(caplog):
    case = case_of(
        mesh={"shape": "box", "lengths": [3, 3, 3], "size": 1.5, "order": 3, "lumped": True},
        bulk={"mass": "1/343^2"},
        boundary={"type": "impedance", "absorption": {"125": 0.1, "250": 0.2, "500": 0.3}},
    )
    rows = api.modes(case, 10).rows
    rigid = 343 * np.pi / 3 * np.sqrt([1, 1, 1, 2, 2, 2, 3, 4, 4, 4])
    assert roots_of(rows).imag == pytest.approx(rigid, rel=0.04)
    assert min(row["share"] for row in rows) > 0.9 and not caplog.text


def resonances_of_a_slab(near):
    case = case_of(
        mesh=STRING | {"lengths": [3.5, 0.125], "size": 0.125, "order": 3},
        bulk={"mass": "where(x < 1, 9, 1)"},
        pml={"inside": [[0, 0], [1.5, 0.125]]},
    )
    return roots_of(api.modes(case, 3, near=near).rows)


@pytest.mark.parametrize(("ranks", "near", "first"), [(1, 0, 1), (2, 3.1, 2)])
def test_an_open_slab_gives_its_resonances(ranks, near, first):
    exact = (1j * np.pi * (first + np.arange(3)) - np.arctanh(1 / 3)) / 3
    assert on_ranks(ranks, resonances_of_a_slab, near) == pytest.approx(exact, abs=1e-3)


def test_a_slow_disc_in_open_space():
    Path("disc.geo").write_text(
        'SetFactory("OpenCASCADE"); Disk(1) = {0, 0, 0, 2.6}; Disk(2) = {0, 0, 0, 1};'
        "BooleanFragments{Surface{1}; Delete;}{Surface{2}; Delete;}"
    )
    case = case_of(
        mesh={"file": "disc.geo", "size": 0.45, "order": 4, "lumped": True},
        bulk={"mass": "where(r < 1, 6.25, 1)"},
        pml={"radius": 1.4},
    )

    def equation(k, m):
        return 2.5 * jvp(m, 2.5 * k) * hankel2(m, k) - jv(m, 2.5 * k) * h2vp(m, k)

    guesses = [(1, 0.9), (1, 0.9), (2, 1.45), (2, 1.45), (0, 1.55)]
    exact = [1j * newton(equation, k + 0.1j, args=(m,)) for m, k in guesses]
    found = roots_of(api.modes(case, 5, near=1.3).rows)
    assert found == pytest.approx(sorted(exact, key=np.imag), abs=5e-3)


def test_open_space_has_no_modes_but_those_of_its_mesh(caplog):
    case = case_of(
        mesh=STRING | {"lengths": [3, 0.1], "size": 0.1}, pml={"inside": [[1, 0], [2, 0.1]]}
    )
    api.modes(case, 2, near=3)
    assert "does not resolve rows 1, 2" in caplog.text


@pytest.mark.parametrize(
    ("tables", "omegas"),
    [
        ({"boundary": HELD | {"type": "robin", "spring": 1e12}}, [1, 2, 3]),
        ({"boundary": HELD, "bulk": {"stiffness": "where(x > 0.5, 1e10, 1)"}}, [2, 4, 6]),
        (
            {"bulk": {"stiffness": "where(x > 0.5, 1e9, 1)", "mass": "where(x > 0.5, 1e-9, 1)"}},
            [0, 2, 4],
        ),
        (
            {
                "boundary": HELD,
                "bulk": {
                    "mass": "where(x > 0.5, 1, 1e-10)",
                    "stiffness": "where(x > 0.5, 1, 1e-10)",
                },
            },
            [1, 2, 3],
        ),
    ],
)
@pytest.mark.parametrize("damping", [0, 0.1])
def test_large_contrasts_do_no_harm(tables, omegas, damping, caplog):
    case = case_of(mesh=STRING | {"order": 3}, **tables)
    case = case.with_settings({"bulk.damping": f"{damping}*({case.bulk[0].mass.source})"})
    count = 3 + (damping > 0 and not omegas[0])  # a free body also comes to rest
    found = roots_of(api.modes(case, count).rows)[-2:]
    exact = np.sqrt(damping**2 / 4 - (np.pi * np.array(omegas[1:])) ** 2 + 0j) - damping / 2
    assert found == pytest.approx(exact, abs=2e-3) and not caplog.text


def test_the_steklov_problem_by_a_light_bulk(caplog):
    case = case_of(
        mesh={"shape": "disc", "size": 0.3, "order": 4},
        bulk={"mass": 1e-10},
        boundary={"type": "kinetic", "stiffness": 0},
    )
    found = roots_of(api.modes(case, 5).rows).imag ** 2
    assert found == pytest.approx([0, 1, 1, 2, 2], abs=1e-5) and not caplog.text


def test_roots_of_the_mesh_alone_are_marked(caplog):
    """With the damping 6/x, a string has two roots and no more."""
    case = case_of(mesh=STRING | {"order": 3}, bulk={"damping": "6/x"}, boundary=HELD)
    rows = api.modes(case, 5).rows
    assert roots_of(rows)[:2] == pytest.approx((np.array([1, -1]) * 3**0.5 - 3) / 2)
    assert "does not resolve rows 3, 4, 5" in caplog.text


@pytest.mark.parametrize("order", [1, 2, 3])
def test_the_stated_error_of_a_mesh_is_about_the_true_one(order):
    rows = api.modes(case_of(mesh=STRING | {"order": order}, boundary=HELD), 5).rows
    errors = roots_of(rows).imag / np.pi / np.arange(1, 6) - 1
    assert [row["mesh_error"] for row in rows] == pytest.approx(errors, rel=0.2)
