from dataclasses import replace

import numpy as np
import pytest

from rimwave import ComputationError, Simulation
from rimwave.solvers import petsc, preconditioner
from rimwave.solvers.choice import Choice, CostModel
from support import case_of, dense, solved

MESH = {"shape": "rectangle", "cell": "quadrilateral", "size": 0.2, "order": 3}


@pytest.mark.parametrize("method", ["auto", "krylov", "multigrid", "direct"])
def test_no_sequence_of_matrices_leaves_it_stale(method):
    random = np.random.default_rng(0)
    case = case_of(mesh=MESH, boundary={"type": "absorbing"}, solver={"method": method})
    with Simulation(case) as simulation:
        system, solver = simulation.system, simulation.scheme.solver
        parts = system.mass, system.damping(0), system.stiffness
        matrices = [dense(part) for part in parts]
        for _ in range(12):
            b, k = 10 ** random.uniform(-6, 0, 2) * (random.uniform(size=2) > 0.3)
            matrix, rhs = (
                parts[0] + b * parts[1] + k * parts[2],
                random.normal(size=simulation.dofs),
            )
            exact = np.linalg.solve(matrices[0] + b * matrices[1] + k * matrices[2], rhs)
            found = solver.improve(matrix, rhs, 0 * rhs, 1e-11)
            assert np.abs(found - exact).max() < 1e-7 * np.abs(exact).max()


def test_a_failed_factor_is_named_and_is_no_blow_up(monkeypatch):
    monkeypatch.setattr(petsc, "with_more_workspace", lambda *_: None)
    starved = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    starved |= {"mat_mumps_icntl_14": -95}
    monkeypatch.setattr(preconditioner, "options_for", lambda *_: starved)
    with pytest.raises(ComputationError, match=r"factorisation failed .* out of memory"):
        solved(case_of(mesh=MESH | {"size": 0.03}, initial={"u": "x"}, solver={"method": "direct"}))


def test_the_choice_heeds_memory():
    model = CostModel(500_000, 14_000_000, dimension=3, symmetric=True, memory=10**12)
    slow = {"method": "krylov", "solves": 10, "cost": 3000, "digits": 8, "exact": True}
    assert Choice(1e4).review(model, **slow) == "direct"
    assert Choice(1e4).review(replace(model, memory=8 * 10**9), **slow) == "multigrid"


@pytest.mark.parametrize("value", [True, False])
def test_a_petsc_flag_needs_no_value(value, capfd, caplog, tmp_path):
    solved(case_of(initial={"u": "x"}, solver={"petsc": {"ksp_converged_reason": value}}))
    assert ("converged due to" in capfd.readouterr().out) == value
    assert not caplog.records and not list(tmp_path.iterdir())
