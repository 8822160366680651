"""The local solver and the factors, against dense solves of the same operators."""

from mpi4py import MPI

import numpy as np
import pytest

from meshing import SQUARE, write_geo
from rimwave import Simulation
from rimwave.solvers import local
from rimwave.solvers.factor import factorised
from rimwave.solvers.local import LocalSolver
from support import case_of, dense, on_ranks

GRADED = SQUARE + "MeshSize{3} = 0.01; Physical Surface(1) = {1};"
GRADED += "".join(f"Physical Curve({k}) = {{{k}}};" for k in (1, 2, 3, 4))


def everything():
    branches = [{"mass": 0.01, "damping": 2, "spring": 9}, {"damping": 3, "spring": 5}]
    memory = [{"strength": 0.3, "time": 0.01}]
    return case_of(
        mesh={"file": "shape.geo", "order": 2, "lumped": True},
        bulk={"spring": 2, "damping": "1 + 30*t", "relaxation": memory},
        boundary=[
            {"type": "dirichlet", "on": 1},
            {"type": "acoustic", "on": 2, "mass": 0.01, "relaxation": memory},
            {"type": "impedance", "on": 3, "branches": branches},
        ],
        pml={"inside": [[0.2, 0], [1, 1]]},
        time={"end": 1, "scheme": "leapfrog"},
    )


def residuals():
    with Simulation(everything()) as simulation:
        system, tau, found = simulation.system, simulation.step_size, []
        solver, K = LocalSolver(system), simulation.scheme.implicit_stiffness(0, tau)
        assert any(not x.links for x in K.terms)  # it has small cells
        rhs = np.random.default_rng(MPI.COMM_WORLD.rank).normal(size=system.layout.size)
        for t in (0, 1e-3, 1):  # a new factor, a refined one, and one that is renewed
            matrix = system.mass + tau / 2 * system.damping(t) + tau**2 / 4 * K
            x = solver.solve(matrix, [rhs], 0.5)
            assert (x[system.fixed] == 0.5).all()
            found.append(np.delete(matrix @ x - rhs, system.fixed))
        pencil = system.pencil(-9 + 2j, 1 + 3j, 1, 0.5)
        rhs[system.fixed] = 0
        for is_small in (True, False):
            factor = factorised(pencil, system.fixed, is_small=is_small)
            found.append(np.delete(pencil @ factor.solve(rhs) - rhs, system.fixed))
            factor.close()
        return system.comm.allreduce(max(np.abs(x).max(initial=0) for x in found), MPI.MAX)


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_each_solves_the_operator_that_it_is_given(ranks):
    write_geo(GRADED)
    assert on_ranks(ranks, residuals) < 1e-7


def test_the_small_cells_part_and_the_rest_are_both_semidefinite():
    write_geo(GRADED)
    with Simulation(everything()) as simulation:
        spectrum = simulation.scheme.solver.spectrum
        implicit, whole = dense(spectrum.small_cells), dense(spectrum.wave_stiffness)
        assert spectrum.frequency_beside_small_cells < spectrum.frequency / 4
    assert implicit == pytest.approx(implicit.T, abs=1e-10)
    assert min(np.linalg.eigvalsh(x).min() for x in (implicit, whole - implicit)) > -1e-10


def test_rounding_in_the_step_sets_nothing_up_again(monkeypatch):
    write_geo(GRADED)
    calls, eliminated = [], local._eliminated
    with Simulation(everything().with_settings({"bulk.damping": 1})) as simulation:
        simulation.step()
        monkeypatch.setattr(local, "_eliminated", lambda x: calls.append(1) or eliminated(x))
        for _ in range(40):
            simulation.step()
    assert not calls
