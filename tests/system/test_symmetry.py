"""Intervals, and the discs, balls and bodies of revolution that a symmetry makes."""

from pathlib import Path

import numpy as np
import pytest
from scipy.special import jn_zeros

from rimwave import InputError, Simulation, converge, modes, run
from rimwave.case.tables import SCHEMES
from support import case_of, flags, on_ranks, rimwave, solved

ROD = {"shape": "interval", "size": 0.1, "order": 4}
HALF_DISC = """SetFactory("OpenCASCADE");
Disk(1) = {0, 0, 0, 1};
Rectangle(2) = {0, -2, 0, 2, 4};
BooleanIntersection{Surface{1}; Delete;}{Surface{2}; Delete;}
"""
WALLS = {
    "dirichlet": {},
    "neumann": {"source": "-u^3"},
    "robin": {"damping": "1 + t", "spring": 2},
    "absorbing": {},
    "kinetic": {"mass": 0.5, "damping": "1/(1 + t)", "spring": 1},
    "acoustic": {"mass": 0.5, "damping": 0.3, "spring": 2},
    "impedance": {"branches": [{"mass": 0.2, "damping": 1, "spring": 3}]},
}


@pytest.mark.parametrize("symmetry", [None, "axial", "spherical"])
@pytest.mark.parametrize("kind", WALLS)
@pytest.mark.parametrize("lumped", [False, True])
def test_every_wall_has_the_order_of_its_elements(kind, symmetry, lumped):
    exact = {"u": "cos(2*x)*sin(t + 1) + x^2*t", "manufacture": True}
    case = case_of(
        mesh=ROD | {"size": 0.125, "order": 2, "symmetry": symmetry, "lumped": lumped},
        bulk={"mass": "2 + x^2", "stiffness": "2 + cos(x + t)" if kind != "impedance" else 2},
        boundary=WALLS[kind] | {"type": kind},
        exact=exact | {"w": "cos(2*t)" if kind == "acoustic" else None},
        time={"end": 0.2, "step": 0.02, "scheme": "gauss"},
    )
    assert converge(case, "space", 2).order > 1.85


def spherical_wave(scheme, lumped):
    case = case_of(
        mesh=ROD | {"symmetry": "spherical", "lumped": lumped},
        boundary={"type": "dirichlet"},
        initial={"u": "where(x > 1e-9, sin(pi*x)/(pi*x), 1)"},
        time={"end": 0.8, "step": 0.002, "scheme": scheme},
        probes={"centre": [0], "half": [0.5]},
    )
    result = solved(case)
    return result.probes["centre"]["u"], result.probes["half"]["u"], result.energy


@pytest.mark.parametrize(
    ("scheme", "lumped", "ranks"),
    [(x, True, 1) for x in SCHEMES] + [("gauss", False, 2), ("leapfrog4", True, 3)],
)
def test_a_balls_first_mode(scheme, lumped, ranks):
    swing = np.cos(0.8 * np.pi)
    found = on_ranks(ranks, spherical_wave, scheme, lumped)
    assert found[0] == pytest.approx(swing, abs=1e-3 if scheme == "rk4" else 2e-4)
    assert found[1:] == pytest.approx((2 / np.pi * swing, np.pi), abs=2e-4)


def in_a_body(mesh, kind, height, points):
    return case_of(
        mesh=mesh,
        bulk={"damping": "1/(1 + t)", "source": "-u^3"},
        boundary=WALLS[kind] | {"type": kind, "stiffness": 0.7},
        initial={"u": f"(1 - r^2)^4*(1 + {height})"},
        time={"end": 1, "step": 0.05, "scheme": "gauss"},
        probes=dict(zip("ab", points, strict=True)),
    )


def figures(case):
    result = solved(case)
    return [result.energy, *(x["u"] for x in result.probes.values())]


@pytest.mark.parametrize("kind", ["kinetic", "acoustic"])
def test_an_axial_interval_is_the_disc(kind):
    full = in_a_body({"shape": "disc", "size": 0.2, "order": 3}, kind, 0, [[0, 0], [0, 0.9]])
    axial = in_a_body(ROD | {"symmetry": "axial"}, kind, 0, [[0], [0.9]])
    assert figures(axial) == pytest.approx(figures(full), rel=2e-3, abs=2e-3)


@pytest.mark.parametrize(("kind", "ranks"), [("kinetic", 1), ("acoustic", 2), ("kinetic", 3)])
def test_an_axial_half_disc_is_the_ball(kind, ranks):
    Path("half.geo").write_text(HALF_DISC)
    half = {"file": "half.geo", "size": 0.2, "order": 3, "symmetry": "axial"}
    axial = in_a_body(half, kind, "y/2", [[0, 0.5], [0.8, -0.3]])
    ball = {"shape": "ball", "size": 0.35, "order": 3}
    full = in_a_body(ball, kind, "z/2", [[0, 0, 0.5], [0, 0.8, -0.3]])
    assert on_ranks(ranks, figures, axial) == pytest.approx(figures(full), rel=5e-3, abs=5e-3)


@pytest.mark.parametrize("order", [1, 2, 4])
@pytest.mark.parametrize(
    ("mesh", "symmetry"),
    [
        (ROD, "axial"),
        (ROD, "spherical"),
        ({"shape": "rectangle", "size": 0.2, "cell": "quadrilateral"}, "axial"),
        ({"shape": "rectangle", "size": 0.2}, "axial"),
    ],
)
@pytest.mark.parametrize("scheme", ["leapfrog4", "rk4"])
def test_the_axis_has_mass_and_leaves_the_explicit_step_as_it_is(scheme, mesh, symmetry, order):
    def step(symmetry):
        settings = mesh | {"order": order, "lumped": True, "symmetry": symmetry}
        with Simulation(case_of(mesh=settings, time={"end": 50, "scheme": scheme})) as simulation:
            assert simulation.system.mass.diagonal().min() > 0
            return simulation.step_size

    least = 0.65 if (scheme, symmetry) == ("rk4", "spherical") else 0.85
    assert step(symmetry) > least * step(None)


def test_a_point_source_at_the_centre_radiates_through_a_layer():
    case = case_of(
        mesh=ROD | {"lengths": [3], "symmetry": "spherical", "lumped": True},
        pml={"inside": [[0], [2]]},
        point_source={"at": [0], "signal": "exp(-16*(t - 1)^2)"},
        time={"end": 8, "scheme": "leapfrog4"},
        probes={"far": [1.5]},
    )
    history = run(case, "out").history
    pulse = np.exp(-16 * (history["t"] - 2.5) ** 2)
    assert 4 * np.pi * 1.5 * history["far.u"] == pytest.approx(pulse, abs=3e-3)


@pytest.mark.parametrize(
    ("symmetry", "roots"),
    [(None, np.pi * np.arange(1, 4)), ("axial", jn_zeros(0, 3)), ("spherical", np.pi * np.r_[1:4])],
)
def test_modes(symmetry, roots):
    case = case_of(mesh=ROD | {"symmetry": symmetry}, boundary={"type": "dirichlet"})
    assert [row["omega"] for row in modes(case, 3).rows] == pytest.approx(roots, rel=1e-6)


@pytest.mark.parametrize(
    ("mesh", "cause"),
    [
        ({"shape": "disc", "size": 0.5, "symmetry": "axial"}, "crosses the axis"),
        (ROD | {"origin": [-0.5], "symmetry": "spherical"}, "crosses the axis"),
        ({"shape": "rectangle", "size": 0.5, "symmetry": "spherical"}, "interval"),
        ({"shape": "box", "size": 0.5, "symmetry": "axial"}, "2D"),
    ],
)
def test_a_symmetry_that_cannot_be_is_refused(mesh, cause):
    with pytest.raises(InputError, match=rf"mesh\.symmetry.*{cause}"):
        solved(case_of(mesh=mesh))


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_every_command_takes_an_interval(ranks):
    Path("rod.toml").write_text(
        """
        mesh = { shape = "interval", size = 0.05, order = 4 }
        boundary = [{ type = "robin", on = "right", damping = 0.2 }]
        point_source = [{ at = [0.1], signal = "(t - 0.6)*exp(-40*(t - 0.6)^2)" }]
        time = { end = 30, step = 0.01, scheme = "gauss" }
        probes = { ear = [0.7] }
        output = { fields_every = 10 }
        """
    )
    briefly = flags({"time.end": 1})
    commands = {
        "run": (briefly * (ranks > 1), ["fields.pvd"]),
        "converge": ([*briefly, "--in", "space", "--levels", 3], ["convergence.tex"]),
        "modes": (["--count", 2], ["modes.csv"]),
    }
    if ranks == 1:
        commands |= {"mesh": ([], ["mesh.vtu"]), "export": ([], [])}
    for command, (options, files) in commands.items():
        rimwave(command, "rod.toml", "-o", command, *options, *["-n", ranks] * (ranks > 1))
        assert {*files} <= {x.name for x in Path(command).iterdir()}
    rates = np.genfromtxt("modes/modes.csv", delimiter=",", names=True)
    assert rates["decay"][-1] == pytest.approx(np.log(1.2 / 0.8) / 2)
    if ranks == 1:
        rimwave("response", "run")
        assert "diagram.png" in rimwave("plot", "run").stdout
