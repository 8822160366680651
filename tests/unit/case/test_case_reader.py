import json
import re
import tomllib
from pathlib import Path

import jsonschema
import numpy as np
import pytest

from rimwave import Case, InputError
from rimwave.case.model import leaves
from rimwave.support.shipped_files import shipped_cases
from support import ROOT, shipped

CLEAN = (ROOT / "configs/example1.toml").read_text() + "# µ, é, ²\n"


def load(content):
    Path("case.toml").write_bytes(content if isinstance(content, bytes) else content.encode())
    return Case.load("case.toml")


def meaning(case):
    return {
        key: value for key, value in leaves(case) if not key.startswith(("parameters", "mesh.file"))
    }


def shouting(text):
    head, probes, tail = text.partition("[probes]")
    return head.upper() + probes + tail


@pytest.mark.parametrize(
    "saved",
    [
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        shouting(CLEAN),
        f"```toml\n{CLEAN}```\n".replace("disc", "ｄｉｓｃ"),
        CLEAN.replace("^", "**").replace("*pi", "*π").replace("-1.0", "−1.0").replace(" - ", " − "),
        re.sub('"(.*)"', r"“\1”", CLEAN).replace(" = ", "\u00a0=\t"),
        CLEAN.replace("0.8\n", ".8\n").replace("1.0\n", "1.\n"),
        CLEAN.replace("[[boundary]]", "[boundary]").replace("[bulk]", "[[bulk]]"),
        CLEAN.replace("revised-imex", "Revised_IMEX").replace("0.02\n", '"1/50"\n'),
    ],
    ids=range(14),
)
def test_cases_as_people_save_them(saved):
    assert meaning(load(saved)) == meaning(load(CLEAN))


@pytest.mark.parametrize(
    "written", [r'"meshes\room.msh"', r"'MESHES\Room.msh'", r'"meshes\\room.msh"']
)
def test_windows_paths(written):
    Path("meshes").mkdir()
    Path("meshes/room.msh").touch()
    case = load(f"[mesh]\nfile = {written}\n[time]\nend = 1\nstep = 1")
    assert case.to_dict()["mesh"]["file"] == str(Path("meshes/room.msh").absolute())


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("damping", "dampng", "bulk.dampng: unknown key. Did you mean 'damping'"),
        ("[time]", "[tme]", "Did you mean 'time'"),
        ('"kinetic"', '"kinetik"', "boundary.type: .* Did you mean 'kinetic'"),
        ('"revised-imex"', '"revised"', "time.scheme: .* Did you mean 'revised-imex'"),
        ('damping = "gamma"', 'damping = "gama"', "bulk.damping: .* Did you mean 'gamma'"),
        ('damping = "gamma"', 'mass = "gamma"', "bulk.mass: it cannot depend on t"),
        ('damping = "gamma"', 'damping = "u"', "bulk.damping: it cannot depend on u"),
        ('"u^3', '"w^3', "boundary.source: it cannot depend on w"),
        ('damping = "gamma"', "damping = gamma", "line 17.*\n.*\n.*in quotes"),
        ('damping = "gamma"', "on = 1.5", "bulk.on: give a group's name or number"),
        ("step = 0.02", "step = 0,01", "decimals with a point"),
        ("step = 0.02", "step = -1", "time.step: it must be greater than 0"),
        ("step = 0.02", "step = nan", "time.step: the value is not a finite number"),
        ("step = 0.02", "step = true", "time.step: True is not a number"),
        ("step = 0.02", "step = 1e-300", "more than 1e9 steps"),
        ("step = 0.02", "", "needs a 'step' or a 'tolerance'"),
        ("step = 0.02", "step = 0.02\nStep = 0.01", "given twice"),
        ("end = 0.8", "", "time.end: this is required"),
        ("order = 2", "order = 5", "'order' must be less than or equal to 4"),
        ("order = 2", "order = 2.5", "mesh.order: .*integer"),
        ("order = 2", "lengths = [1, 2]", "'lengths' does not apply to a disc"),
        ("order = 2", 'file = "a.msh"', "either 'shape' or 'file'"),
        ("[0.5, 0.5]", "[]", "probes.inner: .*at least 1"),
        ("[parameters]", "step = 1\n[parameters]", r"belongs under \[time\]"),
        ("[parameters]", "format = 2\n[parameters]", "Upgrade rimwave"),
        ("[parameters]", "a = " + "[" * 5000 + "\n[parameters]", "nests too deeply"),
    ],
    ids=lambda x: x[:25],
)
def test_mistakes_are_named(old, new, message):
    assert old in CLEAN
    with pytest.raises(InputError, match=message):
        load(CLEAN.replace(old, new))


def test_settings_reach_every_kind_of_key():
    case = shipped(
        "room",
        {
            "boundary.0.mass": 2,
            "boundary[2].type": "dirichlet",
            "Bulk.Damping": "t",
            "probes.New": [1, 1],
            "time.tolerance": 1e-3,
            "solver.petsc.ksp_type": "gmres",
            "mesh.file": "a.msh",
        },
    ).to_dict()
    assert [x.get("mass") for x in case["boundary"]] == [2, None, None]
    assert case["bulk"][0]["damping"] == "t"
    assert case["probes"]["New"] == [1, 1]
    assert "step" not in case["time"] and "shape" not in case["mesh"]
    assert case["solver"]["petsc"] == {"ksp_type": "gmres"}


@pytest.mark.parametrize(
    ("key", "message"),
    [
        ("boundary.mass", "Say which"),
        ("boundary.7.mass", "has 2 entries"),
        ("time.end.x", "is a value"),
        ("time.stepp", "Did you mean 'step'"),
    ],
)
def test_bad_settings(key, message):
    with pytest.raises(InputError, match=message):
        shipped("room", {key: 1})


@pytest.mark.parametrize("name", shipped_cases())
def test_shipped_cases_fit_the_schema_and_survive_a_round_trip(name):
    schema = json.loads((ROOT / "docs/case.schema.json").read_text())
    tables = tomllib.loads(shipped_cases()[name].read_text())
    jsonschema.validate(tables, schema)
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(tables | {"time": {"end": 1, "stepp": 1}}, schema)
    assert meaning(Case.from_dict(shipped(name).to_dict())) == meaning(shipped(name))


def test_numpy_values_are_taken_as_pythons_own():
    values = {"time.end": np.int64(1), "mesh.size": np.float32(0.25), "mesh.order": np.int8(3)}
    values |= {"mesh.lengths": np.array([1, 0.5]), "parameters.air": np.float64(2)}
    values |= {"probes.a": (np.float64(0), np.float32(0.25)), "mesh.lumped": np.True_}
    own = {key: np.asarray(value).tolist() for key, value in values.items()}
    assert json.dumps(shipped("room", values).to_dict()) == json.dumps(
        shipped("room", own).to_dict()
    )


@pytest.mark.parametrize(("file", "size"), [("a.geo", 0.2), ("a.STEP", 0.2), ("a.msh", None)])
def test_a_new_mesh_file_keeps_a_size_that_it_can_use(file, size):
    assert shipped("room", {"mesh.file": file}).mesh.size == size
