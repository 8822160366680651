"""The implicit schemes: beside the last release, and in 3D with walls and layers."""

import tempfile
from collections.abc import Iterator

from bench.runs import Row, measure
from bench.sections import BALL, EXAMPLE1, PAPER_SIZE, PULSE
from bench.turns import checked_out, in_turns

RELEASE = "d149887"
CUBE = {
    "mesh": {"shape": "box", "lengths": [1, 1, 1], "cell": "hexahedron", "size": 1 / 6, "order": 4},
    "initial": {"u": "exp(-((x - 0.4)^2 + (y - 0.4)^2 + (z - 0.4)^2)/0.01)"},
    "time": {"end": 1, "step": 0.005},
}
ROOM = {
    "mesh": {"shape": "box", "lengths": [5, 4, 3], "size": 0.7, "order": 3},
    "bulk": {"mass": "1/343^2"},
    "initial": {"u": "exp(-((x - 2)^2 + (y - 1.5)^2 + (z - 1.2)^2)/0.5)"},
    "time": {"end": 0.1, "step": 4e-4, "scheme": "gauss"},
}
TABLE = {"125": 0.15, "250": 0.25, "500": 0.4, "1000": 0.5, "2000": 0.55}


def release() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        old = [(path, 2)] if (path := checked_out(RELEASE, folder)) else []
        ours, alone, *theirs = in_turns("example1", EXAMPLE1, [("", 2), ("", 1), *old])
        remark = f"{1e3 * alone['step']:.3g} and {1e3 * ours['step']:.3g} ms a step"
        what = "Example 1: 2 ranks, times faster than 1"
        yield Row(what, alone["step"] / ours["step"], "≥ 1.7", remark)
        if not old:
            return
        yield _beside_release(f"… a step, times faster than release {RELEASE}", ours, *theirs, 1.2)
        for what, name, settings, target in (
            ("… of the travelling pulse", "example2", PAPER_SIZE | PULSE, 1.2),
            ("… of the kinetic ball", "kinetic-ball", BALL, 1.3),
        ):
            yield _beside_release(what, *in_turns(name, settings, [("", 2), *old]), target)


def _beside_release(what: str, ours: dict, theirs: dict, target: float) -> Row:
    remark = f"{1e3 * ours['step']:.3g} ms against {1e3 * theirs['step']:.3g}; "
    remark += f"the final energies differ by {abs(ours['energy'] / theirs['energy'] - 1):.0e}"
    return Row(what, theirs["step"] / ours["step"], f"≥ {target}", remark)


def implicit_in_3d() -> Iterator[Row]:
    layer = {"pml.inside": [[1 / 6] * 3, [2 / 3] * 3]}
    runs = [{}, layer, layer | {"time.scheme": "gauss"}]
    plain, imex, gauss = measure("whole_runs", CUBE, runs, ranks=1)
    what = "Order-4 hexahedra, 200 steps of `revised-imex` and set-up: a PML in 7/8, over none"
    yield Row(what, imex / plain, "≤ 5", f"{imex:.1f} s against {plain:.1f} s")
    yield Row("… `gauss` at the same step, over that", gauss / imex, "≤ 5", f"{gauss:.1f} s")
    walls = {"boundary": [{"type": "impedance", "absorption": TABLE}]}
    rigid, absorbing = measure("whole_runs", ROOM, [{}, walls], ranks=1)
    what = (
        "A room on order-3 tetrahedra, 250 steps of `gauss`: an absorption table, over rigid walls"
    )
    yield Row(what, absorbing / rigid, "≤ 2", f"{absorbing:.1f} s against {rigid:.1f} s")


def nonlinear_damping() -> Iterator[Row]:
    near_wall = {"mesh.refine": 1, "bulk.source": 0, "time.end": 0.25}
    near_wall |= {"initial.u": "0.1*exp(-((x - 0.7)^2 + y^2)/0.01)"}
    for scheme, name, settings in (
        ("revised-imex", "example2", PAPER_SIZE | PULSE | near_wall),
        (
            "leapfrog4",
            "shoebox",
            {"time.step": 0.005, "time.end": 0.5, "initial.u": "cos(9*x)/100"},
        ),
    ):
        walls = {"damping": 1}, {"source": "-v^3"}
        runs = [settings | {"boundary": [{"type": "robin"} | x]} for x in walls]
        linear, cubic = measure("steady_step", name, runs, ranks=1)
        what = f"`{scheme}`: a step with −v³ on the wall, over a linear damping"
        yield Row(what, cubic["step"] / linear["step"], "≤ 1.5", f"{1e3 * cubic['step']:.3g} ms")


SECTIONS = [release, implicit_in_3d, nonlinear_damping]
