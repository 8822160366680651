"""Rooms as modellers export them, against volumes and areas by hand."""

import itertools
from pathlib import Path

import numpy as np
import pytest

from rimwave import InputError
from rimwave.commands.mesh import space_of, survey
from rimwave.mesh.readers.enclosure import OpenSurfaceError, closed
from rimwave.mesh.readers.gmsh_model import gmsh_model
from rimwave.mesh.readers.wavefront import read_obj
from rimwave.support.parallel import WORLD
from support import case_of, on_ranks

SIDES = list(itertools.product(range(3), (0, 1)))
BOTTOM = 2, 0


def face(corners):
    """With vertices of its own, counted from the end."""
    lines = "".join(f"v {x:.7g} {y:.7g} {z:.7g}\n" for x, y, z in corners)
    return lines + "f " + " ".join(f"{k - len(corners)}//1" for k in range(len(corners))) + "\n"


def box(name, low, high, without=(), flip=False):
    text = f"usemtl {name}\n"
    for axis, end in (x for x in SIDES if x not in without):
        square = [np.roll([end, a, b], axis) for a, b in ((0, 0), (1, 0), (1, 1), (0, 1))]
        text += face([np.where(x, high, low) for x in square][:: 1 if end != flip else -1])
    return text


ROOM = box("wall", (0, 0, 0), (4, 3, 2))


def measures(text):
    """The volume, and the area of each group."""
    Path("room.obj").write_text(text)
    with gmsh_model({}):
        surface = closed(read_obj(Path("room.obj")))
    corners = surface.points[surface.triangles]
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]) / 2
    areas = dict.fromkeys(surface.names.values(), 0)
    for kind, area in zip(surface.kinds, np.linalg.norm(normals, axis=1), strict=True):
        for group in surface.groups_of[kind]:
            areas[surface.names[group]] += area
    return abs(np.vdot(corners[:, 0], normals)) / 3, areas


@pytest.mark.parametrize(
    ("furniture", "volume", "wall", "sofa"),
    [
        (box("sofa", (1, 1, 0), (3, 2, 1)), 22, 50, 8),
        (box("sofa", (1, 1, 0), (3, 2, 1), [BOTTOM], flip=True), 22, 50, 8),
        (box("sofa", (0, 0, 0), (2, 1, 1)), 22, 47, 5),
        (box("sofa", (1, 1, -0.5), (3, 2, 1)), 22, 50, 8),
        (box("sofa", (1, 1, 0), (2, 2, 2)), 22, 50, 8),
        (box("sofa", (1, 1, 0), (3, 2, 1)) + box("sofa", (1, 1, 1), (2, 2, 1.5)), 21.5, 50, 10),
        (box("sofa", (1, 1, 0), (3, 2, 1)) + box("sofa", (1, 1, 1.2), (2, 2, 1.7)), 21.5, 50, 12),
        ("usemtl sofa\n" + face([(1, 1, 0), (3, 1, 0), (3, 2, 0), (1, 2, 0)]), 24, 50, 2),
    ],
    ids=["stands", "no bottom", "in a corner", "sunk", "column", "stacked", "and floats", "rug"],
)
def test_furniture(furniture, volume, wall, sofa):
    found = measures(ROOM + furniture)
    assert found == (pytest.approx(volume), pytest.approx({"wall": wall, "sofa": sofa}))


def test_two_sided_faces_keep_the_side_that_faces_the_air():
    inside = box("paint", (0, 0, 0), (4, 3, 2), flip=True)
    assert measures(ROOM + inside)[1] == pytest.approx({"wall": 0, "paint": 52})


def test_a_concave_polygon_with_groups_and_objects():
    plan = [(4, 1), (2, 1), (2, 3), (0, 3), (0, 0), (2, 0), (4, 0)]
    text = "o hall\ng flat faces\n" + "".join(face([(*x, z) for x in plan]) for z in (0, 2)) + "g\n"
    for a, b in itertools.pairwise([*plan[:5], plan[6], plan[0]]):
        text += face([(*a, 0), (*b, 0), (*b, 2), (*a, 2)])
    areas = {"hall": 44} | dict.fromkeys(["flat", "faces", "flat faces"], 16)
    assert measures(text.replace("\n", "\r\n"))[1] == pytest.approx(areas)


def meshed(unit):
    found = survey(
        space_of(case_of(mesh={"file": "room.obj", "unit": unit, "size": 0.4, "order": 1}), WORLD)
    )
    return found.volume, {x.name: x.measure for x in found.groups}, found.quality.longest_edge


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_furnished_room_in_feet_is_meshed_in_metres(ranks):
    Path("room.obj").write_text(ROOM + box("sofa", (1, 1, 0), (3, 2, 1), [BOTTOM]))
    volume, areas, longest = on_ranks(ranks, meshed, "ft")
    assert volume == pytest.approx(22 * 0.3048**3)
    assert areas == pytest.approx({"wall": 50 * 0.3048**2, "sofa": 8 * 0.3048**2})
    assert 0.25 < longest < 0.8


def test_an_open_surface_is_shown():
    Path("room.obj").write_text(box("wall", (0, 0, 0), (4, 3, 2), [(0, 1)]))
    with pytest.raises(InputError, match=r"not closed: 4 edges .* \(4, .*room-open-edges.png"):
        meshed("m")
    assert Path("room-open-edges.png").stat().st_size > 10_000


def test_a_hole_is_not_hidden_by_furniture():
    with pytest.raises(OpenSurfaceError):
        measures(box("wall", (0, 0, 0), (4, 3, 2), [(0, 1)]) + box("sofa", (1, 1, 0), (3, 2, 1)))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "no faces"),
        ("v 0 0\n", "line 1"),
        ("v 0 0 0\nf 1 2 3\n", "cut off"),
        ("f 1 x 2", "line 1"),
    ],
)
def test_a_broken_file(text, words):
    with pytest.raises(InputError, match=words):
        measures(text)
