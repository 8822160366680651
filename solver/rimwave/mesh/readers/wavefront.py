"""Reads the faces of a Wavefront OBJ file, with their materials, groups and objects."""

import re
from pathlib import Path

import numpy as np

from rimwave.mesh.readers.surface import Surface
from rimwave.support.arrays import Floats
from rimwave.support.errors import InputError
from rimwave.support.sheets import decode


def read_obj(path: Path) -> Surface:
    points: list[list[float]] = []
    faces: list[tuple[list[int], int]] = []
    current: dict[str, list[str]] = {"usemtl": [], "g": [], "o": []}
    numbers: dict[str, int] = {}
    kinds: dict[tuple[int, ...], int] = {}
    text = re.sub(r"\\[ \t]*\n", " ", decode(path.read_bytes())[0])
    for number, line in enumerate(text.split("\n"), 1):
        word, rest = [*line.strip().lstrip("\ufeff").split(None, 1), "", ""][:2]
        try:
            if word == "v":
                points.append(_point(rest))
            elif word == "f":
                names = [x for own in current.values() for x in own]
                groups = tuple(sorted({numbers.setdefault(x, 1 + len(numbers)) for x in names}))
                faces.append((_corners(rest, len(points)), kinds.setdefault(groups, len(kinds))))
            elif word in current:
                current[word] = _names(word, rest)
            elif word in ("surf", "cstype"):
                raise InputError("it has free-form surfaces. Export it as polygons.")
        except ValueError:
            raise InputError(
                f"cannot read line {number}: {line[:60]!r}. Export it again."
            ) from None
    if not faces:
        raise InputError("it has no faces. Export it again.")
    if max(max(x) for x, _ in faces) >= len(points):
        raise InputError("a face has a vertex that the file lacks. Check that it is not cut off.")
    coordinates = np.array(points)
    pieces = [(x, kind) for face, kind in faces for x in _triangles(face, coordinates)]
    triangles, own_kinds = map(np.array, zip(*pieces, strict=True))
    names_of = {x: name for name, x in numbers.items()}
    return Surface(coordinates, triangles, own_kinds, names_of, {x: [*y] for y, x in kinds.items()})


def _point(text: str) -> list[float]:
    """Some exporters write decimal commas, and some a colour after the coordinates."""
    x, y, z = map(float, text.partition("#")[0].replace(",", ".").split()[:3])
    if not np.isfinite([x, y, z]).all():
        raise ValueError
    return [x, y, z]


def _corners(text: str, known: int) -> list[int]:
    given = [int(x.partition("/")[0]) for x in text.partition("#")[0].split()]
    found = [x - 1 if x > 0 else known + x for x in given]
    if len(found) < 3 or 0 in given or min(found) < 0:
        raise ValueError
    return found


def _names(word: str, text: str) -> list[str]:
    """`g` lists several groups. But people also write one name with blanks, so that counts too."""
    whole = re.sub(r"\s+#.*", "", text).strip()
    return list(dict.fromkeys(filter(None, [*whole.split() * (word == "g"), whole])))


def _triangles(face: list[int], points: Floats) -> list[list[int]]:
    """By cutting off ears. A polygon may be concave, or reach round a hole along a seam."""
    if len(face) == 3:
        return [face]
    corners = points[face] - points[face[0]]
    normal = np.cross(corners, np.roll(corners, -1, axis=0)).sum(axis=0)
    slack, left, found = 1e-10 * normal @ normal, list(range(len(face))), []

    def turn(a: Floats, b: Floats, c: Floats) -> Floats:
        return np.cross(b - a, c - a) @ normal

    def is_ear(k: int) -> bool:
        a, b, c = ear = corners[[left[k - 1], left[k], left[(k + 1) % len(left)]]]
        others = corners[left][~(corners[left][:, None] == ear).all(axis=2).any(axis=1)]
        inside = np.min([turn(*pair, others) for pair in ((a, b), (b, c), (c, a))], axis=0)
        return bool(turn(a, b, c) > slack and not (inside >= -slack).any())

    while len(left) > 3:
        k = next((k for k in range(len(left)) if is_ear(k)), 0)
        found.append([face[left[k - 1]], face[left[k]], face[left[(k + 1) % len(left)]]])
        del left[k]
    return [*found, [face[k] for k in left]]
