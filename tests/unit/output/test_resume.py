from pathlib import Path

import pytest

from meshing import TWO_MATERIALS, write_geo
from rimwave import InputError, run, sweep
from rimwave.output.schedule import Schedule
from support import case_of

OUTPUT = {"history_every": 0.01, "fields_every": 0.05}


def small(end):
    mesh = {"shape": "disc", "size": 1}
    return case_of(
        {"time.end": end}, mesh=mesh, initial={"v": 1}, probes={"a": [0, 0]}, output=OUTPUT
    )


def lose_rows(path, rows):
    lines = path.read_text().splitlines(keepends=True)
    del lines[rows]
    path.write_text("".join(lines))


@pytest.mark.parametrize(
    ("name", "damage", "words"),
    [
        ("history.csv", lambda x: lose_rows(x, slice(5, None)), "gap from t = 0.03 to 0.1"),
        ("probes.csv", lambda x: lose_rows(x, slice(3, 6)), "gap from t = 0.01 to 0.05"),
        ("history.csv", Path.unlink, "gap from t = 0 to 0.1"),
        ("fields/000001.vtu", Path.unlink, "1 fields"),
        ("fields.pvd", lambda x: x.write_text("<VTK"), "3 fields"),
    ],
)
def test_a_gap_is_named_at_every_resume(name, damage, words):
    run(small(0.1), "out")
    assert run(small(0.1), "out", resume=True).summary["warnings"] == []
    damage(Path("out", name))
    assert words in run(small(0.2), "out", resume=True).summary["warnings"][0]
    assert len(run(small(0.3), "out", resume=True).summary["warnings"]) == 1


def test_a_change_in_an_included_file_is_noticed():
    body = TWO_MATERIALS.replace("0.07", "0.5")
    write_geo(body, "body.geo")
    case = case_of(mesh={"file": write_geo('Include "body.geo";\n')})
    first = sweep(case, {"bulk.mass": [1]}, "sweep").rows[0]["folder"]
    write_geo(body.replace("1) = {1}", "1) = {2}").replace("2) = {2}", "2) = {1}"), "body.geo")
    with pytest.raises(InputError, match=r"cell group 'soft' \(1\) has changed"):
        run(case.with_settings({"bulk.mass": 1}), Path("sweep", first), resume=True)
    assert sweep(case, {"bulk.mass": [1]}, "sweep").rows[0]["folder"] != first


def test_a_schedule_counts_rounding_as_arrival():
    assert Schedule(0, 0.4).after(0.8) == 1.2
    assert Schedule(0, 0.1).passed(0.25, 0.1 + 0.2) and not Schedule(0, 0.1).passed(0.1 + 0.2, 0.35)
