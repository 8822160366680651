"""Built-in shapes, and the files that people have."""

import csv
import math
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest

from meshing import CUBE, DISC, SQUARE, TWO_MATERIALS, write_geo, write_msh, write_msh2
from rimwave import InputError, Simulation
from rimwave.commands.mesh import export_mesh, space_of, survey
from support import SHARED, case_of, on_ranks, solved

WORLD = MPI.COMM_WORLD


def surveyed(**mesh):
    return survey(space_of(case_of(mesh=mesh), WORLD))


def groups_of(found):
    return {g.name or g.number: (g.kind, round(g.measure, 6)) for g in found.groups}


def measures_by_running(mesh):
    """Volume and boundary, as twice the energy of a uniform motion; or the refusal."""
    case = case_of({"time.end": 0.02}, mesh=mesh, initial={"v": 1})
    try:
        free = solved(case)
    except InputError as error:
        return str(error)
    walled = solved(case.with_settings({"boundary.type": "kinetic"}), like=free)
    return 2 * free.energy, 2 * (walled.energy - free.energy)


def all_measures(meshes):
    return [measures_by_running(mesh) for mesh in meshes]


@pytest.mark.skipif(not SHARED.is_dir(), reason="the public meshes are not part of the project")
@pytest.mark.parametrize("ranks", [1, 3])
def test_public_meshes(ranks):
    with (SHARED / "meshes/SOURCES.tsv").open() as file:
        rows = list(csv.DictReader(file, delimiter="\t"))
    meshes = [{"file": str(SHARED / "meshes" / row["file"])} for row in rows]
    for row, outcome in zip(rows, on_ranks(ranks, all_measures, meshes), strict=True):
        if row["expect"] == "runs":
            assert outcome[0] == pytest.approx(float(row["volume"]), rel=1e-8), row["file"]
        else:
            assert row["expect"].removeprefix("refused: ") in outcome


SHAPES = [
    ({"shape": "disc", "radius": 2}, 4 * math.pi, {"rim": 4 * math.pi}),
    (
        {"shape": "annulus", "radius": 2, "inner_radius": 1.5},
        1.75 * math.pi,
        {"outer": 4 * math.pi, "inner": 3 * math.pi},
    ),
    ({"shape": "rectangle", "lengths": [3, 2]}, 6, {"left": 2, "right": 2, "bottom": 3, "top": 3}),
    ({"shape": "ball", "radius": 2}, 32 / 3 * math.pi, {"rim": 16 * math.pi}),
    (
        {"shape": "box", "lengths": [1, 2, 3], "origin": [-1, 0, 5]},
        6,
        {"left": 6, "right": 6, "front": 3, "back": 3, "bottom": 2, "top": 2},
    ),
]


@pytest.mark.parametrize("order", [2, 3, 4])
@pytest.mark.parametrize("tensor", [False, True])
@pytest.mark.parametrize(("mesh", "volume", "sides"), SHAPES, ids=[x[0]["shape"] for x in SHAPES])
def test_shapes(mesh, volume, sides, tensor, order):
    cells = (
        ("tetrahedron", "hexahedron")
        if mesh["shape"] in ("ball", "box")
        else ("triangle", "quadrilateral")
    )
    found = surveyed(**mesh, size=0.7, order=order, cell=cells[tensor])
    assert (found.cell, found.order) == (cells[tensor], order)
    measures = {group.name: group.measure for group in found.groups}
    assert measures == pytest.approx(sides | {"bulk": volume}, rel=3e-4)


def test_the_sides_of_a_box_are_where_their_names_say():
    sides = {
        "left": "x + 1",
        "right": "x",
        "front": "y",
        "back": "y - 2",
        "bottom": "z - 5",
        "top": "z - 8",
    }
    walls = [{"on": name, "type": "dirichlet", "value": value} for name, value in sides.items()]
    assert (
        solved(case_of(mesh=SHAPES[-1][0] | {"size": 1, "order": 1}, boundary=walls)).energy < 1e-25
    )


def test_the_papers_mesh():
    assert surveyed(shape="disc", divisions=128).nodes == 328_193
    assert surveyed(shape="disc", cell="quadrilateral", size=math.pi / 16, refine=1).nodes == 5185


@pytest.mark.parametrize("order", [1, 2, 3, 4])
@pytest.mark.parametrize(
    ("version", "binary"), [(2.2, False), (2.2, True), (4.1, False), (4.1, True)]
)
def test_formats_and_orders(version, binary, order):
    found = surveyed(file=write_msh(DISC, version=version, binary=binary, order=order))
    assert (found.order, found.groups) == (order, [])
    assert found.volume == pytest.approx(math.pi, rel=0.03 if order == 1 else 1e-4)


OVERLAPPING = """
Physical Curve("side", 1) = {1, 2}; Physical Curve(2) = {2, 3};
Physical Surface("side", 7) = {1}; Physical Surface("again", 8) = {1};
"""


@pytest.mark.parametrize("version", [2.2, 4.1])
def test_overlapping_and_unnamed_groups(version):
    mesh = {"file": write_msh(SQUARE + OVERLAPPING, version=version)}
    found = surveyed(**mesh)
    assert found.volume == pytest.approx(1)
    assert [(g.number, g.kind, round(g.measure, 9)) for g in found.groups] == [
        (1, "boundary", 2), (2, "boundary", 2), (7, "cells", 1), (8, "cells", 1),
    ]  # fmt: skip
    walls = [{"on": "SIDE", "type": "kinetic"}, {"on": 2, "type": "kinetic"}]
    case = case_of(mesh=mesh, bulk={"on": ["side", 8]}, boundary=walls, initial={"v": 1})
    assert solved(case).energy == pytest.approx((1 + 3) / 2)
    with pytest.raises(InputError, match=r"boundary\[0\].*boundary\[1\].*conflict"):
        Simulation(case.with_settings({"boundary.1.mass": 2}))


def test_gaps_in_node_tags_and_unused_nodes():
    def spread(mesh):
        tags = mesh.getNodes()[0]
        mesh.renumberNodes(tags, 7 * tags[::-1] + 100)

    found = surveyed(file=write_msh(SQUARE + "Point(9) = {5, 5, 3};", edit=spread))
    assert (found.volume, found.extent) == (pytest.approx(1), [(0, 1), (0, 1)])


CORNERS = [(0, 0), (1, 0), (1, 1), (0, 1)]


def test_msh2_groups_that_share_an_entity_and_clockwise_cells():
    elements = [(1, 3, 1, 2), (1, 4, 2, 3), (2, 5, 1, 2, 3), (2, 6, 1, 4, 3)]
    found = surveyed(file=write_msh2(CORNERS, elements))
    assert groups_of(found) == {
        3: ("boundary", 1),
        4: ("boundary", 1),
        5: ("cells", 0.5),
        6: ("cells", 0.5),
    }


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_files_that_need_converting(ranks):
    recombined = {"RecombineAll": 1, "SecondOrderIncomplete": 1}
    half = TWO_MATERIALS + "Recombine Surface{1};"
    hexahedra = CUBE + "Transfinite Curve{:} = 3; Transfinite Surface{:}; Transfinite Volume{:};"
    expected = [
        ({"file": write_msh2(CORNERS, [(2, 0, 1, 2, 3), (2, 0, 1, 3, 4)], "two.msh")}, 1, 4),
        ({"file": write_msh(half, "mixed.msh", order=2)}, 0.8, 8.4),
        ({"file": write_msh(DISC, "eight.msh", order=2, **recombined)}, math.pi, 2 * math.pi),
        ({"file": write_msh(hexahedra, "twenty.msh", order=2, **recombined)}, 1, 6),
        ({"file": write_msh(SQUARE + "Translate{0, 0, -3}{Surface{1};}", "high.msh")}, 1, 4),
        (
            {"file": write_msh(DISC, "curved.msh", order=2), "refine": 1, "order": 3},
            math.pi,
            2 * math.pi,
        ),
        ({"file": write_msh(CUBE, "cube.msh"), "refine": 1, "order": 2}, 1, 6),
        ({"file": "two.msh", "refine": 2, "order": 2}, 1, 4),
        ({"file": write_msh(SQUARE, "tiny.msh", ScalingFactor=1e-6)}, 1e-12, 4e-6),
        ({"file": write_msh(SQUARE, "huge.msh", ScalingFactor=1e4)}, 1e8, 4e4),
    ]
    found = on_ranks(ranks, all_measures, [mesh for mesh, *_ in expected])
    for measures, (mesh, *sizes) in zip(found, expected, strict=True):
        assert measures == pytest.approx(sizes, rel=1e-4, abs=0), mesh


def test_conversions_and_periodicity_are_announced(caplog):
    surveyed(file=write_msh(TWO_MATERIALS + "Recombine Surface{1};"))
    surveyed(file=write_msh(DISC, order=2, RecombineAll=1, SecondOrderIncomplete=1))
    surveyed(file=write_msh(SQUARE + "Periodic Curve{3} = {-1};"))
    for words in ("two triangles", "serendipity", "periodic section"):
        assert words in caplog.text


def groups_after_refining(file):
    return groups_of(surveyed(file=file, refine=1, order=2))


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_refinement_keeps_the_groups(ranks):
    assert on_ranks(ranks, groups_after_refining, write_msh(TWO_MATERIALS)) == {
        "interface": ("interior", 0.2),
        "outside": ("boundary", 8.4),
        "soft": ("cells", 0.4),
        "hard": ("cells", 0.4),
    }


def exported_and_read_back(mesh):
    case = case_of(mesh=mesh)
    folder = export_mesh(space_of(case, WORLD), case, None, False)
    return surveyed(**mesh), surveyed(file=str(folder / "mesh.xdmf"))


@pytest.mark.parametrize(
    ("ranks", "mesh"),
    [
        (1, {"shape": "annulus", "size": 0.4, "order": 4}),
        (2, {"shape": "ball", "size": 0.7, "cell": "hexahedron"}),
        (3, {"shape": "box", "size": 0.7, "order": 3}),
        (3, {"shape": "rectangle", "size": 1, "order": 1, "cell": "quadrilateral"}),
    ],
)
def test_xdmf_round_trip(ranks, mesh):
    before, after = on_ranks(ranks, exported_and_read_back, mesh)
    assert (after.nodes, after.order, groups_of(after)) == (
        before.nodes,
        before.order,
        groups_of(before),
    )
    assert after.quality.worst_jacobian == pytest.approx(before.quality.worst_jacobian)


@pytest.mark.parametrize("encoding", ["HDF5", "ASCII"])
@pytest.mark.parametrize("separate", [False, True])
def test_xdmf_from_dolfinx(separate, encoding):
    mesh = dolfinx.mesh.create_unit_square(WORLD, 3, 3, dolfinx.mesh.CellType.quadrilateral)
    left = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: np.isclose(x[0], 0))
    for name in ("a.xdmf", "facets.xdmf"):
        with dolfinx.io.XDMFFile(WORLD, name, "w", dolfinx.io.XDMFFile.Encoding[encoding]) as file:
            file.write_mesh(mesh)
            if separate == (name == "facets.xdmf"):
                file.write_meshtags(dolfinx.mesh.meshtags(mesh, 1, left, 12), mesh.geometry)
    found = surveyed(file="a.xdmf", facet_file="facets.xdmf" if separate else None, order=3)
    assert (found.volume, groups_of(found)) == (pytest.approx(1), {12: ("boundary", 1)})


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("kind", ["msh", "geo"])
def test_text_meshes_saved_on_windows(kind, encoding):
    script = SQUARE + 'Physical Curve("côté") = {1}; Physical Surface(9) = {1};'
    path = Path(write_msh(script) if kind == "msh" else write_geo(script))
    path.write_text(path.read_text(), encoding, newline="\r\n")
    assert groups_of(surveyed(file=path.name)) == {"côté": ("boundary", 1), 9: ("cells", 1)}


def cut_off(name, share):
    content = Path(name).read_bytes()
    Path(name).write_bytes(content[: int(share * len(content))])
    return name


def folded():
    nodes = [(4, 0), (5, 0), (4, 1), (4.5, 0.9), (4.5, 0.5), (4, 0.5)]
    return write_msh2(nodes, [(9, 1, 1, 2, 3, 4, 5, 6)])


BAD_FILES = {
    "No such file": lambda: "absent.msh",
    "empty": lambda: cut_off(write_msh(SQUARE), 0),
    "cut off": lambda: cut_off(write_msh(SQUARE), 0.8),
    "cut off,": lambda: cut_off(write_msh(SQUARE, binary=True), 0.5),
    r"does not begin with \$MeshFormat": lambda: write_geo(SQUARE, "script.msh"),
    "not a known kind": lambda: write_geo("", "mesh.ply"),
    "not an XDMF mesh": lambda: write_geo("<Xdmf><Dom", "mesh.xdmf"),
    "Gmsh reports": lambda: write_geo("Point(1) = {0, 0"),
    "Gmsh reports .*9": lambda: write_msh2(CORNERS, [(2, 0, 1, 2, 9)]),
    "not planar": lambda: write_msh(SQUARE + "Rotate{{1, 0, 0}, {0, 0, 0}, 0.1}{Surface{1};}"),
    "volume cells were not saved": lambda: write_msh(CUBE + "Physical Surface(1) = {1:6};"),
    "add a Physical Surface": lambda: write_msh(SQUARE + "Physical Curve(1) = {1};"),
    r"folded .* near \(4.33333, 0.333333\)": folded,
    "or flat": lambda: write_msh2([(0, 0), (1, 0), (2, 0)], [(2, 0, 1, 2, 3)]),
    "not finite": lambda: write_msh2([(0, 0), (1, 0), ("nan", 1)], [(2, 0, 1, 2, 3)]),
    r"tangled: .* near \(0.5, 0\)": lambda: write_msh2(CORNERS, [(2, 0, 1, 2, 3), (2, 0, 2, 1, 4)]),
    "not closed": lambda: write_msh(SQUARE, "open.stl"),
    "status 3 before it gave a mesh": lambda: write_geo(SQUARE + "Exit 3;"),
    "crashed": lambda: write_geo(SQUARE + 'SystemCall "kill -SEGV $PPID";'),
}


@pytest.mark.parametrize("cause", BAD_FILES)
def test_bad_files_are_refused(cause):
    with pytest.raises(InputError, match=f"^mesh.file .*{cause}"):
        surveyed(file=BAD_FILES[cause]())


def test_conditions_that_cannot_hold():
    stray = "Point(9) = {3, 3, 0}; Line(9) = {3, 9}; Physical Curve(4) = {9};"
    stray += "Physical Surface(1) = {1};"
    for script, group, cause in [
        (TWO_MATERIALS, "interface", "are interior"),
        (SQUARE + stray, 4, "belong to no cell"),
        (TWO_MATERIALS, "outsid", r"Did you mean 'outside'.*'interface' \(5\), 'outside' \(6\)"),
        (TWO_MATERIALS, "soft", "no boundary group 'soft'"),
        (SQUARE, 1, "has no boundary groups"),
    ]:
        case = case_of(mesh={"file": write_msh(script)}, initial={"v": 1})
        assert solved(case).energy > 0
        with pytest.raises(InputError, match=f"boundary.on: .*{cause}"):
            Simulation(case.with_settings({"boundary.on": group, "boundary.type": "dirichlet"}))


@pytest.mark.parametrize(
    "mesh",
    [
        {"shape": "ball", "size": 1e-4},
        {"shape": "disc", "size": 1e-300},
        {"shape": "disc", "refine": 20},
        {"shape": "rectangle", "lengths": [1e9, 1]},
        {"file": "shape.geo", "size": 1e-7},
        {"file": "shape.geo", "refine": 20},
        {"file": "mesh.msh", "refine": 20},
    ],
)
def test_meshes_too_large_for_the_memory_are_refused(mesh):
    write_geo(SQUARE), write_msh(SQUARE)
    with pytest.raises(InputError, match="GB of memory"):
        surveyed(**mesh)
