"""The convergence regression: every scheme and boundary type against solutions derived by hand.

No forcing is manufactured here, so a wrong form cannot cancel against itself.
"""

import dataclasses

import pytest

from rimwave import ComputationError, converge
from rimwave.formula.expression import ZERO
from rimwave.physics import acoustic
from rimwave.physics.medium import Medium
from rimwave.stepping.control import FixedSteps
from rimwave.system.system import System
from support import case_of, on_ranks

SCHEMES = {
    "revised-imex": 2,
    "vanilla-imex": 2,
    "crank-nicolson": 2,
    "generalized-alpha": 2,
    "leapfrog": 2,
    "leapfrog4": 4,
    "rk4": 4,
    "gauss": 4,
}
FINE = {"mesh.size": 0.2, "mesh.order": 4}
DAMPINGS = ["0.8", "2*(1 + 2*t)^2"]

# u = g(t) h(x, y) with h = Re (x + iy)³ + 2, so Δh = 0, and on the unit circle ∂_ν h = 3 (h − 2)
# and Δ_Γ h = −9 (h − 2). The bulk has c = 2. On an acoustic wall w = 3 G (h − 2), where G' = g.
PARAMETERS = {
    "p": "x^3 - 3*x*y^2",
    "h": "p + 2",
    "G": "-cos(3*t + 1)/3",
    "g": "sin(3*t + 1)",
    "g_t": "3*cos(3*t + 1)",
    "U": "g*h",
    "W": "3*G*p",
    "flux": "2*3*g*p",
}
BOUNDARIES = {
    "dirichlet": {"value": "U"},
    "kinetic": {"damping": "gamma", "source": "(gamma*g_t - 9*g)*h + 9*g*p + flux + U^3 - u^3"},
    "acoustic": {
        "damping": "gamma",
        "source": "3*(g_t + gamma*g)*p + 9*W + 2*g_t*h + sin(W) - sin(w)",
    },
    "neumann": {"source": "flux + U - u"},
    "robin": {"damping": "gamma", "spring": 1, "source": "gamma*g_t*h + U + flux"},
}


def problem(kind, damping, settings):
    if kind == "absorbing":  # a plane wave that leaves on the right
        return case_of(
            settings,
            parameters={"U": "sin(2*(x - t))", "U_t": "-2*cos(2*(x - t))", "gamma": damping},
            mesh={"shape": "rectangle"},
            bulk={"damping": "gamma", "source": "gamma*U_t + U^2 - u^2"},
            boundary=[
                {"on": "left", "type": "dirichlet", "value": "U"},
                {"on": "right", "type": kind},
            ],
            exact={"u": "U"},
        )
    return case_of(
        settings,
        parameters=PARAMETERS | {"gamma": damping},
        bulk={
            "stiffness": 2,
            "damping": "gamma",
            "source": "(gamma*g_t - 9*g)*h + sin(U) - sin(u)",
        },
        boundary=BOUNDARIES[kind] | {"type": kind},
        exact={"u": "U", "w": "W" if kind == "acoustic" else None},
    )


def in_time(scheme, kind, damping):
    """Against the exact solution where the mesh's error is small enough, else by differences."""
    order = SCHEMES[scheme]
    explicit = scheme in ("leapfrog", "leapfrog4", "rk4")
    settings = {"time.scheme": scheme, "time.end": 0.16, "time.step": 0.016 if explicit else 0.04}
    settings |= {"mesh.size": 1, "mesh.order": 2} if explicit or order == 4 else FINE
    settings["mesh.lumped"] = scheme == "leapfrog4"
    if scheme == "gauss":
        settings["time.step"] = 0.02
    by_differences = explicit or order == 4
    study = converge(
        problem(kind, damping, settings), "time", 2 + by_differences, differences=by_differences
    )
    study.expect_order(order)


def in_space(scheme, kind, damping):
    step = {"gauss": 0.05, "rk4": 0.01, "leapfrog4": 0.01}.get(scheme, 0.005)
    settings = {"time.scheme": scheme, "time.end": 0.1, "time.step": step, "mesh.size": 0.4}
    settings["mesh.lumped"] = scheme == "leapfrog4"
    converge(problem(kind, damping, settings), "space", 2).expect_order(2)


def whole_grid(scheme):
    failures = []
    for study in (in_time, in_space):
        for kind in [*BOUNDARIES, "absorbing"]:
            for damping in DAMPINGS:
                try:
                    study(scheme, kind, damping)
                except ComputationError as error:
                    failures.append(f"{study.__name__}, {kind}, {damping}: {error}")
    return failures


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_orders_hold(scheme, ranks):
    assert on_ranks(ranks, whole_grid, scheme) == []


@pytest.mark.parametrize("both", [False, True])
def test_a_flipped_coupling_sign_is_caught(both, monkeypatch):
    exchange = acoustic.exchange

    def flipped(*arguments):
        first, second = exchange(*arguments)
        return [
            dataclasses.replace(first, coefficient=second.coefficient),
            dataclasses.replace(second, coefficient=first.coefficient) if both else second,
        ]

    monkeypatch.setattr(acoustic, "exchange", flipped)
    with pytest.raises(ComputationError, match="short of"):
        in_space("revised-imex", "acoustic", DAMPINGS[0])


@pytest.mark.parametrize("kind", ["kinetic", "acoustic"])
def test_a_dropped_surface_stiffness_is_caught(kind, monkeypatch):
    original = Medium.wave_equation

    def slack(self, site, *arguments):
        if site.place.is_wall:
            none = dataclasses.replace(self.stiffness, symbolic=ZERO)
            self = self.model_copy(update={"stiffness": none})
        return original(self, site, *arguments)

    monkeypatch.setattr(Medium, "wave_equation", slack)
    with pytest.raises(ComputationError, match="short of"):
        in_space("revised-imex", kind, DAMPINGS[0])


@pytest.mark.parametrize("scheme", SCHEMES)
def test_damping_sampled_at_the_wrong_time_is_caught(scheme, monkeypatch):
    damping, advance, start = System.damping, FixedSteps.advance, [0.0]

    def noting_the_start(self, state, stop):
        start[0] = state.t
        return advance(self, state, stop)

    monkeypatch.setattr(FixedSteps, "advance", noting_the_start)
    monkeypatch.setattr(System, "damping", lambda self, t: damping(self, start[0]))
    with pytest.raises(ComputationError, match="short of"):
        in_time(scheme, "kinetic", DAMPINGS[1])
