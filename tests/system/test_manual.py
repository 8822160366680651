"""The manual's examples run, and its tables and links are current."""

import re
import shlex
from pathlib import Path

import pytest

from case_reference import current_files
from rimwave.output.tables import read_columns, read_rows
from support import ROOT, on_ranks, rimwave, summary_in

DOCS = ROOT / "docs"


def blocks(page):
    """Each block of code, with its language and the text before it."""
    return re.findall(r"(.*?)```(\w+)\n(.*?)```", page.read_text(), re.DOTALL)


def follow(page):
    """Saves its files, runs its commands, and returns the names of its Python."""
    names = {}
    for before, language, code in blocks(DOCS / page):
        if language == "sh":
            for line in code.splitlines():
                rimwave(*shlex.split(line, comments=True)[1:])
        elif language == "python":
            exec(code, names)
        else:
            Path(re.findall(r"`(\w+\.(?:geo|toml|obj))`", before)[-1]).write_text(code)
    return names


def test_where_to_put_damping():
    follow("best-damping.md")
    assert summary_in("first")["objective"] == pytest.approx(0.766, abs=1e-3)
    assert summary_in("best")["parameters"] == pytest.approx({"centre": 0, "focus": 0.45}, abs=0.01)


def test_a_wall_from_its_echoes():
    best = follow("wall-from-traces.md")["best"]
    assert best.parameters == pytest.approx({"m": 0.3, "d": 0.8, "k": 12}, rel=0.03)


def test_a_rooms_sound():
    follow("room.md")
    assert summary_in("results/den")["warnings"] == []
    assert read_columns(Path("results/den/response.csv"))["frequency"][-1] - 95 > 0.3
    assert 0.5 < float(read_rows(Path("results/den/bands.csv"))[-1]["T20"]) < 1.5


def test_tutorial():
    follow("tutorial.md")
    assert f"{summary_in('results/example1')['error']:.1e}" == "1.0e-02"
    horn = summary_in("results/horn")
    assert horn["time"] == 3.6
    assert horn["dissipated"] > horn["energy"] > 0


def test_python_page():
    rimwave("init", "example1")
    names = {}
    for _, _, code in blocks(DOCS / "python.md"):
        exec(code, names)
    assert names["study"].order == pytest.approx(2, abs=0.1)
    assert names["u"].shape == names["x"].shape


def fenicsx_page():
    names = {}
    for _, _, code in blocks(DOCS / "fenicsx.md"):
        exec(code, names)
    return names["error"], names["lost"]


@pytest.mark.parametrize("ranks", [1, 2])
def test_fenicsx_page(ranks):
    error, lost = on_ranks(ranks, fenicsx_page)
    assert error < 1e-4
    assert 0.05 < lost < 0.95


def test_the_keys_and_the_schema_follow_the_model():
    for path, text in current_files().items():
        assert path.read_text() == text, "run scripts/case_reference.py"


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(DOCS.glob("*.md"))], ids=lambda x: x.name
)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
