"""Seeded cases that mix everything.

Walls and their keys are read from the tables in rimwave.physics, so a new file there is drawn too.
"""

import itertools
from pathlib import Path
from typing import Any, get_args, get_origin

import numpy as np
from pydantic import TypeAdapter, ValidationError

from rimwave.case.tables import SCHEMES
from rimwave.keys.table import Table
from rimwave.keys.values import Formula
from rimwave.physics import Boundary
from rimwave.physics.bulk import Bulk

END = 1.5
SIDES = ("left", "right"), ("bottom", "top"), ("front", "back")
WALL_DECADES, BULK_DECADES = (-3, 3), (-3, 0.5)
DECADES = {"absorption": (-2, -0.1), "drift": (-2, -1), "source": (-1, 0), "value": (-1, 0)}
RARE = {"drift": 0.04, "viscosity": 0.1, "relaxation": 0.15, "source": 0.25}  # the others: 0.6
FORMULAS = "1", "1 + x/4", "1/(1 + t)", "(x + t)/(2 + x*t)"
SPECIAL_FORMULAS = {
    "source": (
        *("-u^3", "-v^3", "-v*abs(v)", "-w_t^3 - w^3"),
        *("sin(3*t)^4*exp(-(x - 2)^2)", "u_x*u", "sin(u_x) - v/2"),
    ),
    "value": ("0", "sin(2*t)^4*exp(-2*(x - 2.5)^2)"),
}


class Draw:
    """`tables` is a case whose mesh `write_mesh` makes. `share` scales an explicit fixed step."""

    def __init__(self, seed: int) -> None:
        self._random = random = np.random.default_rng(seed)
        self._dimension = self._pick([1, 2, 2, 2, 2, 2, 2, 3])
        self._is_simplex = random.random() < 0.4
        scheme = self._pick([*SCHEMES, "leapfrog", "leapfrog4", "leapfrog4"])
        highest = 2 if self._dimension == 3 else 3 if self._is_simplex else 4
        self._has_layer = random.random() < 0.2 and scheme != "rk4"  # which refuses a layer
        lumped = bool(random.random() < (0.85 if SCHEMES[scheme] else 0.4))
        self.grading = self._pick([[0], [0, 0, 2, 3, 4], [0, 2]][self._dimension - 1])
        order = int(random.integers(1, highest + 1))
        bump = "exp(-4*(x - 2)^2)*" + self._pick(
            ["sin(pi*y)^2"] * 4 * (self._dimension > 1) + ["1"]
        )
        symmetries = [None] * 3 + ["axial", "spherical"][: 3 - self._dimension]
        self._symmetry = self._pick(symmetries)
        if self._symmetry and self._has_layer:  # which then lies on the right
            bump = bump.replace("x - 2", "x - 1.5")
        mesh: dict[str, Any] = {"file": "mesh.msh"}
        if self._dimension == 1:
            mesh = {"shape": "interval", "lengths": [3], "size": 0.07 * order}
        regions = self._pick([[[1, 2]], [1, 2]]) if "file" in mesh else [1]
        self.tables: dict[str, Any] = {
            "mesh": mesh | {"order": order, "lumped": lumped, "symmetry": self._symmetry},
            "bulk": [self._bulk() | {"on": on} for on in regions],
            "boundary": self._walls(),
            "initial": {"u": bump} | self._pick([{}, {"v": f"8*(x - 2)*{bump}"}]),
            "time": {"end": END, "scheme": scheme} | self._steps(scheme),
            "probes": {"a": [2.6, 0.4, 0.1][: self._dimension]},
        }
        if self._dimension > 1 and random.random() < 0.3:
            self._add_sheet()
        if random.random() < 0.15:
            self.tables["time"] |= {"start": 0.5, "end": 0.5 + END}
        if any(x["type"] == "kinetic" for x in self.tables["boundary"]) and random.random() < 0.2:
            self.tables["initial"]["wall_v"] = f"{bump}/4"
        if self._has_layer:
            top = self._pick([1, 1, 0.7]) if order < 3 and self._dimension == 2 else 1
            corners = ([0, 0], [2.7, top]) if self._symmetry else ([1, 0, 0], [3, top, 0.5])
            self.tables["pml"] = {"inside": [x[: self._dimension] for x in corners]}
        else:  # a layer refuses both
            for bulk in (x for x in self.tables["bulk"] if "attenuation" not in x):
                bulk["stiffness"] = self._tilted_and_moving(bulk["stiffness"])
        if random.random() < 0.15:
            at = [2.3, 0.45, 0.2][: self._dimension]
            self.tables["point_source"] = {"at": at, "signal": "sin(2*t)^6"}
        is_fixed = SCHEMES[scheme] and "tolerance" not in self.tables["time"]
        self.share = random.uniform(0.3, 1.1) if is_fixed and random.random() < 0.4 else None

    def _pick(self, choices: Any) -> Any:
        return choices[self._random.integers(len(choices))]

    def _steps(self, scheme: str) -> dict[str, float]:
        if self._random.random() < 0.2:
            return {"tolerance": self._pick([1e-2, 3e-3])}
        return {} if SCHEMES[scheme] else {"step": self._pick([0.005, 0.01, 0.02])}

    def _bulk(self) -> dict[str, Any]:
        near_one = {name: 2 ** self._random.uniform(-1, 1) for name in ("mass", "stiffness")}
        table = self._table(Bulk, BULK_DECADES, 0.3) | near_one
        if "relaxation" not in table and self._random.random() < RARE["relaxation"]:
            law = {"coefficient": self._random.uniform(0.01, 0.2), "frequency": 1, "band": [0.3, 2]}
            table["attenuation"] = law | {"power": self._pick([0.5, 1, 1.5])}
        return table

    def _tilted_and_moving(self, stiffness: float) -> Any:
        must_be_steady = any(x["type"] == "impedance" for x in self.tables["boundary"])
        moving = [] if must_be_steady else ["1 + sin(2*t)/3", "1 + x*t/6"]
        entry = f"{stiffness}*({self._pick(['1'] * 4 + moving)})"
        if self._random.random() < 0.75:
            return entry
        axes = range(self._dimension)
        return [[f"{entry}*{1 - i / 4 if i == j else 0.25}" for i in axes] for j in axes]

    def _walls(self) -> list[dict[str, Any]]:
        walls = []
        for pair in SIDES[: self._dimension]:
            kinds = [self._pick(get_args(Boundary)) for _ in pair]
            joining = [x for x in kinds if x.model_construct(on=list(pair)).joined_groups]
            if joining and pair != SIDES[0]:
                walls.append({"on": list(pair)} | _type_of(joining[0]))
                continue
            for side, kind in zip(pair, kinds, strict=True):
                is_axis = self._symmetry and side == "left"
                if kind not in joining and not is_axis and self._random.random() < 0.8:
                    walls.append(self._table(kind, WALL_DECADES, 0.6) | {"on": side})
        return walls

    def _add_sheet(self) -> None:
        """Across the middle of the block."""
        walls = self.tables["boundary"]
        is_taken = any(x["type"] == "acoustic" and x["on"] not in SIDES[0] for x in walls)
        kinds = [x for x in get_args(Boundary) if x.sheet]
        kind = self._pick(
            [x for x in kinds if not (is_taken and _type_of(x)["type"] == "acoustic")]
        )
        walls.append(self._table(kind, WALL_DECADES, 0.6) | {"on": "sheet"})

    def _table(self, kind: type[Table], decades: tuple[float, float], chance: float) -> Any:
        """Some of its keys, drawn again until they fit together."""
        while True:
            table = _type_of(kind)
            for name, field in kind.model_fields.items():
                is_drawn = field.is_required() or self._random.random() < RARE.get(name, chance)
                if is_drawn and name not in ("on", "type", "attenuation"):
                    value = self._value(name, field.rebuild_annotation(), decades)
                    table |= {} if value is None else {name: value}
            if _accepts(kind, table):
                return table

    def _value(self, name: str, annotation: Any, decades: tuple[float, float]) -> Any:
        size = float(f"{10 ** self._random.uniform(*DECADES.get(name, decades)):.3g}")
        parts = _parts_of(annotation)
        if kind := next((x for x in parts if isinstance(x, type) and issubclass(x, Table)), None):
            return [self._table(kind, decades, 0.75) for _ in range(self._random.integers(1, 3))]
        if Formula in parts and list in parts and not _accepts(annotation, size):
            return [size] * self._dimension
        if Formula not in parts:
            return size if float in parts else None  # or else it names a file
        choices = SPECIAL_FORMULAS.get(name, ("1", "1", *FORMULAS))
        if self._has_layer and name in ("stiffness", "spring"):
            choices = [x for x in choices if "t" not in x]
        return self._pick([x for f in choices if _accepts(annotation, x := f"{size}*({f})")])

    def write_mesh(self, folder: Path) -> None:
        """A block of length 3 in two materials, whose last cell may be split again and again."""
        order, dimension = self.tables["mesh"]["order"], self._dimension
        if dimension == 1:
            return
        along, across = (12, 4) if order == 1 else (9, 3) if order == 2 else (6, 2)
        along, across = (6, 2) if dimension == 3 else (along, across)
        last = 3 - 3 / along / 3.0 ** np.arange(1, 1 + self.grading)
        axes = [np.r_[np.linspace(0, 3, along + 1)[:-1], last, 3], np.linspace(0, 1, across + 1)]
        text = _block([*axes, np.array([0, 0.5])][:dimension], self._is_simplex)
        (folder / "mesh.msh").write_text(text)


def _type_of(kind: type[Table]) -> dict[str, Any]:
    field = kind.model_fields.get("type")
    return {"type": get_args(field.annotation)[0]} if field else {}


def _parts_of(annotation: Any) -> list[Any]:
    inner = [part for x in get_args(annotation) for part in _parts_of(x)]
    return [get_origin(annotation) or annotation, *inner]


def _accepts(annotation: Any, value: Any) -> bool:
    try:
        TypeAdapter(list[annotation], config={"arbitrary_types_allowed": True}).validate_python(
            [value]
        )
    except ValidationError:
        return False
    return True


def _block(axes: list[np.ndarray], is_simplex: bool) -> str:
    """In Gmsh's format 2.2. Each box is one cell, or Kuhn's simplices."""
    dimension, shape = len(axes), [len(x) for x in axes]
    numbers = 1 + np.arange(np.prod(shape)).reshape(shape)
    nodes = [[*point, 0][:3] for point in itertools.product(*axes)]

    def cells(grid: np.ndarray) -> list[tuple[int, tuple[int, ...], list[int]]]:
        count = grid.ndim
        square = [(0, 0), (1, 0), (1, 1), (0, 1)]
        box = [[(0,), (1,)], square, [(*x, z) for z in (0, 1) for x in square]][count - 1]
        paths = [
            np.cumsum(np.vstack([np.zeros(count, int), np.eye(count, dtype=int)[list(turns)]]), 0)
            for turns in itertools.permutations(range(count))
        ]
        kind = ([1, 2, 4] if is_simplex else [1, 3, 5])[count - 1]
        return [
            (kind, first, [int(grid[tuple(np.add(first, corner))]) for corner in corners])
            for first in np.ndindex(*(n - 1 for n in grid.shape))
            for corners in (paths if is_simplex else [box])
        ]

    elements = [(kind, 1 + (axes[0][at[0]] >= 1.99), x) for kind, at, x in cells(numbers)]
    names = []
    for axis, pair in enumerate(SIDES[:dimension]):
        for end, name in zip((0, -1), pair, strict=True):
            names.append(f'{dimension - 1} {10 + len(names)} "{name}"')
            elements += [(k, 9 + len(names), x) for k, _, x in cells(numbers.take(end, axis))]
    names.append(f'{dimension - 1} 9 "sheet"')
    across = numbers.take(np.searchsorted(axes[0], 1.49), 0)
    elements += [(k, 9, x) for k, _, x in cells(across)]
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$PhysicalNames", len(names), *names]
    lines += ["$EndPhysicalNames", "$Nodes", len(nodes)]
    lines += [" ".join(map(str, [k, *map(float, x)])) for k, x in enumerate(nodes, 1)]
    lines += ["$EndNodes", "$Elements", len(elements)]
    for k, (kind, group, members) in enumerate(elements, 1):
        lines.append(" ".join(map(str, [k, kind, 2, int(group), int(group), *members])))
    return "\n".join(map(str, [*lines, "$EndElements", ""]))
