"""Orders of convergence in time and in space."""

import math
from pathlib import Path

import pytest

from rimwave import converge
from support import case_of, on_ranks, orders, shipped, solved
from trials import norms

ACCURATE_IN_SPACE = {"mesh.size": 0.25, "mesh.order": 4}
SECOND_ORDER = ["revised-imex", "vanilla-imex", "crank-nicolson"]
DAMPINGS = [(0, -1, False)] + [(1, eta, rim) for eta in (-2, -1, 1, 2) for rim in (False, True)]


def example1(r1, eta, on_rim, settings):
    settings = {"parameters.r1": r1, "parameters.eta": eta} | settings
    if on_rim:
        source = "u^3 + (6 - 4*pi^2)*s - s^3 + 2*pi*gamma*cos(2*pi*t)*x*y"
        settings |= {"boundary.damping": "gamma", "boundary.source": source}
    return shipped("example1", settings)


@pytest.mark.parametrize(("r1", "eta", "on_rim"), DAMPINGS)
@pytest.mark.parametrize("scheme", SECOND_ORDER)
def test_second_order_in_time(scheme, r1, eta, on_rim):
    settings = ACCURATE_IN_SPACE | {"time.scheme": scheme, "time.step": 0.02}
    study = converge(example1(r1, eta, on_rim, settings), "time", 2)
    assert study.order == pytest.approx(2, abs=0.1)
    assert study.levels[-1].error < 1e-2


@pytest.mark.parametrize(("r1", "eta", "on_rim"), DAMPINGS[::2])
def test_rk4_is_fourth_order(r1, eta, on_rim):
    settings = {"mesh.size": 1, "time.scheme": "rk4", "time.step": 0.01}
    study = converge(example1(r1, eta, on_rim, settings), "time", 3, differences=True)
    assert study.order == pytest.approx(4, abs=0.1)


FINE = {"mesh.size": 0.08, "mesh.order": 4, "time.scheme": "gauss"}


@pytest.mark.parametrize(("order", "step", "least"), [(4, 0.08, 3.9), (6, 0.2, 4.8)])
def test_gauss_on_example1_on_a_fine_mesh(order, step, least):
    # This forcing does not fit the boundary condition, which takes up to one order from order 6.
    case = shipped("example1", FINE | {"time.order": order, "time.step": step})
    assert converge(case, "time", 3, differences=True).order > least


@pytest.mark.parametrize("order", [4, 6])
def test_gauss_has_its_full_order_on_a_damped_standing_wave_on_a_fine_mesh(order):
    # With γ = 2/(1 + t) on bulk and boundary, (1 + t) u is an undamped wave.
    k = 4.07947771
    case = case_of(
        FINE | {"time.order": order, "time.step": 0.2, "time.end": 2},
        bulk={"damping": "2/(1 + t)"},
        boundary={"type": "kinetic", "damping": "2/(1 + t)"},
        exact={"u": f"besselj(1, {k}*r)*cos(theta)*sin({k}*t)/(1 + t)"},
    )
    assert converge(case, "time", 3, differences=True).order == pytest.approx(order, abs=0.1)


SMOOTH = {"u": "sin(x + 2*t)*exp(y/2)*cos(z - t)", "w": "cos(2*y - t + z)", "manufacture": True}


def manufactured(kind, mesh, time):
    wall = {"type": kind}
    if kind in ("kinetic", "acoustic", "robin"):
        wall |= {"damping": "1 + t*x^2", "spring": "2 + y", "source": "-u^3"}
    if kind in ("kinetic", "acoustic"):
        wall |= {"mass": "2 + x", "stiffness": "1.5 + y"}
    bulk = {"mass": "2 + sin(y)", "stiffness": "2 + x", "damping": "1/(1 + t)", "source": "sin(u)"}
    exact = SMOOTH if kind == "acoustic" else SMOOTH | {"w": None}
    return case_of(mesh=mesh, bulk=bulk, boundary=wall, exact=exact, time=time)


BRIEFLY = {"end": 0.2, "step": 0.05, "scheme": "gauss", "order": 6}
PAPER_BOUNDARIES = ["dirichlet", "kinetic", "acoustic"]


@pytest.mark.parametrize("kind", PAPER_BOUNDARIES)
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_order_in_space_on_the_disc(order, cell, kind):
    mesh = {"shape": "disc", "size": 0.4, "cell": cell, "order": order, "refine": int(order < 3)}
    study = converge(manufactured(kind, mesh, BRIEFLY), "space", 2)
    assert study.order > order - 0.2
    assert study.levels[-1].error < 0.4 * 15.0 ** (1 - order)


@pytest.mark.parametrize("kind", PAPER_BOUNDARIES)
@pytest.mark.parametrize("cell", ["tetrahedron", "hexahedron"])
@pytest.mark.parametrize("order", [1, 2])
def test_order_in_space_in_the_ball(order, cell, kind):
    mesh = {"shape": "ball", "size": 0.45, "cell": cell, "order": order, "refine": 2 - order}
    study = converge(manufactured(kind, mesh, BRIEFLY | {"end": 0.1, "order": 4}), "space", 2)
    assert study.order > order - 0.2


def test_cubic_tetrahedra_converge_at_their_order():
    mesh = {"shape": "ball", "size": 0.45, "order": 3}
    case = manufactured("dirichlet", mesh, {"end": 0.02, "step": 0.02, "scheme": "gauss"})
    assert converge(case, "space", 2).order > 2.8


@pytest.mark.parametrize("kind", ["neumann", "robin", "absorbing"])
def test_order_in_space_with_the_other_boundaries(kind):
    mesh = {"shape": "annulus", "size": 0.25}
    assert converge(manufactured(kind, mesh, BRIEFLY), "space", 2).order > 1.9


@pytest.mark.parametrize("kind", ["kinetic", "acoustic"])
def test_order_in_space_from_differences_alone(kind):
    case = manufactured(kind, {"shape": "disc", "size": 0.4}, BRIEFLY)
    by_differences = converge(case, "space", 3, differences=True)
    assert by_differences.order == pytest.approx(2, abs=0.2)
    coarse_error = converge(case, "space", 2).levels[0].error
    assert by_differences.levels[1].error == pytest.approx(coarse_error, rel=0.2)


@pytest.mark.parametrize("order", [1, 2, 3])
def test_lumping_keeps_the_order_in_space(order):
    mesh = {"shape": "disc", "size": 0.2, "order": order, "lumped": True}
    time = {"end": 0.05, "step": 2e-4, "scheme": "leapfrog"}
    case = manufactured("kinetic", mesh, time).with_settings({"exact.u": "sin(x + y)*cos(t)"})
    assert converge(case, "space", 2).order > order - 0.2


@pytest.mark.parametrize(
    ("scheme", "order", "step"),
    [(name, 2, 0.02) for name in SECOND_ORDER] + [("gauss", 4, 0.1)],
)
def test_moving_dirichlet_values_keep_the_order_on_a_fine_mesh(scheme, order, step):
    time = {"end": 0.8, "step": step, "scheme": scheme}
    case = manufactured("dirichlet", {"shape": "disc", "size": 0.15, "order": 4}, time)
    case = case.with_settings({"exact.u": "sin(5*t + 1)*exp(x/2)*cos(y)"})
    assert converge(case, "time", 2).order > order - 0.2


@pytest.mark.parametrize("damping", ["3/t", "sin(3*x*t)^2", "t*x^2 + exp(-t)*y^2"])
def test_any_damping_keeps_second_order(damping):
    # The source is written out, as manufactured forcing would share the damping's own handling.
    case = case_of(
        parameters={"a": damping},
        mesh={"shape": "rectangle", "size": 0.5, "order": 4},
        bulk={"damping": "a", "source": "(a*3*t^2 + 6*t)*(1 + x*y)"},
        boundary={"type": "dirichlet", "value": "t^3*(1 + x*y)"},
        exact={"u": "t^3*(1 + x*y)"},
        time={"end": 1, "step": 0.02},
    )
    assert converge(case, "time", 2).order == pytest.approx(2, abs=0.1)


def test_a_step_that_does_not_divide_the_interval_ends_exactly():
    runs = [
        solved(shipped("example1", ACCURATE_IN_SPACE | {"time.step": step}))
        for step in (0.0131, 0.00655)
    ]
    assert [(run.t, run.steps) for run in runs] == [(0.8, 62), (0.8, 123)]
    assert orders([run.error for run in runs]) == pytest.approx([2], abs=0.1)


@pytest.mark.parametrize("order", [4, 6])
def test_the_error_follows_the_tolerance(order):
    settings = {"mesh.size": 0.1, "mesh.order": 4, "time.scheme": "gauss"}
    for tolerance in (1e-2, 1e-4, 1e-6):
        time = {"time.order": order, "time.tolerance": tolerance, "time.end": 1.8}
        result = solved(shipped("example1", settings | time))
        # No step may pass over a swing of the forcing. That takes 9 steps, which at order 6 are
        # good to 2e-5 whatever the tolerance. Its 14 steps to 1e-6 take 7 factors, as they vary.
        least = tolerance if order == 4 else min(tolerance, 1e-4)
        assert least / 10 < result.error < 10 * tolerance
        assert result.scheme.solver.preconditioner.setups <= (6 if order == 4 else 7)


def test_each_norm_is_the_integral_that_it_names():
    # The run stays at rest, so the errors are the norms of the exact solution at t = 0.1.
    case = case_of(
        mesh={"shape": "disc", "size": 0.3, "order": 3},
        boundary={"type": "kinetic"},
        exact={"u": "100*t^2*x"},
    )
    squares = {"bulk_l2": 1 / 4, "bulk_h1": 5 / 4, "bulk_v": 100}
    squares |= {"wall_l2": 1, "wall_h1": 2, "wall_v": 400}
    expected = {name: math.sqrt(math.pi * x) for name, x in squares.items()}
    assert solved(case).errors == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(("kind", "ranks"), [("kinetic", 1), ("kinetic", 2), ("acoustic", 3)])
def test_orders_by_norm(kind, ranks):
    found = on_ranks(ranks, norms.orders, kind, 2, 0.4, 2)
    least = {"bulk_l2": 2.8, "bulk_h1": 1.8, "wall_l2": 2.8, "wall_h1": 1.8}
    assert all(found[name] > order for name, order in least.items()), found


def test_the_latex_table_has_the_numbers_of_the_study():
    case = manufactured("kinetic", {"shape": "disc", "size": 0.5}, BRIEFLY)
    finest = converge(case, "space", 2, output="out").levels[-1].row
    lines = Path("out/convergence.tex").read_text().splitlines()
    rows = [line.removesuffix(r" \\").split(" & ") for line in lines if line.startswith("$2.50")]
    cells = [x.strip("$}").replace(r" \times 10^{", "e") for row in rows for x in row[1:]]
    names = [f"{place}_{x}" for place in ("bulk", "wall") for x in ("l2", "h1", "v")]
    columns = [*(x for name in names for x in (name, f"{name}_order")), "error", "order"]
    assert list(map(float, cells)) == pytest.approx([finest[x] for x in columns], rel=6e-3)
