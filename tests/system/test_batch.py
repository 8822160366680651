"""What schedulers, launchers, other builds and full disks do to a job."""

import os
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest

import rimwave as api
from rimwave.formula.expression import call
from rimwave.kernels import build
from rimwave.kernels.pointwise import fused
from rimwave.output.folder import Folder
from rimwave.solvers import factor
from rimwave.support.machine import launcher_variable, memory_limit
from support import case_of, rimwave, solved, summary_in

CASE = """mesh = {shape = "rectangle", size = 0.25}
initial.u = "cos(pi*x)"
time = {end = 0.1, step = 0.02}
"""
IS_MPICH = MPI.get_vendor()[0] != "Open MPI"


def program(name, text):
    Path(name).write_text(f"#!/bin/sh\n{text}\n")
    Path(name).chmod(0o755)
    return str(Path(name).absolute())


def ranks_of_a_run(ranks, **variables):
    Path("case.toml").write_text(CASE)
    rimwave("run", "case.toml", "-n", ranks, "-o", "out", env=os.environ | variables)
    return summary_in("out")["ranks"]


@pytest.mark.skipif(not IS_MPICH, reason="these are the variables of MPICH's launcher")
@pytest.mark.parametrize("ranks", [2])
class TestLaunch:
    def test_inside_a_step_of_srun(self, ranks):
        """The stand-in fails where srun would wait for the outer step."""
        program(
            "srun", '[ "$SLURM_OVERLAP" ] || exit 1\nuntil [ -f "$1" ]; do shift; done\nexec "$@"'
        )
        step = {"JOBID": "4", "NODELIST": "localhost", "NNODES": "1", "TASKS_PER_NODE": "1"}
        step |= {"NODEID": "0", "STEP_ID": "0", "STEP_NUM_TASKS": "1"}
        variables = {f"SLURM_{name}": value for name, value in step.items()}
        assert ranks_of_a_run(ranks, PATH=f"{Path.cwd()}:{os.environ['PATH']}", **variables) == 2

    def test_by_a_launcher_that_passes_no_variables_on(self, ranks):
        login = 'while [ "${1#-}" != "$1" ]; do shift; done\nshift\n'
        login = program("login", login + 'exec env -i PATH="$PATH" HOME="$HOME" sh -c "$*"')
        hydra = {"LAUNCHER": "rsh", "LAUNCHER_EXEC": login, "LAUNCHER_AUTOFORK": "0", "ENV": "none"}
        assert ranks_of_a_run(ranks, **{f"HYDRA_{name}": x for name, x in hydra.items()}) == 2


@pytest.mark.parametrize(
    ("tasks", "on_nodes", "is_step"), [("0", "2", False), ("0,1", "2", True), ("0", "1(x2)", True)]
)
def test_a_batch_script_may_inherit_the_variables_of_a_step(tasks, on_nodes, is_step, monkeypatch):
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "2")
    monkeypatch.setenv("SLURM_GTIDS", tasks)
    monkeypatch.setenv("SLURM_STEP_TASKS_PER_NODE", on_nodes)
    assert bool(launcher_variable()) == is_step


def test_a_terminal_does_not_hide_a_foreign_launcher(monkeypatch):
    monkeypatch.setattr(os, "isatty", lambda _: True)
    monkeypatch.setenv("SLURM_PTY_PORT", "1")
    monkeypatch.setenv("OMPI_COMM_WORLD_SIZE", "2")
    assert launcher_variable() == "OMPI_COMM_WORLD_SIZE"


def test_the_memory_that_slurm_grants(monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "0")
    assert memory_limit() > 2**29
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "100")
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "3")
    assert memory_limit() == 300 * 2**20


@pytest.mark.parametrize(
    "options",
    [
        {"ksp_type": "preonly", "pc_type": "lu"},
        {"pc_type": "bjacobi", "sub_pc_type": "cholesky"},
        {"ksp_initial_guess_nonzero": True, "ksp_type": "preonly", "pc_type": "lu"},
    ],
)
def test_petsc_options_on_a_centimetre_of_water(options):
    case = case_of(
        mesh={"shape": "rectangle", "lengths": [0.01, 0.01], "size": 0.001},
        bulk={"mass": "1/(1000*1500^2)", "stiffness": "1/1000"},
        initial={"u": "cos(pi*x/0.01)"},
        time={"end": "0.01/1500", "step": "0.01/1500/50"},
        solver={"petsc": options},
    )
    assert solved(case).at([0, 0.005])[0] == pytest.approx(-1, abs=1e-3)
    with pytest.raises(api.InputError, match="pc_factor_in_place"):
        solved(case.with_settings({"solver.petsc.pc_factor_in_place": True}))


@pytest.mark.parametrize("has_mumps", [True, False])
def test_a_factor_with_many_delayed_pivots(has_mumps, monkeypatch):
    if not has_mumps:
        monkeypatch.setattr(factor, "has_mumps", lambda: False)
    count = 16 if has_mumps else 6
    mesh = {"shape": "box", "cell": "hexahedron", "size": 1 / count, "order": 1, "lumped": True}
    squares = np.sin(np.arange(count + 1) * np.pi / 2 / count) ** 2
    exact = 2 * count * np.sqrt(sum(np.meshgrid(squares, squares, squares))).ravel()
    near = 2.45 * count  # where the diagonal of the shifted matrix nearly vanishes
    (row,) = api.modes(case_of(mesh=mesh), 1, near=near).rows
    assert row["omega"] == pytest.approx(exact[np.abs(exact - near).argmin()])


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ("sys.modules['slepc4py'] = None", "slepc4py"),
        ("from mpi4py import MPI; import dolfinx; dolfinx.default_scalar_type = complex", "real"),
    ],
)
def test_a_build_that_lacks_something_is_named(change, words):
    Path("case.toml").write_text(CASE)
    script = f"import sys; {change}; from rimwave.cli import main; main()"
    command = [sys.executable, "-c", script, "modes", "case.toml"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 2 and words in done.stderr and "Traceback" not in done.stderr


def test_each_draft_has_its_own_name_and_old_ones_go():
    folder, names = Folder(Path("out")), set()
    folder.occupy()
    folder.start_afresh("run")
    for _ in range(2):
        with folder.replacing("a.npz") as file:
            names.add(file.name)
    folder.release()
    for name in (*names, "out/.a.npz.draft", "out/.mine.draft"):
        Path(name).touch()
    folder = Folder(Path("out"))
    folder.occupy()
    folder.release()
    assert len(names) == 2 and [x.name for x in Path("out").glob("*.draft")] == [".mine.draft"]


def test_an_interrupted_build_keeps_no_slower_kernel(monkeypatch):
    monkeypatch.setenv("CC", program("cc", 'case "$*" in *native*) kill -INT $$;; esac\ncc "$@"'))
    with pytest.raises(build.BuildError, match="interrupted"):
        build.function("void nothing(void) {}", "nothing", "void(*)(void)")
    refusing = 'case "$*" in *native*) echo "bad -march" >&2; exit 1;; esac\ncc "$@"'
    monkeypatch.setenv("CC", program("old-cc", refusing))
    assert build.function("int one(void) { return 1; }", "one", "int(*)(void)")() == 1


@pytest.mark.parametrize(("name", "plain"), [("min", np.minimum), ("max", np.maximum)])
def test_a_compiled_extreme_keeps_a_nan(name, plain):
    a, b = np.array([[np.nan, 1, 2, 3], [0, np.nan, 5, 1]])
    (found,) = fused(lambda x, y: [call(name, x, y)])(lambda: np.empty(4), a, b)
    assert found == pytest.approx(plain(a, b), nan_ok=True)


def test_results_that_move_with_their_case_resume():
    Path("cluster").mkdir()
    Path("cluster/push.csv").write_text("t,f\n0,0\n0.5,0.25\n1,1\n")
    source = 'data.push.file = "push.csv"\nbulk.source = "push(t)"\nprobes.a = [0.5, 0.5]\n'
    Path("cluster/case.toml").write_text(CASE.replace("cos(pi*x)", "0") + source)
    rimwave("run", "cluster/case.toml", "-o", "cluster/out")
    Path("cluster").rename("laptop")
    rimwave("run", "laptop/case.toml", "-o", "laptop/out", "--resume", "--set", "time.end=1")
    assert summary_in("laptop/out")["probes"]["a"]["u"] == pytest.approx(1 / 12, abs=1e-3)


def test_a_mesh_command_names_the_kinds_that_it_reads():
    Path("room.3ds").write_text("v 0 0 0\n")
    assert ".stl" in rimwave("mesh", "room.3ds", expect=2).stderr


def test_dolfinx_can_be_imported_after_rimwave_alone():
    script = "import sys, rimwave; assert 'mpi4py.MPI' not in sys.modules; import dolfinx"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
