import re

import pytest

from meshing import TWO_MATERIALS, write_geo, write_msh2
from rimwave import Simulation
from rimwave.checks.dispersion import points_needed
from rimwave.support.errors import collecting_warnings
from support import ROOT, case_of, on_ranks, shipped

SQUARE = {"shape": "rectangle", "cell": "quadrilateral", "size": 0.25}
BURST = {"at": [0.4, 0.45], "signal": "sin(24*pi*t)*exp(-((t - 0.3)/0.1)^2)"}
SLOW = {"at": [0.43, 0.45], "signal": "sin(2*pi*t)*exp(-((t - 2)/0.6)^2)"}
FINE = {"mesh.size": 0.1, "mesh.order": 3, "time.end": 4, "time.step": 0.01}


def warnings_of(case):
    with collecting_warnings() as messages, Simulation(case):
        return " ".join(messages)


def square(settings=None, **tables):
    return case_of(settings, **{"mesh": SQUARE, "time": {"end": 1, "step": 0.002}} | tables)


DOUBTFUL = {
    r"initial.u is too fine for the mesh: .* 1\.\d points": square(initial={"u": "cos(13*pi*x)"}),
    r"initial.v is too fine": square(initial={"v": "exp(-((x - 0.4)^2 + (y - 0.5)^2)/0.002)"}),
    r"point_source.signal is too fine .* 0\.\d+ points": square(point_source=BURST),
    r"boundary.value is too fine": square(boundary={"type": "dirichlet", "value": BURST["signal"]}),
    r"bulk.source is too fine": square(bulk={"source": "sin(60*t)*exp(-(x - 0.4)^2/0.001)"}),
    r"initial.u is too fast for the step 0.2: .* steps for each period": square(
        {"time.step": 0.2, "time.end": 10}, initial={"u": "cos(pi*x)"}
    ),
    r"initial.u is too fast for the step 0.1": square(
        {"time.step": 0.1}, initial={"u": 1}, bulk={"spring": 400}
    ),
    r"bulk.source is too fast": square(bulk={"source": "exp(-((t - 0.501)/0.0002)^2)"}),
    r"point_source has no effect: it lies on a Dirichlet": square(
        boundary={"type": "dirichlet"}, point_source={"at": [0, 0.43], "signal": "t^3"}
    ),
    r"signal has no effect": square(point_source=SLOW | {"signal": "where(t > 2, 1, 0)"}),
    r"bulk.source has no effect": square(bulk={"source": "where(x > 3, t, 0)"}),
    r"initial.u has no effect": square(initial={"u": "where(abs(x - 0.3) < 0.01, 1, 0)"}),
    r"differs by up to 1 from the Dirichlet": square(
        boundary={"type": "dirichlet"}, initial={"u": 1}
    ),
}


@pytest.mark.parametrize("words", DOUBTFUL)
def test_doubts_are_named(words):
    assert re.search(words, warnings_of(DOUBTFUL[words]))


@pytest.mark.parametrize(
    "case",
    [
        square(FINE, point_source=SLOW, initial={"u": "cos(pi*x)*cos(pi*y)"}),
        square(bulk={"source": "sin(60*t)"}),  # a uniform motion needs no mesh
        square(
            {"time.end": 1e4, "time.step": 0.05}, bulk={"damping": 1}, initial={"u": "cos(pi*x)"}
        ),
        shipped("example1", {"mesh.size": 0.1}),
        shipped("example1", {"mesh.size": 0.1, "time.end": 0.1}),
        shipped("example2", {"mesh.size": 0.06}),
    ],
    ids=range(6),
)
def test_what_is_fine_enough_is_quiet(case):
    assert warnings_of(case) == ""


@pytest.mark.parametrize(("key", "index"), [("mesh.size", 0), ("time.step", 5)])
def test_the_advice_silences_the_warning(key, index):
    case = list(DOUBTFUL.values())[index].with_settings({"mesh.order": 4, "time.scheme": "gauss"})
    case = case.with_settings({"time.step": 0.6} if index else {})
    value = float(re.search(rf"{key} = (\S+) or less", warnings_of(case))[1])
    assert warnings_of(case.with_settings({key: value})) == ""


def in_a_slow_material():
    return warnings_of(
        case_of(
            mesh={"file": "shape.geo"},
            bulk=[{"on": "soft"}, {"on": "hard", "mass": 900}],
            point_source=SLOW | {"at": [-1, 0.1]},
            time={"end": 5, "step": 0.01},
        )
    )


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_the_material_that_is_too_coarse_is_named(ranks):
    write_geo(TWO_MATERIALS)
    assert "too fine for the mesh in bulk[1]" in on_ranks(ranks, in_a_slow_material)


def test_a_sliver_is_located():
    nodes = [(i / 4, j / 4) for j in range(5) for i in range(5)] + [(0.375, 5e-5)]
    cells = [(k, k + n, k + 6) for k in range(1, 20) if k % 5 for n in (1, 5)]
    cells[2:3] = [(2, 3, 26), (3, 8, 26), (8, 2, 26)]
    mesh = {"file": write_msh2(nodes, [(2, 1, *cell) for cell in cells])}
    case = case_of(mesh=mesh, time={"end": 1, "scheme": "rk4"})
    assert "thin cell near (0.375, 1.66667e-05)" in warnings_of(case)
    assert warnings_of(case.with_settings({"time.step": 0.1, "time.scheme": "gauss"})) == ""


def test_the_manuals_table_of_points_is_the_rule():
    page = (ROOT / "docs/trust.md").read_text()
    for order in range(1, 5):
        row = " | ".join(f"{points_needed(order, periods):.1f}" for periods in (1, 10, 100, 1000))
        assert f"| {order} | {row} |" in page
