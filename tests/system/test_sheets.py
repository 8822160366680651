"""Walls inside the domain."""

from pathlib import Path

import numpy as np
import pytest

from rimwave import InputError, converge, export, modes, run
from rimwave.case.tables import SCHEMES
from support import case_of, on_ranks, solved

TUBE = """SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 1, 0.5}; Rectangle(2) = {-1, 0, 0, 1, 0.5};
BooleanFragments{Surface{1, 2}; Delete;}{}
Transfinite Curve{:} = 4; Transfinite Surface{:}; Recombine Surface{:};
Physical Surface("right") = {1}; Physical Surface("left") = {2};
Physical Curve("sheet") = Curve In BoundingBox{-0.1, -1, -1, 0.1, 1, 1};
Physical Curve("floor") = Curve In BoundingBox{-2, -0.1, -1, 2, 0.1, 1};
Physical Curve("roof") = Curve In BoundingBox{-2, 0.4, -1, 2, 0.6, 1};
"""
RING = """SetFactory("OpenCASCADE");
Disk(1) = {0, 0, 0, 1}; Disk(2) = {0, 0, 0, 0.5};
BooleanFragments{Surface{1, 2}; Delete;}{}
Physical Surface("air") = Surface{:};
Physical Curve("sheet") = Curve In BoundingBox{-0.6, -0.6, -1, 0.6, 0.6, 1};
"""
PANEL = """SetFactory("OpenCASCADE");
Box(1) = {-1, -1, -1, 2, 2, 2}; Disk(10) = {0, 0, 0, 0.6};
BooleanFragments{Volume{1}; Delete;}{Surface{10}; Delete;}
Physical Volume("air") = Volume{:};
Physical Surface("sheet") = Surface In BoundingBox{-0.7, -0.7, -0.1, 0.7, 0.7, 0.1};
"""
BRANCHES = [{"mass": 0.2, "damping": 0.5, "spring": 3}, {"damping": 2, "spring": 4}, {"damping": 5}]
SHEETS = {
    "kinetic": {"mass": 0.4, "stiffness": 0.2, "damping": 0.6},
    "neumann": {},
    "acoustic": {"mass": 0.4, "stiffness": 0.2, "damping": 0.6, "spring": 2},
    "impedance": {"branches": BRANCHES},
}
PULSE = "exp(-8*(x - 0.5)^2)*(1 - cos(2*pi*x))*(x > 0)*sin(pi*y)"
FLOOR = {"type": "dirichlet", "on": "floor"}


def tube(kind, scheme="gauss", **tables):
    Path("tube.geo").write_text(TUBE)
    defaults = {
        "mesh": {"file": "tube.geo", "order": 4, "lumped": True},
        "boundary": [SHEETS[kind] | {"type": kind, "on": "sheet"}, FLOOR],
        "initial": {"u": PULSE},
        "time": {"end": 1, "step": 0.008, "scheme": scheme},
        "probes": {"near": [0.3, 0.4], "far": [-0.3, 0.4]},
    }
    return case_of(**defaults | tables)


def halves(kind):
    """The even part feels half of a kinetic sheet. The odd part feels half of the others."""

    def halved(table):
        return {name: x / 2 for name, x in table.items()}

    even, odd = {"type": "neumann"}, {"type": kind}
    if kind == "kinetic":
        even, odd = odd | halved(SHEETS[kind]), {"type": "dirichlet"}
    else:
        odd |= (
            {"branches": list(map(halved, BRANCHES))}
            if kind == "impedance"
            else halved(SHEETS[kind])
        )
    Path("half.geo").write_text(
        TUBE.replace(
            "Transfinite Curve", "Recursive Delete{Surface{2};}\nTransfinite Curve"
        ).replace('Physical Surface("left") = {2};', "")
    )
    half = {
        "mesh": {"file": "half.geo", "order": 4, "lumped": True},
        "probes": {"near": [0.3, 0.4]},
    }
    a, b = (
        at_probes([tube(kind, **half, boundary=[x | {"on": "sheet"}, FLOOR])])[0][0]
        for x in (even, odd)
    )
    return (a + b) / 2, (a - b) / 2


def at_probes(cases):
    return [[x["u"] for x in solved(case).probes.values()] for case in cases]


@pytest.mark.parametrize("kind", SHEETS)
def test_a_sheet_is_its_even_and_its_odd_half(kind):
    found = at_probes([tube(kind, scheme) for scheme in SCHEMES])
    assert np.array(found) == pytest.approx(np.tile(halves(kind), (len(SCHEMES), 1)), abs=2e-3)


@pytest.mark.parametrize("ranks", [2, 3])
def test_sheets_on_several_ranks(ranks):
    briefly = {"time.end": 0.6, "time.step": 0.01}
    cases = [
        tube(x, y).with_settings(briefly)
        for x, y in zip(SHEETS, ["revised-imex", "gauss", "leapfrog4", "leapfrog"], strict=True)
    ]
    assert np.array(on_ranks(ranks, at_probes, cases)) == pytest.approx(
        np.array(at_probes(cases)), abs=1e-7
    )


@pytest.mark.parametrize("kind", ["acoustic", "impedance"])
@pytest.mark.parametrize(("scheme", "order"), [("revised-imex", 2), ("leapfrog", 2), ("gauss", 4)])
def test_order_in_time(kind, scheme, order):
    case = tube(kind, scheme).with_settings({"time.end": 0.4, "time.step": 0.01, "mesh.order": 2})
    assert converge(case, "time", 3).order > order - 0.2


@pytest.mark.parametrize("kind", SHEETS)
def test_order_in_space_on_a_circle(kind):
    Path("ring.geo").write_text(RING)
    inside = "sin(x + t) + r^2" if kind == "kinetic" else "cos(2*y - t)"
    exact = {"u": f"where(r < 0.5, {inside}, sin(x + t) + 0.25)", "manufacture": True}
    case = case_of(
        mesh={"file": "ring.geo", "size": 0.25, "order": 2},
        bulk={"stiffness": "where(r < 0.5, 2, 1)" if kind != "impedance" else 2},
        boundary=SHEETS[kind] | {"type": kind, "on": "sheet"},
        exact=exact | {"w": "sin(y + 2*t)" if kind == "acoustic" else None},
        time={"end": 0.2, "step": 0.05, "scheme": "gauss"},
    )
    assert converge(case, "space", 2).order > 1.7
    if kind == "acoustic":
        assert converge(case, "space", 3, differences=True).order > 1.7


@pytest.mark.parametrize(("ranks", "sign"), [(1, 1), (2, -1)])
def test_w_points_up_on_a_free_panel_in_3d(ranks, sign):
    Path("panel.geo").write_text(PANEL)
    case = case_of(
        mesh={"file": "panel.geo", "size": 0.4, "order": 2, "lumped": True},
        boundary={"type": "acoustic", "on": "sheet", "stiffness": 0},
        initial={"w_t": sign},
        time={"end": 0.2, "scheme": "leapfrog"},
        probes={"above": [0, 0, 0.02], "below": [0, 0, -0.02]},
    )
    assert on_ranks(ranks, at_probes, [case])[0] == pytest.approx(
        [-0.16 * sign, 0.16 * sign], abs=0.03
    )


def test_a_sheet_resumes_and_has_modes_and_matrices():
    whole = run(tube("acoustic", "leapfrog4"), "whole").summary["probes"]
    run(
        tube("acoustic", "leapfrog4", output={"fields_every": 1}).with_settings({"time.end": 0.5}),
        "out",
    )
    resumed = run(tube("acoustic", "leapfrog4"), "out", resume=True).summary["probes"]
    assert resumed["far"] == pytest.approx(whole["far"], abs=1e-7)
    assert [x["omega"] for x in modes(tube("neumann"), 2).rows] == pytest.approx([np.pi] * 2, 1e-5)
    assert list(export(tube("impedance"), "matrices").iterdir())


def test_a_sheet_across_periodic_faces_keeps_its_jump():
    walls = [{"type": "neumann", "on": "sheet"}, {"type": "periodic", "on": ["floor", "roof"]}]
    result = solved(tube("neumann", boundary=walls, initial={"u": "sign(x)"}))
    assert result.energy == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize(
    ("kind", "tables", "words"),
    [
        ("impedance", {"bulk": [{"on": "left", "mass": 2}, {}]}, "between two"),
        ("impedance", {"bulk": {"stiffness": "where(x > 0, 1, 2)"}}, "between two"),
        (
            "acoustic",
            {"boundary": [{"type": "acoustic", "on": "sheet"}, {"type": "acoustic"}]},
            "meets",
        ),
        ("acoustic", {"boundary": {"type": "acoustic", "on": ["sheet", "roof"]}}, "an entry each"),
        ("neumann", {"boundary": {"type": "robin", "on": "sheet"}}, "are interior"),
    ],
)
def test_a_sheet_that_cannot_be_is_refused(kind, tables, words):
    with pytest.raises(InputError, match=words):
        solved(tube(kind, **tables))
