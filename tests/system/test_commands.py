"""The commands, as a person meets them."""

import json
import os
import pty
import subprocess
import sys
from pathlib import Path

import pytest

from meshing import TWO_MATERIALS, write_msh
from rimwave import Case, Simulation
from rimwave.output.tables import read_columns, read_rows
from rimwave.support.shipped_files import shipped_cases
from support import COARSE, COMMAND, ROOT, flags, rimwave, summary_in

QUICK = [ROOT / "configs/example1.toml", *flags(COARSE)]


def test_init_run_and_repeat_from_the_summary():
    assert all(name in rimwave("init").stdout for name in ["example1", "room"])
    rimwave("init", "example1")
    assert "--overwrite" in rimwave("init", "example1", expect=2).stderr
    assert "Did you mean 'room'" in rimwave("init", "rom", expect=2).stderr
    log = rimwave("run", "example1.toml", "--set", "mesh.size=0.05").stdout
    assert "100%" in log and "\x1b" not in log and "\r" not in log
    summary = summary_in("results/example1")
    assert (summary["format"], summary["status"], summary["ranks"]) == (1, "completed", 1)
    assert (summary["steps"], summary["time"]) == (40, 0.8)
    assert summary["error"] == pytest.approx(9.95e-3, rel=0.03)
    assert summary["probes"]["rim"] == pytest.approx({"u": -0.4565, "v": 0.932}, abs=1e-2)
    assert summary["seconds"].keys() == {"setup", "stepping", "total"}
    assert summary["versions"]["dolfinx"].startswith("0.")
    rimwave("run", "results/example1/summary.json", "--output", "again", "-n", 2)
    assert summary_in("again")["error"] == pytest.approx(summary["error"], rel=1e-4)


def test_a_terminal_gets_a_progress_bar():
    reader, terminal = pty.openpty()
    environment = os.environ | {"TERM": "xterm"}
    job = subprocess.Popen(
        [*COMMAND, "run", *QUICK], stdout=terminal, stderr=terminal, env=environment
    )
    os.close(terminal)
    shown = b""
    with pytest.raises(OSError):  # how a terminal says that the other side has gone
        while True:
            shown += os.read(reader, 4096)
    assert job.wait() == 0
    assert "━" in shown.decode() and "completed" in shown.decode()


def test_a_run_outlives_the_reader_of_its_log():
    job = subprocess.Popen(
        [*COMMAND, "run", *QUICK], stdout=subprocess.PIPE, stderr=subprocess.PIPE
    )
    job.stdout.close()
    assert (job.stderr.read(), job.wait()) == (b"", 0)
    assert summary_in("results/example1")["status"] == "completed"


def test_help_loads_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "rimwave", "run", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--resume" in done.stdout
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"numpy", "mpi4py", "dolfinx"}


def test_earlier_results_and_other_files_are_safe():
    rimwave("run", *QUICK, "--set", "output.fields_every=0.4")
    rimwave("run", *QUICK)
    first = Path("results/example1")
    assert summary_in("results/example1-2")["status"] == "completed"
    for name in ("notes.txt", "fields/mine.vtu", "energy.png"):
        (first / name).write_text("mine")
    assert "--overwrite" in rimwave("run", *QUICK, "-o", first, expect=2).stderr
    rimwave("run", *QUICK, "-o", first, "--overwrite", "--set", "bulk.mass=-1", expect=2)
    assert "did not write it" in rimwave("plot", first, expect=2).stderr
    assert len(list(first.glob("fields/0*.vtu"))) == 3
    rimwave("run", *QUICK, "-o", first, "--overwrite")
    assert {path.name for path in first.rglob("*")} == {
        *(".rimwave", "summary.json", "history.csv", "probes.csv", "checkpoint.npz"),
        *("notes.txt", "fields", "mine.vtu", "energy.png"),
    }


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--set", "time.stepp=1"], "Did you mean 'step'"),
        (["--set", "time.step"], "KEY=VALUE"),
        (["--set", "time.scheme=rk4", "--set", "time.step=0.1"], "stability limit"),
        (["--output", "/proc/results"], "cannot write to the folder"),
        (["--resume", "--overwrite"], "contradict"),
        (["--set", "solver.petsc.pc_type=nonsense"], "solver.petsc"),
    ],
)
def test_bad_input_exits_2_and_leaves_nothing(arguments, message):
    assert message in rimwave("run", *QUICK, *arguments, expect=2).stderr
    assert not list(Path().iterdir())


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_diverged_solve_exits_1(ranks):
    done = rimwave("run", *QUICK, "--set", "solver.petsc.ksp_max_it=1", "-n", ranks, expect=1)
    assert "DIVERGED_MAX_IT" in done.stderr
    assert summary_in("results/example1")["status"] == "failed"


def test_converge_tables_and_expectations():
    fine = [*QUICK, "--set", "mesh.order=4", "--set", "time.step=0.04", "--levels", 2]
    rimwave("converge", *fine, "--expect-order", 2, "-o", "stored")
    rows = read_rows(Path("stored/convergence.csv"))
    assert list(rows[0])[:6] == ["step", "size", "dofs", "error", "order", "seconds"]
    assert [float(row["error"]) for row in rows] == pytest.approx([3.99e-2, 9.95e-3], rel=0.01)
    assert Path("stored/convergence.png").stat().st_size > 10_000
    assert (
        "short of the expected 3"
        in rimwave("converge", *fine, "--expect-order", 3, expect=1).stderr
    )
    compare = ["--compare", "stored/convergence.csv"]
    rimwave("converge", *fine, *compare, "-n", 2)
    done = rimwave("converge", *fine, *compare, "--set", "time.scheme=crank-nicolson", expect=1)
    assert "is stored" in done.stderr


def test_a_sweep_goes_on_past_failures_and_skips_what_is_done():
    over = ["--over", "parameters.eta=-2,1", "--over", "bulk.mass=-1,1", "-o", "sweep"]
    assert "2 of 4 runs failed" in rimwave("sweep", *QUICK, *over, expect=1).stderr
    rows = read_rows(Path("sweep/sweep.csv"))
    assert [(row["parameters.eta"], row["status"]) for row in rows] == [
        (eta, status) for eta in ("-2", "1") for status in ("failed", "completed")
    ]
    assert "must be positive" in rows[0]["message"]
    kept = Path("sweep", rows[1]["folder"], "summary.json")
    assert float(rows[1]["error"]) == json.loads(kept.read_text())["error"]
    written = kept.stat().st_mtime_ns

    more = ["--over", "parameters.eta=-2,1,2", "--over", "bulk.mass=1", "-o", "sweep"]
    assert rimwave("sweep", *QUICK, *more, "-n", 2).stdout.count("skipped") == 2
    assert kept.stat().st_mtime_ns == written
    assert Path("sweep/sweep.png").stat().st_size > 10_000
    both = rimwave("sweep", *QUICK, *more, "--overwrite", "--resume", expect=2)
    assert "contradict" in both.stderr
    assert kept.stat().st_mtime_ns == written
    assert "skipped" not in rimwave("sweep", *QUICK, *more, "--set", "time.end=0.1").stdout
    assert "Did you mean" in rimwave("sweep", *QUICK, "--over", "time.stepp=1,2", expect=2).stderr


@pytest.mark.parametrize("ranks", [1, 3])
def test_mesh_lists_groups_and_writes_a_mesh_that_runs(ranks):
    listing = rimwave("mesh", write_msh(TWO_MATERIALS), "-n", ranks).stdout
    assert all(word in listing for word in ("soft", "interface", "interior", "area      0.8\n"))
    settings = {"mesh.file": "results/mesh/mesh.xdmf", "boundary.on": "outside", "probes": {}}
    rimwave("run", QUICK[0], *flags(settings), "-n", ranks)
    assert summary_in("results/example1")["status"] == "completed"
    renamed = Path("results/mesh/mesh.xdmf").rename("results/mesh/mesh.xmf")
    assert "area      0.8\n" in rimwave("mesh", renamed).stdout


@pytest.mark.parametrize("name", sorted(shipped_cases().keys() - {"example1", "example2"}))
def test_shipped_cases_run_and_balance_their_energy(name, caplog):
    rimwave("init", name)
    with Simulation(Case.load(f"{name}.toml")):
        assert not caplog.records
    ends = {"room": 0.02, "furnished-room": 0.015, "sine-gordon": 2.5, "scattering": 1.8}
    ends |= {"dashpot-string": 1}
    settings = {"time.end": ends.get(name, 0.05 if "shoebox" in name else 0.6)}
    rimwave("run", f"{name}.toml", *flags(settings | {"output.fields_at": []}), "-o", "out")
    history = read_columns(Path("out/history.csv"))
    balance = history["energy"] + history["dissipated"] - history["work"]
    exchanged = history["dissipated"][-1] + abs(history["work"][-1])
    assert (exchanged > 1e-3 * history["energy"].max()) != ("shoebox" in name)
    assert balance == pytest.approx(balance[0], abs=1e-3 * history["energy"].max())


def test_the_form_cache_is_robust_and_complete():
    cache = Path("cache/rimwave").absolute()
    environment = os.environ | {"XDG_CACHE_HOME": str(cache.parent)}
    tiny = ["run", *QUICK, *flags({"mesh.order": 1, "bulk.drift": [0, 1]})]
    jobs = [subprocess.Popen([*COMMAND, *tiny], env=environment) for _ in range(2)]
    assert [job.wait() for job in jobs] == [0, 0]
    assert len(list(Path("results").iterdir())) == 2

    compiled = {path: path.stat().st_mtime_ns for path in cache.glob("*.so")}
    changed = {"time.step": 0.02, "bulk.mass": "2 + x", "bulk.drift": [1, 0], "bulk.spring": 3}
    rimwave(*tiny, *flags(changed | {"bulk.damping": "sin(x*t)"}), env=environment)
    assert {path: path.stat().st_mtime_ns for path in cache.glob("*.so")} == compiled

    next(cache.glob("*.c.cached")).unlink()  # as a killed compilation leaves it
    rimwave(*tiny, "-n", 2, env=environment)
    rimwave(*tiny, env=os.environ | {"XDG_CACHE_HOME": "/proc/none", "TMPDIR": str(Path.cwd())})
    no_compiler = os.environ | {"XDG_CACHE_HOME": str(Path.cwd()), "CC": "absent"}
    assert "apt-get install gcc" in rimwave(*tiny, env=no_compiler, expect=1).stderr
