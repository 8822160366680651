"""mesh.frequency, time.until_decay and the dry run."""

import sys
from pathlib import Path

import numpy as np
import pytest

from rimwave import Case, dry_run, response, run
from rimwave.planning import choices_for
from rimwave.support.errors import collecting_warnings
from rimwave.support.parallel import WORLD
from support import case_of, on_ranks, rimwave

TWO_MEDIA = """SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 2, 1}; Rectangle(2) = {2, 0, 0, 1, 1}; Coherence;
Physical Surface("fast") = {1}; Physical Surface("slow") = {2};
"""


def tube(settings=None):
    tables = {
        "mesh": {"shape": "interval", "lengths": [3], "frequency": 400},
        "bulk": {"mass": "1/343^2"},
        "boundary": {"type": "impedance", "on": "right", "impedance": 6},
        "point_source": {"at": [0]},
        "time": {"end": 5, "until_decay": 55},
        "probes": {"a": [1.9]},
    }
    return Case.from_dict(tables, settings)


@pytest.mark.parametrize(
    "given",
    [
        {},
        {"time.scheme": "gauss"},
        {"time.scheme": "gauss", "time.order": 6},
        {"mesh.order": 3},
        {"mesh.lumped": False},
    ],
)
def test_the_response_reaches_from_a_fifth_of_the_frequency_up_to_it(given):
    with collecting_warnings() as warnings:
        summary, found = run(tube(given), "out").summary, response("out")
    assert warnings == []
    assert not summary["chosen"].keys() & given.keys()
    assert found.frequencies[0] <= 80 and found.frequencies[-1] >= 400
    k = 2 * np.pi * found.frequencies / 343
    exact = (np.cos(1.1 * k) + 1j * np.sin(1.1 * k) / 6) / (
        k * (1j * np.cos(3 * k) / 6 - np.sin(3 * k))
    )
    top = (found.frequencies > 320) & (found.frequencies < 400)
    assert np.linalg.norm((found.transfer["a"] - exact)[top]) < 0.03 * np.linalg.norm(exact[top])


def test_an_absorption_table_and_a_late_end_bring_no_warning():
    tables = {
        "mesh": {"shape": "rectangle", "lengths": [3.1, 4.3], "frequency": 250},
        "bulk": {"mass": "1/343^2"},
        "boundary": {"type": "impedance", "absorption": {"63": 0.49, "250": 0.7}},
        "point_source": {"at": [1, 1]},
        "time": {"end": 20, "until_decay": 55, "scheme": "gauss"},
    }
    assert run(Case.from_dict(tables), "out").summary["warnings"] == []


def test_a_run_ends_when_it_has_rung_out_and_its_summary_repeats_it():
    whole = run(tube(), "whole")
    energy = whole.history["energy"]
    assert 1e-6 < energy[-1] / energy.max() < 10**-5.5 * 1.1
    assert (
        run(Case.load("whole/summary.json"), "again").summary["probes"] == whole.summary["probes"]
    )
    first = run(tube({"time.end": 0.1}), "out").summary
    assert "fallen by only" in first["warnings"][-1]
    assert run(tube(), "out", resume=True).summary["case"]["mesh"] == first["case"]["mesh"]
    assert run(tube({"time.until_decay": 20}), "short").summary["time"] < whole.summary["time"] / 2
    for _ in range(2):
        resumed = run(tube(), "short", resume=True).summary
        assert resumed["steps"] == whole.summary["steps"]


def choices_in_two_media():
    case = Case.from_dict(
        {
            "mesh": {"file": "two.geo", "frequency": 2, "order": 4},
            "bulk": [{"on": "slow", "stiffness": 0.25}, {"stiffness": 1}],
            "time": {"end": 3},
        }
    )
    return choices_for(case, WORLD)


def test_each_material_gets_its_own_size():
    Path("two.geo").write_text(TWO_MEDIA)
    choices = choices_in_two_media()
    assert choices["mesh.sizes"] == {"2": pytest.approx(choices["mesh.size"] / 2, 0.1)}


@pytest.mark.parametrize("ranks", [2])
def test_the_ranks_make_the_same_choices(ranks):
    assert on_ranks(ranks, choices_of_the_tube) == choices_of_the_tube()


def choices_of_the_tube():
    return choices_for(tube(), WORLD)


def test_a_dry_run_writes_nothing_and_counts_the_steps():
    rimwave("init", "dashpot-string")
    case = Case.load("dashpot-string.toml", {"time.end": 5000, "time.step": 0.001, "output": None})
    estimate = dry_run(case)
    assert estimate.steps == 5_000_000
    assert 100 < estimate.seconds < 1e5
    assert 5e7 < estimate.memory < 1e10
    printed = rimwave("run", "dashpot-string.toml", "--dry-run", "--set", "time.end=0.1").stdout
    assert all(x in printed for x in ("unknowns", "steps", "memory", "time"))
    assert [x.name for x in Path().iterdir()] == ["dashpot-string.toml"]


def test_a_dry_run_warns_if_the_steps_are_shrinking(monkeypatch):
    for name in ("_SECONDS_WITH_TOLERANCE", "_SECONDS_WHILE_SHRINKING"):
        monkeypatch.setattr(sys.modules[dry_run.__module__], name, 0)
    time = {"end": 10, "tolerance": 1e-6, "scheme": "gauss"}
    for source, is_warned in (("u^3", True), ("-100*u", False)):
        case = case_of(bulk={"source": source}, initial={"u": 1}, time=time)
        assert ("getting shorter" in " ".join(dry_run(case).warnings)) == is_warned


def test_a_dry_run_follows_shrinking_steps_to_their_blow_up(monkeypatch):
    monkeypatch.setattr(sys.modules[dry_run.__module__], "_SECONDS_WITH_TOLERANCE", 0)
    time = {"end": 10, "tolerance": 1e-6, "scheme": "gauss"}
    mesh = {"shape": "interval", "lengths": [1], "size": 0.5}
    case = case_of(mesh=mesh, bulk={"source": "u^3"}, initial={"u": 1}, time=time)
    assert dry_run(case).end == pytest.approx(1.8541, rel=1e-3)  # K(1/2), for u″ = u³
