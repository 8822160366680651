"""Each reader against the measures of the body in its file."""

import math
from functools import partial
from pathlib import Path

from mpi4py import MPI

import gmsh
import numpy as np
import pytest

from meshing import CUBE, DISC, SQUARE, write_geo, write_msh
from rimwave import InputError
from rimwave.mesh.readers.meshing import Request
from rimwave.mesh.readers.scripts import mesh_script
from rimwave.mesh.readers.solids import mesh_solids
from rimwave.mesh.readers.stored import read_foreign, read_msh
from rimwave.mesh.readers.worker import in_child
from rimwave.mesh.readers.xdmf import read_xdmf
from rimwave.mesh.reference import determinants
from rimwave.mesh.soundness import check_joins
from support import on_ranks

OCC = 'SetFactory("OpenCASCADE");\n'
PLATE = OCC + "Rectangle(1) = {0, 0, 0, 1.5, 1}; Mesh.MeshSizeMax = 0.3;\n"
GRID = SQUARE + "Transfinite Curve{:} = 5; Transfinite Surface{1};\n"
BRICK = OCC + "Box(1) = {0, 0, 0, 2, 1, 0.5}; Mesh.MeshSizeMax = 0.5;\n"
INLET = 'Physical Volume(7) = {1}; Physical Surface("inlet", 3) = {1};'


def volume(mesh):
    points, weights = mesh.cell.quadrature(3 * mesh.cell.order)
    nodes = mesh.nodes[:, : mesh.cell.dimension][mesh.cells]
    return (np.abs(determinants(mesh.cell.tangents(nodes, points))) @ weights).sum()


def areas(mesh):
    """Of the boundary groups of a mesh of tetrahedra."""
    found = {}
    for group in (x for x in mesh.groups if x.dimension == 2):
        a, b, c = np.moveaxis(mesh.nodes[group.corners], 1, 0)
        area, label = (
            np.linalg.norm(np.cross(b - a, c - a), axis=1).sum() / 2,
            group.name or group.number,
        )
        found[label] = round(found.get(label, 0) + area, 6)
    return found


def scripted(text, **request):
    job = partial(mesh_script, Path(write_geo(text)), Request(**request))
    return in_child(job) if "Exit" in text else job()


def joins(mesh):
    flat = type(mesh)(mesh.cell, mesh.nodes[:, : mesh.cell.dimension], mesh.cells, [])
    return check_joins(flat, has_slits=False) or ""


def unshared_faces(mesh):
    faces = np.sort(mesh.cells[:, [[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]]]).reshape(-1, 3)
    faces, counts = np.unique(faces, axis=0, return_counts=True)
    a, b, c = np.moveaxis(mesh.nodes[faces[counts == 1]], 1, 0)
    return np.linalg.norm(np.cross(b - a, c - a), axis=1).sum() / 2


PILLAR = (
    OCC + "Rectangle(1) = {0, 0, 0, 2, 1}; Rectangle(2) = {0.5, 0.25, 0, 0.5, 0.5};\n"
    "BooleanFragments{Surface{1, 2}; Delete;}{} Physical Surface(1) = {3};"
)
HOLE = (
    OCC + "Rectangle(1) = {0, 0, 0, 2, 1}; Disk(2) = {1, 0.23, 0, 0.2};\n"
    "BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};\n"
    "Mesh.MeshSizeMin = 0.4; Mesh.MeshSizeMax = 0.4; Mesh.HighOrderOptimize = 1;"
)


@pytest.mark.parametrize(
    ("text", "area"),
    [
        (PLATE + 'Mesh 2; Save "part.msh"; Exit; Rectangle(2) = {5, 0, 0, 1, 1};', 1.5),
        (PLATE + "Mesh.ScalingFactor = 0.01;", 1.5e-4),
        (PILLAR, 1.75),
        (PILLAR + "Mesh.SaveAll = 1;", 2),
        (HOLE, 2 - 0.04 * math.pi),
    ],
    ids=["exit", "scaled", "unnamed", "all", "optimized"],
)
def test_a_script_gives_what_gmsh_would_save(text, area):
    mesh = scripted(text).mesh
    assert volume(mesh) == pytest.approx(area, rel=1e-3)
    signs = np.sign(
        determinants(mesh.cell.tangents(mesh.nodes[:, :2][mesh.cells], mesh.cell.nodes))
    )
    assert (signs == signs[:, :1]).all()


@pytest.mark.parametrize(
    ("text", "request_", "nodes"),
    [
        (GRID + "Mesh 2; SetOrder 3;", {}, 13**2),
        (GRID + "Mesh 2; SetOrder 3;", {"order": 2, "refine": 1}, 17**2),
        (GRID + "Mesh.ElementOrder = 1;", {}, 5**2),
        (GRID + "Mesh 2; RefineMesh;", {"order": 1, "size": 0.28}, 9**2),
        (SQUARE + "Mesh.MeshSizeFactor = 4;", {"order": 1, "size": 0.1}, 142),
        (SQUARE + "Mesh.MeshSizeMax = 9; Mesh 2;", {"order": 1, "size": 0.1}, 142),
        (SQUARE + "Mesh.ScalingFactor = 10;", {"order": 1, "size": 1}, 142),
    ],
)
def test_only_size_order_and_refine_change_a_script(text, request_, nodes, caplog):
    assert len(scripted(text, **request_).mesh.nodes) == pytest.approx(nodes, abs=2)
    assert not caplog.records


def test_a_size_that_cannot_apply_is_named(caplog):
    write_msh(SQUARE, "stored.msh")
    for text, size in [(GRID, 0.05), (GRID, 0.6), ('Merge "stored.msh";', 0.05)]:
        caplog.clear()
        scripted(text, size=size)
        assert "mesh.size" in caplog.text and "not followed" in caplog.text


def test_a_size_keeps_a_crack_open():
    slit = "Point(5) = {0.25, 0.5, 0}; Point(6) = {0.75, 0.5, 0}; Line(5) = {5, 6};\n"
    slit += "Curve{5} In Surface{1}; Physical Surface(1) = {1}; Physical Curve(2) = {5}; Mesh 2;\n"
    slit += "Plugin(Crack).Dimension = 1; Plugin(Crack).PhysicalGroup = 2; Plugin(Crack).Run;"
    made = scripted(SQUARE + slit, size=0.125, order=1)
    assert made.has_slits and "at 8 facets" in joins(made.mesh)


def test_stored_cells_in_a_script_are_left_for_rimwave_to_refine():
    stored = read_msh(Path(write_msh(DISC, order=2)))
    made = scripted('Merge "mesh.msh";', refine=1)
    assert (volume(made.mesh), made.order, made.refinements) == (
        pytest.approx(volume(stored)),
        2,
        1,
    )


def test_a_script_that_needs_cleaning_still_finds_its_includes():
    Path("room").mkdir()
    Path("sizes.geo").write_text("width = 3;")
    Path("room/a.geo").write_text(
        OCC + 'Include "../sizes.geo";\nRectangle(1) = {0, 0, 0, width, 1};'
    )
    assert volume(mesh_script(Path("room/a.geo"), Request()).mesh) == pytest.approx(3)


@pytest.mark.parametrize("steps", ["", "ClassifySurfaces{0.7, 1, 1, Pi}; CreateGeometry;"])
def test_a_script_that_fills_a_surface(steps):
    write_msh(BRICK, "skin.stl")
    text = f'Merge "skin.stl"; {steps} Surface Loop(1) = Surface{{:}}; Volume(1) = {{1}};'
    assert volume(scripted(text).mesh) == pytest.approx(1)


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("kind", ["unv", "bdf", "mesh", "vtk", "med"])
def test_other_formats_keep_their_groups(kind, binary):
    options = {"binary": binary, "SaveElementTagType": 2, "SaveGroupsOfElements": 1}
    mesh = read_foreign(Path(write_msh(BRICK + INLET, f"box.{kind}", **options)))
    assert volume(mesh) == pytest.approx(1, rel=1e-4)
    assert areas(mesh) == {"inlet" if kind in ("unv", "med") else 3: pytest.approx(0.5, rel=1e-4)}


def test_vtk_of_version_5():
    Path("a.vtk").write_text(
        "# vtk DataFile Version 5.1\nx\nASCII\nDATASET UNSTRUCTURED_GRID\nPOINTS 4 float\n"
        "0 0 0 2 0 0 0 1 0 2 1 0\nCELLS 3 6\nOFFSETS vtktypeint64\n0 3 6\n"
        "CONNECTIVITY vtktypeint64\n0 1 2 1 3 2\nCELL_TYPES 2\n5 5\n"
    )
    assert volume(read_foreign(Path("a.vtk"))) == pytest.approx(2)


def write_cad(script, name, unit=""):
    gmsh.initialize(interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.open(write_geo(script + "\n"))
    gmsh.write(name)
    gmsh.finalize()
    if unit:
        Path(name).write_text(Path(name).read_text().replace(".MILLI.", unit))
    return Path(name)


@pytest.mark.parametrize(("name", "unit"), [("a.step", ""), ("a.stp", "$"), ("a.brep", "")])
def test_solids_are_joined_and_keep_their_numbers(name, unit):
    path = write_cad(BRICK + "Box(2) = {2, 0, 0, 1, 0.5, 0.5};", name, unit)
    mesh = mesh_solids(path, Request(size=0.4, order=1)).mesh
    assert (volume(mesh), joins(mesh)) == (pytest.approx(1.25), "")
    assert unshared_faces(mesh) == pytest.approx(7 + 2.5 - 0.5)
    assert [x.number for x in mesh.groups if x.dimension == 3] == [1, 2]
    assert areas(mesh)[1] == 0.5


def test_an_stl_file_may_have_named_solids_and_a_cavity():
    hollow = BRICK + "Box(2) = {0.5, 0.25, 0.1, 0.5, 0.5, 0.2};"
    hollow += 'Physical Surface("inlet") = {1}; Physical Surface("rest") = {2:12};'
    path = Path(write_msh(hollow, "skin.stl", StlOneSolidPerSurface=2))
    mesh = mesh_solids(path, Request(size=0.3)).mesh
    assert volume(mesh) == pytest.approx(0.95)
    assert areas(mesh) == {"inlet": 0.5, "rest": 7.4}


LAYERS = "Extrude{0, 0, 0.25}{Surface{6}; Layers{2}; Recombine;}"
MIXED = {
    "prisms": (SQUARE + "Extrude{0, 0, 1.25}{Surface{1}; Layers{3}; Recombine;}"),
    "prisms on tetrahedra": CUBE + LAYERS,
    "pyramids and hexahedra": CUBE + "Transfinite Curve{:} = 3; Transfinite Surface{6};"
    "Recombine Surface{6};" + LAYERS,
}


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("kind", MIXED)
def test_split_cells_meet_face_to_face(kind, order):
    side = "Physical Volume(1) = Volume{:};"
    side += "Physical Surface(1) = Surface In BoundingBox{-0.1, -1, -1, 0.1, 2, 2};"
    mesh = read_msh(Path(write_msh(MIXED[kind] + side, order=order)))
    assert (mesh.cell.name, mesh.cell.order, joins(mesh)) == ("tetrahedron", order, "")
    assert (volume(mesh), unshared_faces(mesh)) == pytest.approx((1.25, 7))
    assert areas(mesh) == {1: 1.25}
    assert len(np.unique(mesh.nodes.round(9), axis=0)) == len(mesh.nodes)


@pytest.mark.parametrize(
    ("second", "words"),
    [
        ("Rectangle(2) = {1.5, 0, 0, 1, 1};", "touch"),
        ("Rectangle(2) = {1.5, 0.33, 0, 1, 0.21};", "touch"),
        ("Rectangle(2) = {0.63, 0.29, 0, 1, 0.4};", "overlap"),
        ("Rectangle(2) = {0.7, 0.5, 0, 0.02, 0.02};", "overlap"),
        ("Rectangle(2) = {1.52, 0, 0, 1, 1};", ""),
    ],
)
@pytest.mark.parametrize("solid", ["", "Recombine Surface{:};", "Extrude{0, 0, 0.3}{Surface{:};}"])
def test_parts_that_are_not_joined(second, words, solid):
    found = joins(read_msh(Path(write_msh(PLATE + second + solid, ScalingFactor=1e-6))))
    assert f"{words} without" in found if words else not found


@pytest.mark.parametrize("script", [GRID, CUBE + "Mesh.MeshSizeMax = 0.3;"])
def test_a_node_that_has_passed_its_neighbours(script):
    mesh = read_msh(Path(write_msh(script)))
    middle = np.abs(mesh.nodes[:, : mesh.cell.dimension] - 0.5).sum(axis=1).argmin()
    mesh.nodes[middle, :2] += 0.43, 0.36
    with pytest.raises(InputError, match="tangled"):
        joins(mesh)


def write_xdmf(name, nodes, kind, cells, **attributes):
    def item(values):
        values = np.array(values)
        shape, text = " ".join(map(str, values.shape)), " ".join(map(str, values.ravel()))
        kind = "Int" if values.dtype.kind == "i" else "Float"
        return f'<DataItem DataType="{kind}" Dimensions="{shape}">{text}</DataItem>'

    text = f'<Geometry>{item(nodes)}</Geometry><Topology Type="{kind}">{item(cells)}</Topology>'
    for label, values in attributes.items():
        text += f'<Attribute Name="{label}" Center="Cell">{item(values)}</Attribute>'
    Path(name).write_text(f"<Xdmf><Domain><Grid>{text}</Grid></Domain></Xdmf>")
    return Path(name)


def test_xdmf_takes_whole_numbers_for_groups_and_a_facet_files_own_nodes():
    nodes, cells = [(0.0, 0), (3, 0), (3, 1), (0, 1)], [(0, 1, 2), (0, 2, 3)]
    tags = {"density": [1.2, 1.7], "colour": [5.0, 5.0], "material": [1, 2]}
    main = write_xdmf("cells.xdmf", nodes, "Triangle", cells, **tags)
    facets = write_xdmf("facets.xdmf", [(0.0, 1), (0, 0)], "Polyline", [(0, 1)], side=[4])
    groups = read_xdmf(MPI.COMM_SELF, main, facets).groups
    assert {x.number: x.corners.tolist() for x in groups} == {
        1: [[0, 1, 2]], 2: [[0, 2, 3]], 4: [[3, 0]],
    }  # fmt: skip
    write_xdmf("facets.xdmf", [(0.0, 1), (0, 0.5)], "Polyline", [(0, 1)], side=[4])
    with pytest.raises(InputError, match=r"node at \(0, 0.5\), where the mesh has none"):
        read_xdmf(MPI.COMM_SELF, main, facets)


def grid(name, kind, cells, geometry, tags=None, extra=""):
    def item(values):
        return f'<DataItem Dimensions="{np.size(values)}">{" ".join(map(str, values))}</DataItem>'

    text = f'<Topology Type="{kind}" {extra}>{item(np.ravel(cells))}</Topology>'
    text += f'<Geometry Type="X_Y">{"".join(map(item, geometry))}</Geometry>'
    text += f'<Attribute Center="Cell">{item(tags)}</Attribute>' if tags else ""
    return f'<Grid Name="{name}">{text}</Grid>'


def sizes_in_xdmf(path):
    comm = MPI.COMM_WORLD
    mesh = read_xdmf(comm, path, None)
    groups = {(x.dimension, x.number): comm.allreduce(len(x.corners)) for x in mesh.groups}
    return sorted(map(sorted, comm.allreduce(mesh.cells.tolist()))), groups


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_xdmf_with_a_grid_for_each_part(ranks):
    nodes = [0, 1, 3, 0, 1, 3], [0, 0, 0, 1, 1, 1]
    grids = [
        grid("air", "Triangle", [(0, 1, 4), (0, 4, 3)], nodes),
        grid(
            "foam", "Triangle", [(2, 3, 6), (2, 6, 5), (5, 1, 2)], nodes, [7] * 3, 'BaseOffset="1"'
        ),
        grid("ends", "Polyline", [(0, 3), (2, 5)], nodes, [1, 2]),
        grid("floor", "Polyline", [(0, 1), (1, 2)], nodes, [1, 1]),
    ]
    whole = f'<Grid GridType="Collection" CollectionType="Spatial">{"".join(grids)}</Grid>'
    Path("a.xdmf").write_text(f"<Xdmf><Domain>{whole}</Domain></Xdmf>")
    assert on_ranks(ranks, sizes_in_xdmf, Path("a.xdmf")) == (
        [[0, 1, 4], [0, 3, 4], [1, 2, 5], [1, 4, 5]],
        {(2, 7): 3, (1, 1): 3, (1, 2): 1},
    )


@pytest.mark.parametrize("seam", ["needle", "T-junction"])
def test_stl_keeps_a_rug_in_its_floor_and_mends_a_seam(seam):
    floor = [(0, 0, 0), (4, 0, 0), (4, 3, 0), (0, 3, 0)]
    rug, top = [(1, 1, 0), (3, 1, 0), (3, 2, 0), (1, 2, 0)], [(x, y, 2) for x, y, _ in floor]

    def band(first, second):
        pairs = [(k, (k + 1) % 4) for k in range(4)]
        return [(first[a], first[b], second[b]) for a, b in pairs] + [
            (first[a], second[b], second[a]) for a, b in pairs
        ]

    (a, b, apex), *walls = band(floor, top)
    walls += [(a, (1.5, 0, 0), apex), ((1.5, 0, 0), b, apex)]
    walls += [(a, b, (1.5, 0, 0))] * (seam == "needle") + [top[:3], [*top[2:], top[0]]]
    text = ""
    solids = {"rug": [rug[:3], [*rug[2:], rug[0]]], "tiles": band(floor, rug), "walls": walls}
    for name, triangles in solids.items():
        loops = ("".join("vertex {} {} {}\n".format(*x) for x in corners) for corners in triangles)
        facets = "".join(f"facet normal 0 0 0\nouter loop\n{x}endloop\nendfacet\n" for x in loops)
        text += f"solid {name}\n{facets}endsolid {name}\n"
    Path("room.stl").write_text(text)
    mesh = mesh_solids(Path("room.stl"), Request(size=0.9, order=1)).mesh
    assert (volume(mesh), areas(mesh)) == (pytest.approx(24), {"rug": 2, "tiles": 10, "walls": 40})
