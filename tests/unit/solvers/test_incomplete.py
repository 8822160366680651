"""The incomplete factor and the elimination of fields, against exact solves and PETSc's factor."""

import numpy as np
import pytest
from scipy import sparse

from rimwave import Simulation
from rimwave.algebra.complex_operator import ComplexOperator
from rimwave.kernels import triangular
from rimwave.kernels.build import BuildError
from rimwave.kernels.triangular import IncompleteLU
from rimwave.solvers.elimination import reduced_factor
from rimwave.solvers.factor import factorised
from support import case_of, on_ranks, solved

BRANCHES = [{"mass": 0.1, "damping": 1, "spring": 3}, {"damping": 2, "spring": 5}]
ROOM = {
    "mesh": {"shape": "rectangle", "lengths": [1, 1], "size": 0.2, "order": 2},
    "bulk": {"relaxation": [{"strength": 0.4, "time": 0.1}, {"strength": 0.2, "time": 0.02}]},
    "boundary": [
        {"on": "left", "type": "dirichlet"},
        {"on": "top", "type": "impedance", "branches": BRANCHES},
    ],
    "initial": {"u": "x*exp(-20*((x - 0.4)^2 + (y - 0.7)^2))"},
    "probes": {"a": [0.5, 0.6]},
}


def solution_by(matrix, rhs, drop):
    order, result = np.random.default_rng(1).permutation(len(rhs)), np.empty_like(rhs)
    own = len(rhs) - 5
    IncompleteLU(matrix, order, drop, own).solve(rhs[:own], rhs[own:], result[:own])
    return result[:own]


@pytest.mark.parametrize("kind", [float, complex])
@pytest.mark.parametrize("pieces", [1, 40], ids=["one by one", "side by side"])
def test_with_nothing_dropped_it_is_exact_to_single_precision(kind, pieces):
    random, size = np.random.default_rng(0), 30
    piece = random.normal(size=(size, size)) * (random.uniform(size=(size, size)) < 0.1)
    piece = (piece + 6 * np.eye(size)) * (1 + 1j * random.uniform(size=size) * (kind is complex))
    units = sparse.diags_array(10 ** random.uniform(-30, 30, size * pieces))
    plain = sparse.kron(sparse.eye_array(pieces), piece if kind is complex else piece.real, "csr")
    x = random.normal(size=size * pieces).astype(kind)
    found = solution_by(sparse.csr_array(units @ plain @ units), units @ (plain @ x), 0.0)
    assert found * units.diagonal()[:-5] == pytest.approx(x[:-5], abs=1e-5)


def test_a_factor_that_lacks_room_drops_more():
    size = 600
    matrix = sparse.random_array((size, size), density=0.01, rng=0) + 8 * sparse.eye_array(size)
    found = solution_by(sparse.csr_array(matrix), matrix @ np.ones(size), 1e-6)
    assert 1e-6 < np.abs(found - 1).max() < 1e-2


def test_a_pivot_of_zero_is_noticed():
    assert not IncompleteLU(sparse.csr_array(np.ones((2, 2))), np.arange(2), 0.0, 2).is_finite


def residual_after_elimination():
    with Simulation(case_of(**ROOM)) as simulation:
        system, sizes, worst = simulation.system, [], 0.0

    def factorise(matrix: ComplexOperator):
        sizes.append({field for block in matrix.terms for link in block.links for field in link})
        return factorised(matrix, system.fixed, is_small=True)

    for sigma in (0.05, 0.03 + 0.04j):
        matrix = system.pencil(1, sigma, sigma**2, 0.0)
        x = np.random.default_rng(0).normal(size=system.layout.size) * sigma
        x[system.fixed] = 0
        rhs = matrix @ x
        rhs[system.fixed] = 0
        found = reduced_factor(system, matrix, factorise, is_exact=True).solve(rhs)
        worst = max(worst, *system.comm.allgather(np.abs(found - x).max()))
    return worst, sizes[-1]


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_branches_and_memory_are_eliminated_exactly(ranks):
    worst, fields_left = on_ranks(ranks, residual_after_elimination)
    assert worst < 1e-11
    assert fields_left == {"u"}


def ends(operators):
    found = []
    for scheme in ("revised-imex", "gauss"):
        settings = {"time.scheme": scheme, "solver.operators": operators, "solver.method": "krylov"}
        run = solved(case_of(settings | {"pml.inside": [[0, 0.2], [0.6, 1]]}, **ROOM))
        work = run.scheme.solver.preconditioner
        found.append([run.energy, run.probes["a"]["u"], work.iterations / run.steps])
    return np.array(found)


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_a_run_with_a_layer_equals_that_on_petscs_factor(ranks):
    ours, petscs = (on_ranks(ranks, ends, x) for x in ("kernels", "matrices"))
    assert ours[:, :2] == pytest.approx(petscs[:, :2], rel=1e-7)
    assert ours[:, 2].max() < 8


def test_without_a_compiler_petscs_factor_serves(monkeypatch):
    expected = ends("kernels")

    def no_compiler(*_):
        raise BuildError("cc is missing")

    monkeypatch.setattr(triangular, "function", no_compiler)
    assert ends("kernels")[:, :2] == pytest.approx(expected[:, :2], rel=1e-7)


def energy_on_two_cells(operators):
    settings = {"mesh.lengths": [2, 1], "mesh.size": 1, "mesh.cell": "quadrilateral"}
    settings |= {"solver.operators": operators, "solver.method": "krylov"}
    return solved(case_of(settings, **ROOM)).energy


def test_a_rank_may_have_no_rows():
    expected = energy_on_two_cells("matrices")
    assert on_ranks(3, energy_on_two_cells, "kernels") == pytest.approx(expected, rel=1e-8)
