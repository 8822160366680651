"""What large runs do on all ranks, asked for here on small meshes."""

import json
import os
import resource
import shutil
import signal
import zipfile
from pathlib import Path
from threading import Timer
from unittest import mock

from mpi4py import MPI

import numpy as np
import pytest
from vtkmodules.vtkFiltersVerdict import vtkCellSizeFilter
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

from meshing import write_geo
from rimwave import Case, InputError, RimwaveError, Simulation, converge, plot, run, sweep
from rimwave.commands import teams
from rimwave.mesh import staging
from rimwave.mesh.build import build_domain
from rimwave.mesh.quality import measure
from rimwave.output.vtu import read_vtu
from rimwave.pictures import excerpt
from rimwave.simulation import engine_of
from support import TESTS, case_of, on_ranks, orders, solved

WORLD = MPI.COMM_WORLD
ELLIPSE = 'SetFactory("OpenCASCADE"); Disk(1) = {0, 0, 0, 1, 0.6};\n'
CYLINDER = """SetFactory("OpenCASCADE"); Disk(1) = {0, 0, 0, 1}; Recombine Surface{1};
Mesh.RecombinationAlgorithm = 3; Extrude{0, 0, 1}{Surface{1}; Layers{1}; Recombine;}
"""
CURVED = [  # with their areas or volumes
    ({"shape": "disc", "size": 0.7, "order": 3}, np.pi),
    ({"shape": "disc", "size": 0.7, "order": 2, "cell": "quadrilateral"}, np.pi),
    ({"file": "shape.geo", "size": 0.3, "order": 2}, 0.6 * np.pi),
    ({"shape": "ball", "size": 1, "order": 2}, 4 / 3 * np.pi),
    ({"shape": "ball", "divisions": 1, "order": 2}, 4 / 3 * np.pi),
]


def errors_of_volume():
    def error(mesh, exact, refine):
        domain = build_domain(case_of(mesh=mesh | {"refine": refine, "parallel": True}), WORLD)
        assert domain.is_refined_in_parallel
        return abs(measure(domain, domain.dimension, np.arange(len(domain.cell_ids))) / exact - 1)

    return [[error(*body, refine) for refine in (1, 2)] for body in CURVED]


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_refining_on_the_ranks_follows_the_curved_boundary(ranks):
    write_geo(ELLIPSE)
    assert min(orders(errors)[0] for errors in on_ranks(ranks, errors_of_volume)) > 3.5


@pytest.mark.parametrize("axes", [2, 3], ids=["cylinder", "ball"])
def test_coarse_hexahedra_stand_in_for_a_curved_surface(axes, monkeypatch):
    monkeypatch.setattr(staging, "_COARSE_NODES", 100_000)
    write_geo(CYLINDER)
    shape = {"shape": "ball", "divisions": 3} if axes == 3 else {"file": "shape.geo"}
    mesh = shape | {"order": 3, "refine": 1, "lumped": True, "parallel": True}
    radii = np.linalg.norm(build_domain(case_of(mesh=mesh), WORLD).nodes[:, :axes], axis=1)
    assert radii[radii > 0.999] == pytest.approx(1, abs=1e-7)


@pytest.mark.parametrize("order", [2, 4])
def test_refining_on_the_ranks_keeps_the_order_in_space(order, monkeypatch):
    monkeypatch.setattr(staging, "_COARSE_NODES", 1000)  # so that the ranks do every level
    case = case_of(
        mesh={"shape": "disc", "size": 0.6, "order": order, "parallel": True, "refine": 1},
        boundary={"type": "kinetic"},
        exact={"u": "cos(t)*sin(2*x + y)", "manufacture": True},
        time={"end": 0.1, "step": 0.005, "scheme": "gauss"},
    )
    assert converge(case, "space", 3).order > order - 0.15


def open_room(end, parallel, **output):
    wall = {"type": "impedance", "branches": [{"mass": 0.1, "damping": 2, "spring": 9}]}
    return case_of(
        mesh={
            "shape": "rectangle",
            "size": 0.25,
            "order": 3,
            "lumped": True,
            "refine": 1,
            "parallel": True,
        },
        boundary=[wall | {"on": "left"}, {"type": "acoustic", "on": "bottom"}],
        pml={"inside": [[0, 0], [0.7, 1]]},
        initial={"u": "exp(-30*((x - 0.2)^2 + (y - 0.3)^2))"},
        time={"end": end, "step": 0.01, "scheme": "leapfrog4"},
        output={"fields_every": 0.1, "parallel": parallel} | output,
    )


def run_room(end, parallel, folder):
    return run(open_room(end, parallel), folder, resume=True).summary["energy"]


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_all_ranks_write_and_read_the_files_that_one_does(ranks):
    whole, folder = run_room(0.4, False, "whole"), "of: all"
    on_ranks(ranks, run_room, 0.2, True, folder)
    assert zipfile.ZipFile(f"{folder}/checkpoint.npz").testzip() is None
    run_room(0.3, False, folder)
    assert on_ranks(ranks % 3 + 1, run_room, 0.4, True, folder) == pytest.approx(whole, rel=1e-10)
    with np.load(f"{folder}/checkpoint.npz") as ours, np.load("whole/checkpoint.npz") as theirs:
        assert list(ours) == list(theirs)
        for name in set(ours) - {"header"}:
            assert ours[name] == pytest.approx(theirs[name], abs=1e-9)
    for name in ("000002", "000004"):
        (mesh, fields), (same, others) = (
            read_vtu(Path(x, f"fields/{name}.vtu")) for x in (folder, "whole")
        )
        assert (mesh.cells == same.cells).all() and mesh.nodes == pytest.approx(same.nodes)
        assert all(fields[x] == pytest.approx(others[x], abs=1e-9) for x in others)


def refusals_of_damage():
    run_room(0.1, True, "out")
    path, messages = Path("out/checkpoint.npz"), []
    sound = path.read_bytes()
    for place in np.linspace(0.2, 0.9, 5) * len(sound):
        WORLD.barrier()
        if WORLD.rank == 0:
            path.write_bytes(sound[: int(place)] + b"damaged!" + sound[int(place) + 8 :])
        WORLD.barrier()
        with pytest.raises(InputError) as refusal:
            run_room(0.2, True, "out")
        messages.append(str(refusal.value))
    return messages


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_damage_in_any_ranks_part_is_refused_by_name(ranks):
    assert all("out/checkpoint.npz is damaged" in x for x in on_ranks(ranks, refusals_of_damage))


def failure_on_a_full_disk():
    run_room(0.1, True, "out")
    earlier, limits = (
        Path("out/checkpoint.npz").read_bytes(),
        resource.getrlimit(resource.RLIMIT_FSIZE),
    )
    resource.setrlimit(resource.RLIMIT_FSIZE, (int(0.97 * len(earlier)), limits[1]))
    try:
        with pytest.raises(RimwaveError) as failure:
            run_room(0.15, True, "out")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    return str(failure.value), Path("out/checkpoint.npz").read_bytes() == earlier


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_a_write_that_fails_on_some_ranks_loses_no_checkpoint(ranks):
    message, is_kept = on_ranks(ranks, failure_on_a_full_disk)
    assert is_kept and message.startswith("cannot write out/checkpoint.npz: ")
    assert "File too large." in message or "a quota is full" in message  # Open MPI does not say why


def resume_as_if_large(name):
    settings = {"time.end": 0.2, "output.parallel": True}
    case = Case.load(f"old/{name}/summary.json", settings)
    with mock.patch.object(staging, "_MOST_NODES", 1):
        assert build_domain(case, WORLD).is_refined_in_parallel
        return run(case, f"old/{name}", resume=True).summary["energy"]


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_a_refined_mesh_of_format_1_resumes_though_it_counts_as_large(ranks):
    shutil.copytree(TESTS / "data/format-1-shapes", "old")
    fresh = solved(Case.load("old/disc/summary.json", {"time.end": 0.2})).energy
    assert on_ranks(ranks, resume_as_if_large, "disc") == pytest.approx(fresh, rel=1e-7)


def shares_of_the_layer():
    with Simulation(open_room(0.1, None).with_settings({"mesh.refine": 2})) as simulation:
        problem = engine_of(simulation).problem
        centres = problem.space.whole.cell_coordinates().mean(axis=1)
        return WORLD.allgather(np.where(centres[:, 0] > 0.7, 7, 1).sum())


@pytest.mark.parametrize("ranks", [2, 3])
def test_the_partition_allows_for_the_layer(ranks):
    shares = on_ranks(ranks, shares_of_the_layer)
    assert max(shares) < 1.05 * np.mean(shares)


def write_part(on, cell):
    mesh = {"shape": "box", "lengths": [1, 0.8, 0.5], "size": 0.25, "order": 3, "cell": cell}
    output = {"fields_at": [0, 0.002], "fields_on": on, "parallel": True}
    time = {"end": 0.002, "scheme": "leapfrog4"}
    run(
        case_of(mesh=mesh | {"lumped": True}, initial={"u": "x^3 + y*z"}, output=output, time=time),
        on,
    )


def write_parts():
    for on, cell in (("walls", "tetrahedron"), ("x = 0.5", "hexahedron")):
        write_part(on, cell)


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_fields_on_the_walls_or_a_slice(ranks):
    on_ranks(ranks, write_parts)
    for on, name, size in (("walls", "Area", 3.4), ("x = 0.5", "Volume", 0.1)):
        reader, sizes = vtkXMLUnstructuredGridReader(), vtkCellSizeFilter()
        reader.SetFileName(f"{on}/fields/000000.vtu")
        sizes.SetInputConnection(reader.GetOutputPort())
        sizes.Update()
        grid = sizes.GetOutput()
        assert np.sum(grid.GetCellData().GetArray(name)) == pytest.approx(size)
        x, y, z = np.array(grid.GetPoints().GetData()).T
        assert np.array(grid.GetPointData().GetArray("u")) == pytest.approx(x**3 + y * z, abs=1e-9)
    if ranks == 1:
        assert {x.stem for x in plot("walls")} == {"energy", "surface"}
        assert {x.stem for x in plot("x = 0.5", animation=False)} == {"energy", "snapshots"}


@pytest.mark.parametrize(
    ("on", "words"), [("z = 0", "misses"), ("y = 3", "misses"), ("floor", "walls")]
)
def test_fields_on_nothing_are_refused(on, words):
    with pytest.raises(InputError, match=f"fields_on.*{words}"):
        run(case_of(output={"fields_on": on}), "out")
    assert not Path("out").exists()


def test_a_picture_of_a_large_mesh_is_made_in_pieces(monkeypatch):
    run(case_of(mesh={"shape": "rectangle", "size": 0.05}, output={"fields_at": [0]}), "out")
    for name, value in {"_AT_ONCE": 500, "_MOST_DRAWN": 100, "PIXELS": 10}.items():
        monkeypatch.setattr(excerpt, name, value)
    part = excerpt.Excerpt(Path("out/fields/000000.vtu"), None)
    assert (len(part.exterior[0]), len(part.shown), len(part.specks)) == (80, 0, 121)


def swept_rows():
    over = {"mesh.size": [0.5, 0.2, 0.5, 0.6], "bulk.mass": [1, -1]}
    case = case_of(initial={"u": "x"})
    with mock.patch.object(teams, "_MOST_NODES", 200):
        result = sweep(case, over, "sweep")
    ranks = [run_ranks(result.folder / row["folder"]) for row in result.rows[::2]]
    return [row["status"] for row in result.rows], [x["energy"] for x in result.rows[::2]], ranks


def run_ranks(folder):
    return json.loads((folder / "summary.json").read_text())["ranks"]


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_a_sweep_runs_small_cases_side_by_side_and_large_ones_on_all_ranks(ranks):
    statuses, energies, used = on_ranks(ranks, swept_rows)
    assert statuses == ["completed", "failed"] * 4 and used == [1, ranks, 1, 1]
    assert energies == pytest.approx([np.pi / 2] * 4, rel=1e-3)
    assert not list(Path("sweep").glob(".rimwave.*"))


def statuses_after_a_signal():
    WORLD.barrier()
    if WORLD.rank == WORLD.size - 1:
        Timer(3, os.kill, [os.getpid(), signal.SIGUSR1]).start()
    case = case_of(initial={"u": "x"}, time={"end": 1e5, "step": 0.01})
    return [row["status"] for row in sweep(case, {"bulk.mass": [1, 2, 3, 4]}, "sweep").rows]


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_a_signal_to_one_rank_stops_all_runs_of_a_sweep(ranks):
    statuses = on_ranks(ranks, statuses_after_a_signal)
    assert set(statuses) == {"interrupted"} and len(statuses) <= ranks
