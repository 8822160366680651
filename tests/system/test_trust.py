"""Short forms of the trials in scripts/trials, and jobs that end before they have begun."""

import os
import resource
import shutil
import signal
import subprocess
import time
from importlib.metadata import version
from pathlib import Path

import pytest

from meshing import SQUARE, write_geo
from rimwave import Case, run, sweep
from support import COMMAND, ROOT, TESTS, case_of, rimwave, solved, summary_in
from trials import calibration, combinations, tolerance


@pytest.mark.parametrize("seed", [3, 8, 13, 16, 18, 21, 26, 29, 34])
def test_the_tolerance_holds(seed):
    assert tolerance.trial(seed, most_periods=10, steps=150).error < 3


def test_a_jump_from_rest_is_crossed_at_a_tight_tolerance():
    assert tolerance.trial(67).error < 3


@pytest.mark.parametrize("seed", [1, 2, 4, 9, 13, 20, 22, 48, 61, 68])
def test_the_warning_is_calibrated(seed):
    error, warned = calibration.trial(seed)
    assert error > 0.02 if warned else error < 0.3


@pytest.mark.parametrize("choice", combinations.all_pairs(), ids=lambda x: "-".join(map(str, x)))
def test_every_pair_follows_a_dense_integration(choice):
    assert combinations.trial(*choice) < 1


STRIP = {"shape": "rectangle", "size": 0.025, "order": 4, "lengths": [1, 0.025], "lumped": True}


def test_a_jump_in_a_lumped_mass_reflects_as_the_impedances_say():
    result = solved(
        case_of(
            mesh=STRIP,
            bulk={"mass": "where(x > 0.78, 25, 1)"},
            initial={"u": "exp(-(x/0.15)^2)"},
            time={"end": 1.26, "scheme": "leapfrog"},
            probes={"a": [0.3, 0]},
        )
    )
    assert result.probes["a"]["u"] == pytest.approx(-1 / 3, abs=0.02)
    assert result.energy == pytest.approx(0.05222, abs=1e-3)


def test_a_lumped_sponge_takes_what_finite_differences_say():
    case = case_of(
        mesh=STRIP,
        bulk={"damping": "where(x > 0.78, 200, 0)"},
        initial={"u": "exp(-(x/0.15)^2)"},
        time={"end": 8, "scheme": "leapfrog"},
    )
    assert solved(case).energy == pytest.approx(0.11101 * 0.025, rel=0.1)


def test_leapfrog_with_a_consistent_mass_and_absorbing_walls():
    case = case_of(
        mesh={"shape": "rectangle", "cell": "quadrilateral", "size": 0.1, "order": 3},
        boundary={"type": "absorbing"},
        initial={"u": "exp(-30*((x - 0.5)^2 + (y - 0.5)^2))"},
        time={"end": 1, "scheme": "leapfrog"},
    )
    assert solved(case).energy == pytest.approx(0.01096, abs=5e-4)


@pytest.mark.parametrize("ranks", [1, 2])
def test_warnings_reach_the_summary(ranks):
    coarse = ["--set", "mesh.size=0.8", "--set", "time.end=0.1", "-o", "out", "-n", ranks]
    done = rimwave("run", ROOT / "configs/acoustic-disc.toml", *coarse)
    (warning,) = summary_in("out")["warnings"]
    assert done.stderr.count(f"warning: {warning}") == 1 and "initial.u is too fine" in warning


def test_mesh_prints_the_highest_frequency():
    listing = rimwave("mesh", ROOT / "configs/room.toml").stdout
    assert 500 < float(listing.partition("highest frequency in bulk: ")[2].split()[0]) < 1200


def is_running(pid):
    status = Path(f"/proc/{pid}/stat")
    return status.exists() and status.read_text().rpartition(")")[2].split()[0] != "Z"


@pytest.mark.parametrize(("number", "status"), [(signal.SIGINT, 3), (signal.SIGKILL, -9)])
def test_a_script_that_hangs_ends_with_the_job(number, status):
    write_geo(SQUARE + f'SystemCall "echo $PPID > {Path.cwd()}/pid; sleep 100";\n')
    Path("case.toml").write_text('[mesh]\nfile = "shape.geo"\n[time]\nend = 1\nstep = 1\n')
    job = subprocess.Popen([*COMMAND, "run", "case.toml", "-o", "out"], stdin=subprocess.DEVNULL)
    while job.poll() is None and not (Path("pid").exists() and Path("pid").read_text()):
        time.sleep(0.05)
    job.send_signal(number)
    assert job.wait(10) == status
    time.sleep(0.3)
    assert not is_running(int(Path("pid").read_text())) and not Path("out/summary.json").exists()


def test_ctrl_c_during_a_compilation_is_an_interruption():
    Path("cc").write_text("#!/bin/bash\nkill -INT 0\n")
    Path("cc").chmod(0o755)
    environment = os.environ | {"XDG_CACHE_HOME": str(Path.cwd()), "CC": str(Path("cc").absolute())}
    command = [*COMMAND, "run", ROOT / "configs/example1.toml", "--set", "mesh.size=0.5"]
    done = subprocess.run(command, env=environment, start_new_session=True, capture_output=True)
    assert (done.returncode, b"interrupted while compiling" in done.stderr) == (3, True)


def test_the_memory_check_sees_ulimit():
    def limit():
        resource.setrlimit(resource.RLIMIT_AS, (3 * 10**9,) * 2)

    command = [*COMMAND, "run", ROOT / "configs/example1.toml", "--set", "mesh.refine=3"]
    done = subprocess.run(command, preexec_fn=limit, capture_output=True)
    assert (done.returncode, b"ulimit -v" in done.stderr) == (2, True)


@pytest.mark.parametrize("name", ["disc", "ball", "lumped"])
def test_runs_on_shapes_stored_by_the_first_release_resume(name):
    """Never regenerate tests/data/format-1-shapes: it stands for what users have kept."""
    if name == "ball" and version("gmsh").startswith("4.13"):
        pytest.skip("that Gmsh meshes the ball otherwise, so the resume is refused")
    shutil.copytree(TESTS / "data/format-1-shapes" / name, "old")
    case = Case.load("old/summary.json", {"time.end": 0.1})
    resumed, fresh = run(case, "old", resume=True).summary, run(case, "fresh").summary
    jumps = [x for x in resumed["warnings"] if x not in fresh["warnings"]]
    assert ["a jump of" in x for x in jumps] == [True] * (name == "lumped")  # see docs/upgrading.md
    assert resumed["probes"]["a"] == pytest.approx(fresh["probes"]["a"], abs=5e-3)


def test_a_sweep_stored_by_the_first_release_is_not_run_again():
    shutil.copytree(TESTS / "data/format-1-shapes/sweep", "old")
    case, kept = Case.load(next(Path("old").glob("*/summary.json"))), []
    sweep(case, {"bulk.mass": [2]}, "old", report=lambda row, was_kept: kept.append(was_kept))
    assert kept == [True]
