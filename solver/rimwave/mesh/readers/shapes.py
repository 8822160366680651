"""The built-in shapes. They are meshed at unit size, so that any length scale meshes alike."""

import math
from dataclasses import dataclass, replace

import numpy as np

from rimwave.case.tables import Mesh
from rimwave.mesh.readers.meshing import Meshed, Request
from rimwave.mesh.readers.scripts import mesh_shape
from rimwave.mesh.reference import CELL_DIMENSION, TENSOR_CELLS, ReferenceCell
from rimwave.mesh.staging import finest_geometry, is_coarse, is_large
from rimwave.support.errors import InputError
from rimwave.support.shipped_files import shape_script

_OPPOSITE = {  # the faces of the box, by name and number
    "X": {"left", "right", "1", "2"},
    "Y": {"front", "back", "3", "4"},
    "Z": {"bottom", "top", "5", "6"},
}
_CELLS_PER_UNIT_CUBE = {"triangle": 2.3, "tetrahedron": 4.7, "quadrilateral": 1, "hexahedron": 1}


@dataclass(frozen=True)
class Shape:
    """A shape's settings, with the defaults filled in and lengths in units of `scale`."""

    settings: Mesh
    cell: str
    scale: float
    constants: dict[str, float]
    cell_count: float  # an estimate, before refinement

    @property
    def _geometry_order(self) -> int:
        is_straight = self.settings.shape in ("rectangle", "box")
        return 1 if is_straight and self.settings.lumped else self.settings.order or 2

    @property
    def is_quick(self) -> bool:
        """Whether Gmsh is done within seconds, so that nobody will want to interrupt it."""
        dimension = CELL_DIMENSION[self.cell]
        nodes = (self._geometry_order * 2**self.settings.refine) ** dimension
        return self.cell_count * (8 + nodes) < 5e5

    def from_a_coarse_one(self) -> "Shape":
        """If it is large: about the same mesh, by refining one that Gmsh makes quickly."""
        settings, cell = self.settings, ReferenceCell(self.cell, self._geometry_order)
        is_flat, children = settings.shape in ("rectangle", "box"), 2**cell.dimension
        if settings.parallel is False or not is_large(
            cell.straight if is_flat and cell.order > 2 else cell, self.cell_count
        ):
            return self
        halvings, coarse = 0, cell.straight if is_flat else finest_geometry(cell)
        while not is_coarse(coarse, self.cell_count / children**halvings):
            if (settings.divisions or 0) % 2 ** (halvings + 1):  # a count that was given holds
                break
            halvings += 1
        constants = self.constants | {"size": self.constants["size"] * 2**halvings}
        if "divisions" in constants:
            constants["divisions"] = max(1, round(constants["divisions"] / 2**halvings))
        changes = {"refine": settings.refine + halvings, "parallel": True}
        return replace(self, settings=settings.model_copy(update=changes), constants=constants)

    def mesh(self) -> Meshed:
        settings = self.settings
        script = shape_script(str(settings.shape))
        request = Request(
            None,
            self._geometry_order,
            settings.refine,
            polish=settings.lumped,
            parallel=settings.parallel,
        )
        made = mesh_shape(script, request, self.constants)
        origin = np.zeros(3)
        origin[: len(settings.origin or [])] = settings.origin or []
        return made._replace(mesh=replace(made.mesh, nodes=origin + self.scale * made.mesh.nodes))


def shape_of(settings: Mesh, periodic: list[set[str]]) -> Shape:
    dimension = 3 if settings.shape in ("ball", "box") else 2
    cell = _cell(settings, dimension)
    for name in ("lengths", "origin"):
        if len(getattr(settings, name) or [0] * dimension) != dimension:
            raise InputError(f"mesh.{name}: a {settings.shape} needs {dimension} numbers.")
    lengths = settings.lengths or [1.0] * dimension
    scale = settings.radius or min(lengths)
    size = settings.size / scale if settings.size else 0.1
    size = max(size, 1e-12)  # still far beyond any memory, but no overflow on the way there
    constants = {"size": size, "structured": float(cell in TENSOR_CELLS)}
    if settings.shape in ("rectangle", "box"):
        constants |= {f"l{axis}": side / scale for axis, side in zip("xyz", lengths, strict=False)}
        for axis, sides in _OPPOSITE.items():
            constants[f"periodic{axis}"] = float(any(pair <= sides for pair in periodic))
        volume = math.prod(side / scale for side in lengths)
    elif settings.shape == "annulus":
        inner = constants["inner"] = (settings.inner_radius or scale / 2) / scale
        if inner >= 1:
            raise InputError(f"mesh.inner_radius must be less than the radius, {scale:g}.")
        volume = math.pi * (1 - inner**2)
    else:
        volume = math.pi if dimension == 2 else 4 / 3 * math.pi
    cell_count = volume / size**dimension * _CELLS_PER_UNIT_CUBE[cell]
    if settings.shape in ("disc", "ball") and cell in TENSOR_CELLS:
        patch_edge = math.pi / 2 if dimension == 2 else math.acos(1 / 3)
        constants["divisions"] = settings.divisions or max(1, round(patch_edge / size))
        cell_count = (2 * dimension + 1) * constants["divisions"] ** dimension
    elif settings.divisions:
        raise InputError(f"mesh.divisions does not apply to a {cell} mesh. Use mesh.size.")
    return Shape(settings, cell, scale, constants, cell_count)


def _cell(settings: Mesh, dimension: int) -> str:
    simplex, tensor = (name for name, d in CELL_DIMENSION.items() if d == dimension)
    cell = settings.cell or (tensor if settings.lumped or settings.divisions else simplex)
    if cell not in (simplex, tensor):
        raise InputError(f"mesh.cell: a {settings.shape} has no {cell}. Use {simplex} or {tensor}.")
    return cell
