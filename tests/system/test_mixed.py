"""Everything with everything: seeded draws, and faults planted to show that the net holds."""

import pkgutil
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest

from rimwave import Case, ComputationError, Simulation, physics
from rimwave.case.model import leaves
from rimwave.keys.table import Table
from rimwave.physics import acoustic
from rimwave.schemes.leapfrog import Leapfrog
from rimwave.simulation import engine_of
from rimwave.solvers import local
from rimwave.solvers.modified_equation import ModifiedEquations
from support import case_of, on_ranks, solved
from trials import mixed
from trials.draws import Draw

SEEDS = range(20)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_draw_follows_a_dense_integration(seed):
    outcome = mixed.trial(seed)
    assert outcome.verdict == "right", outcome


def tables_in(value):
    if isinstance(value, Table):
        return [value, *tables_in([x for _, x in value])]
    return [y for x in value for y in tables_in(x)] if isinstance(value, list) else []


def test_every_key_in_physics_is_drawn():
    drawn = {
        (type(table), name)
        for seed in range(300)
        for table in tables_in(Case.from_dict(Draw(seed).tables))
        for name in table.model_fields_set
    }
    for module in pkgutil.iter_modules(physics.__path__, "rimwave.physics."):
        for kind in vars(pytest.importorskip(module.name)).values():
            is_table = isinstance(kind, type) and issubclass(kind, Table)
            if is_table and kind.__module__ == module.name and not kind.__subclasses__():
                missing = {name for name in kind.model_fields if (kind, name) not in drawn}
                assert missing <= {"table", "radius", "centre"}, kind  # a file, and a round layer


def explicit_draws(seeds):
    """On lumped cells, with the step that one rank chose."""
    found = []
    for seed, step in seeds:
        draw = Draw(seed)
        if MPI.COMM_WORLD.rank == 0:
            draw.write_mesh(Path())
        MPI.COMM_WORLD.barrier()
        settings = {"time.step": step, "time.start": None, "time.end": 0.3}
        result = solved(Case.from_dict(draw.tables, settings))
        state = result.state
        found.append([result.step_size, state.energy, state.dissipated, result.probes["a"]["u"]])
    return np.array(found)


@pytest.mark.parametrize("ranks", [2, 3])
def test_explicit_draws_agree_on_several_ranks(ranks):
    def is_explicit(tables):
        time, keys = tables["time"], " ".join(key for key, _ in leaves(tables))
        is_local = tables["mesh"]["lumped"] and "viscosity" not in keys and "drift" not in keys
        return is_local and "leapfrog" in time["scheme"] and "tolerance" not in time

    seeds = [seed for seed in range(60) if is_explicit(Draw(seed).tables)][:10]
    steps = explicit_draws([(seed, None) for seed in seeds])[:, 0]
    given = list(zip(seeds, (0.97 * steps).tolist(), strict=True))
    assert on_ranks(ranks, explicit_draws, given) == pytest.approx(
        explicit_draws(given), rel=1e-6, abs=1e-9
    )


def wrong_sign_in_a_coupling(patch):
    exchange = acoustic.exchange

    def symmetric(*arguments):
        first, second = exchange(*arguments)
        return [first, replace(second, coefficient=first.coefficient)]

    patch.setattr(acoustic, "exchange", symmetric)


def damping_dropped_from_leapfrog4(patch):
    patch.setattr(ModifiedEquations, "dampings", lambda self, t, tau: [0 * self._system.mass] * 3)


def springs_left_out_of_leapfrog4(patch):
    equations = ModifiedEquations._equations_for
    patch.setattr(
        ModifiedEquations, "_equations_for", lambda *x: (A := equations(*x))._replace(S=0 * A.S)
    )


def back_substitution_skipped(patch):
    eliminated = local._eliminated
    patch.setattr(local, "_eliminated", lambda *x: eliminated(*x)._replace(back=[]))


def small_cells_taken_explicitly(patch):
    patch.setattr(Leapfrog, "implicit_stiffness", lambda self, t, tau: self.system.split.implicit)


FAULTS = {
    wrong_sign_in_a_coupling: "revised-imex",
    damping_dropped_from_leapfrog4: "leapfrog4",
    springs_left_out_of_leapfrog4: "leapfrog4",
    back_substitution_skipped: "leapfrog",
    small_cells_taken_explicitly: "leapfrog",
}


def audited(scheme, caplog):
    draw = next(
        x for x in map(Draw, range(99)) if x.grading == 4 and x.tables["mesh"]["order"] == 4
    )
    draw.write_mesh(Path())
    case = case_of(
        mesh=draw.tables["mesh"] | {"lumped": True},
        boundary=[
            {"type": "acoustic", "on": "right", "mass": 0.3, "stiffness": 0, "spring": 3},
            {"type": "absorbing", "on": "left"},
            {"type": "impedance", "branches": [{"mass": 1e-3, "damping": 0.3, "spring": 9}]},
        ],
        initial={"u": "exp(-4*(x - 2)^2)*sin(pi*y)^2"},
        time={"end": 3, "scheme": scheme} | ({"step": 0.01} if "imex" in scheme else {}),
    )
    try:
        with Simulation(case) as simulation:
            imbalance = engine_of(simulation.run()).stepper.audit.imbalance
    except ComputationError:
        return "stopped"
    assert ("budget does not close" in caplog.text) == (abs(imbalance) > 0.05)
    return "warned" if abs(imbalance) > 0.05 else "silent"


@pytest.mark.parametrize(
    ("fault", "scheme"), FAULTS.items(), ids=lambda x: getattr(x, "__name__", x)
)
def test_the_audit_catches_a_planted_fault(fault, scheme, monkeypatch, caplog):
    assert audited(scheme, caplog) == "silent"
    fault(monkeypatch)
    assert audited(scheme, caplog) != "silent"
