"""The files of a run, read by others' readers, and the pictures."""

import csv
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from PIL import Image
from vtkmodules.vtkCommonCore import reference
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

from rimwave import InputError, plot, run, sweep
from support import case_of, on_ranks

EXACT = {"u": "(1 + t)*sin(x + 2*y - z)", "w": "(1 - t)*cos(x - y)", "manufacture": True}


def write_fields(mesh):
    case = case_of(
        mesh=mesh,
        boundary={"type": "acoustic"},
        exact=EXACT,
        time={"end": 0.02, "step": 0.01},
        output={"fields_at": [0, 0.013]},
    )
    run(case, "out")


def inside_cells(grid, name):
    """Positions and values at a point in each cell, by VTK's own shape functions."""
    field, rows = grid.GetPointData().GetArray(name), []
    for index in range(grid.GetNumberOfCells()):
        cell = grid.GetCell(index)
        position, weights = [0.0] * 3, [0.0] * cell.GetNumberOfPoints()
        cell.EvaluateLocation(reference(0), [0.21, 0.33, 0.17], position, weights)
        values = [field.GetValue(cell.GetPointId(k)) for k in range(len(weights))]
        rows.append([*position, np.dot(weights, values)])
    return np.transpose(rows)


@pytest.mark.parametrize(
    ("ranks", "shape", "cell", "order", "error"),
    [
        (1, "disc", "triangle", 1, 0.2),
        (2, "disc", "triangle", 4, 1e-4),
        (3, "disc", "quadrilateral", 3, 1e-3),
        (1, "ball", "tetrahedron", 3, 5e-3),
        (2, "ball", "hexahedron", 2, 2e-2),
        (1, "box", "hexahedron", 4, 1e-4),
    ],
)
def test_vtk_finds_the_right_values(ranks, shape, cell, order, error):
    on_ranks(ranks, write_fields, {"shape": shape, "cell": cell, "order": order, "size": 0.45})
    listed = list(ElementTree.parse("out/fields.pvd").iter("DataSet"))
    assert [float(item.get("timestep")) for item in listed] == [0, 0.013]
    reader = vtkXMLUnstructuredGridReader()
    reader.SetFileName(f"out/{listed[1].get('file')}")
    reader.Update()
    grid = reader.GetOutput()
    x, y, z, u = inside_cells(grid, "u")
    assert u == pytest.approx(1.013 * np.sin(x + 2 * y - z), abs=error)
    assert inside_cells(grid, "v")[3] == pytest.approx(np.sin(x + 2 * y - z), abs=5 * error)
    points = np.array(grid.GetPoints().GetData())
    w, on_wall = (np.array(grid.GetPointData().GetArray(name)) for name in ("w", "boundary"))
    assert on_wall.any() and not on_wall.all()
    assert w == pytest.approx(
        0.987 * np.cos(points[:, 0] - points[:, 1]) * (on_wall > 0), abs=error
    )


def test_history_has_its_columns_and_closes_the_budget():
    case = case_of(
        bulk={"damping": 1, "source": "x*cos(t)"},
        boundary={"type": "acoustic"},
        time={"end": 1, "step": 0.0025},
        probes={"in": [0.5, 0], "wall": [0, 1]},
    )
    result = run(case, "out")
    history = result.history
    assert list(history) == [
        *("t", "energy", "dissipated", "work", "in.u", "in.v"),
        *("wall.u", "wall.v", "wall.w", "wall.w_t", "omega"),
    ]
    assert history["t"] == pytest.approx(np.linspace(0, 1, 21))
    assert history["energy"] == pytest.approx(history["work"] - history["dissipated"], abs=1e-6)
    assert history["energy"][-1] == result.summary["energy"] > 0.01
    traces = np.loadtxt("out/probes.csv", delimiter=",", skiprows=1)
    assert traces[::20, 1] == pytest.approx(history["in.u"])


def test_chosen_steps_hit_the_output_times():
    time = {"end": 1, "tolerance": 1e-3, "scheme": "gauss"}
    output = {"fields_every": 0.3, "history_every": 0.2}
    result = run(case_of(initial={"u": "x^2"}, time=time, output=output), "out")
    assert list(result.history["t"]) == [0, 0.2, 0.4, 0.6, 0.8, 1]
    listed = ElementTree.parse("out/fields.pvd").iter("DataSet")
    assert [item.get("timestep") for item in listed] == ["0.0", "0.3", "0.6", "0.9", "1.0"]


def test_a_users_names_stay_text():
    names = ["=1+1", 'a,"b"\nc', r"$\frac{$", "_<&>", "../../up", "探针"]
    case = case_of(probes={name: [0, 0] for name in names}, initial={"u": "x"})
    run(case, "deep/out")
    with Path("deep/out/history.csv").open() as file:
        header = next(csv.reader(file))
    assert header[4:-1:2] == ["'=1+1.u", 'a,"b" c.u', *(f"{name}.u" for name in names[2:])]
    plot("deep/out", format="svg")
    assert ElementTree.parse("deep/out/probes.svg").getroot().tag.endswith("svg")
    rows = sweep(case, {"mesh.file": ["../../x", "/tmp/y"], "initial.u": ["-x"]}, "deep/sweep").rows
    assert [row["status"] for row in rows] == ["failed", "failed"]
    assert {path.name for path in Path().glob("*/*")} == {"out", "sweep"}


def test_overwrite_stays_inside_the_folder():
    Path("precious").write_text("x")
    run(case_of(), "out")
    with Path("out/.rimwave").open("a") as manifest:
        manifest.write(f"../precious\n{Path('precious').absolute()}\n.\n")
    run(case_of(), "out", overwrite=True)
    assert Path("precious").exists()


@pytest.mark.parametrize(
    ("mesh", "kind", "extra"),
    [
        ({"shape": "annulus", "size": 0.3}, "kinetic", set()),
        ({"shape": "rectangle", "cell": "quadrilateral", "order": 1}, "dirichlet", set()),
        ({"shape": "box", "size": 0.5, "cell": "hexahedron"}, "acoustic", {"surface.png"}),
    ],
)
def test_pictures(mesh, kind, extra):
    case = case_of(
        mesh=mesh,
        boundary={"type": kind},
        initial={"u": "sin(6*x)"},
        probes={"p": [0.7, 0.5, 0]},
        output={"fields_every": 0.05},
    )
    run(case, "out")
    names = {path.name for path in plot("out")}
    assert names == {"energy.png", "probes.png", "snapshots.png", "animation.gif"} | extra
    assert Image.open("out/animation.gif").n_frames == 3
    red, _, blue = np.array(Image.open("out/snapshots.png").convert("RGB"), int).T
    assert min((red > blue + 50).mean(), (blue > red + 50).mean()) > 0.04


def test_plot_needs_results():
    with pytest.raises(InputError, match="holds no results"):
        plot(".")
