"""The same answers on any number of ranks, and no rank left waiting."""

import os
import subprocess
import sys

from mpi4py import MPI

import numpy as np
import pytest

from meshing import TWO_MATERIALS, write_geo, write_msh2
from rimwave import converge
from rimwave.support.machine import mpi_launcher
from support import COARSE, ROOT, case_of, flags, on_ranks, rimwave, shipped, solved, summary_in

EXAMPLE1 = ROOT / "configs/example1.toml"


def everything(settings):
    return case_of(
        settings,
        mesh={"file": "shape.geo", "size": 0.15},
        bulk=[
            {"on": "soft", "damping": "sin(x*t)^2", "drift": [0.3, 0], "source": "-u^3"},
            {"mass": "2 + x", "source": "cos(t)"},
        ],
        boundary=[
            {"on": 11, "type": "dirichlet", "value": "sin(t)^2"},
            {"on": 12, "type": "acoustic", "source": "u - w^3"},
            {"on": 13, "type": "kinetic", "damping": "t"},
            {"type": "absorbing"},
        ],
        point_source={"at": [0, 0.1], "signal": "t"},
        initial={"u": "exp(-5*x^2)", "w_t": "x"},
        time={"end": 0.02, "step": 0.005},
        probes={"corner": [2, 0.2], "interface": [0, 0.1], "wall": [0, 0.2]},
    )


def observables():
    cases = [
        everything({"time.scheme": name}) for name in ("vanilla-imex", "crank-nicolson", "rk4")
    ]
    cases += [everything({"solver.method": name}) for name in ("krylov", "multigrid", "direct")]
    cases += [
        everything({"time.scheme": "gauss"}),
        shipped(
            "example1", COARSE | {"time.scheme": "leapfrog", "mesh.lumped": True, "time.step": None}
        ),
        shipped("kinetic-ball", {"mesh.size": 0.5, "time.end": 0.05, "solver.method": "direct"}),
        case_of(
            mesh={"file": "two.msh", "order": 2},
            boundary=[{"on": 1, "type": "acoustic"}, {"on": 2, "type": "dirichlet"}],
            exact={"u": "sin(t + x*y)", "manufacture": True},
            probes={"edge": [0.5, 0]},
        ),
    ]
    rows = []
    for result in map(solved, cases):
        probes = [value for probe in result.probes.values() for value in probe.values()]
        budget = [result.energy, result.state.work, result.state.dissipated]
        rows.append([result.dofs, result.steps, result.error or 0, *budget, *probes])
    wall = case_of(
        boundary={"type": "acoustic"}, initial={"u": "x*y"}, mesh={"shape": "disc", "size": 1}
    )
    return [*rows, [level.error for level in converge(wall, "space", 3).levels[1:]]]


@pytest.mark.parametrize("ranks", [2, 3])
def test_ranks_agree(ranks):
    sides = """
    Physical Curve(11) = Curve In BoundingBox{-3, -1, -1, -1.9, 1, 1};
    Physical Curve(12) = Curve In BoundingBox{-3, 0.1, -1, 3, 1, 1};
    Physical Curve(13) = Curve In BoundingBox{-3, -1, -1, 0.1, 0.1, 1};
    """
    write_geo(TWO_MATERIALS + sides)
    two_cells = [(1, 1, 1, 2), (1, 2, 3, 4), (2, 0, 1, 2, 3), (2, 0, 1, 3, 4)]
    write_msh2([(0, 0), (1, 0), (1, 1), (0, 1)], two_cells, "two.msh")
    for alone, shared in zip(observables(), on_ranks(ranks, observables), strict=True):
        assert shared == pytest.approx(alone, rel=1e-7, abs=1e-8)


def with_chosen_steps():
    time = {"end": 1, "tolerance": 1e-5, "scheme": "gauss"}
    result = solved(case_of(initial={"u": "x^2"}, bulk={"damping": "t"}, time=time))
    return result.energy, result.state.dissipated


@pytest.mark.parametrize("ranks", [2, 3])
def test_chosen_steps_agree_to_their_tolerance(ranks):
    # The error estimate is rough, so the steps themselves differ a little between partitions.
    assert on_ranks(ranks, with_chosen_steps) == pytest.approx(with_chosen_steps(), rel=1e-5)


def probe_errors():
    angles = np.linspace(0, 2 * np.pi, 24, endpoint=False)
    points = {f"{r} {a}": [r * np.cos(a), r * np.sin(a)] for r in (0, 0.5, 0.99, 1) for a in angles}
    found = solved(
        case_of(initial={"u": "x + 2*y"}, probes=points, time={"end": 1e-9, "step": 1})
    ).probes
    return max(abs(found[name]["u"] - x - 2 * y) for name, (x, y) in points.items())


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_probes_in_curved_cells_and_on_the_rim(ranks):
    assert on_ranks(ranks, probe_errors) < 2e-4


@pytest.mark.parametrize("ranks", [1, 2, 3])
@pytest.mark.parametrize(
    ("setting", "status", "message"),
    [
        ("bulk.mass=where(x > 0.9, -1, 1)", 2, "bulk.mass must be positive"),
        ("mesh.file=absent.msh", 2, "No such file"),
        ("bulk.source=where(t > 0.101 and t < 0.12 and x > 0.9, sqrt(-x), 0)", 1, "not finite"),
    ],
)
def test_an_error_on_any_rank_ends_all_with_one_message(setting, status, message, ranks):
    done = rimwave("run", EXAMPLE1, *flags(COARSE), "--set", setting, "-n", ranks, expect=status)
    assert message in done.stderr


@pytest.mark.parametrize("ranks", [2, 3])
def test_a_script_that_raises_on_one_rank_does_not_hang(ranks):
    script = f"""
import rimwave
def observer(simulation):
    if simulation.comm.rank == 1:
        raise ValueError("only here")
rimwave.run(rimwave.Case.load({str(EXAMPLE1)!r}, {COARSE}), observers=[observer])
"""
    command = [mpi_launcher(), "-n", str(ranks), sys.executable, "-c", script]
    done = subprocess.run(
        command, capture_output=True, text=True, timeout=120, stdin=subprocess.DEVNULL
    )
    assert done.returncode == 1
    assert done.stderr.count("ValueError: only here") == 1


@pytest.mark.parametrize("name", ["OMPI_COMM_WORLD_SIZE", "PMI_SIZE"])
def test_a_foreign_launcher_is_refused(name):
    done = rimwave("run", EXAMPLE1, env=os.environ | {name: "4"}, expect=2)
    assert mpi_launcher() in done.stderr


def energies_on_own_communicators():
    return MPI.COMM_WORLD.gather(solved(shipped("example1", COARSE), comm=MPI.COMM_SELF).energy)


def test_a_communicator_of_ones_own():
    (alone,) = energies_on_own_communicators()
    assert on_ranks(2, energies_on_own_communicators) == pytest.approx([alone, alone])


def ranks_of_a_borrower():
    case = case_of(initial={"u": "x"})
    return solved(case, comm=MPI.COMM_SELF, like=solved(case)).system.comm.size


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_a_mesh_is_not_lent_to_another_communicator(ranks):
    assert on_ranks(ranks, ranks_of_a_borrower) == 1


@pytest.mark.parametrize("ranks", [2, 3])
def test_ranks_that_mpi_takes_for_other_nodes_give_the_same_answer(ranks):
    settings = {"mesh.size": 0.3, "time.end": 0.1, "output.parallel": True}
    apart = os.environ | {"MPIR_CVAR_NOLOCAL": "1", "UCX_TLS": "tcp,self"}
    rimwave("run", EXAMPLE1, *flags(settings), "-n", ranks, "-o", "out", env=apart)
    alone = solved(shipped("example1", settings)).energy
    assert summary_in("out")["energy"] == pytest.approx(alone, rel=1e-7)
