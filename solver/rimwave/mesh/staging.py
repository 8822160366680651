"""How much of a large mesh Gmsh makes on rank 0, and how much is left to all ranks."""

from dataclasses import replace
from typing import NamedTuple

from rimwave.mesh.reference import MAX_ORDER, ReferenceCell

_MOST_NODES, _MOST_CELLS = 2_000_000, 1_000_000  # that Gmsh makes unless it must
_COARSE_NODES, _COARSE_CELLS = 400_000, 100_000


class Stage(NamedTuple):
    """What Gmsh does. Curved cells get a high order, as they stand in for the true geometry."""

    order: int
    refinements: int


def is_large(cell: ReferenceCell, count: float) -> bool:
    return count > _MOST_CELLS or count * cell.nodes_for_each > _MOST_NODES


def is_coarse(cell: ReferenceCell, count: float) -> bool:
    return count <= _COARSE_CELLS and count * cell.nodes_for_each <= _COARSE_NODES


def finest_geometry(cell: ReferenceCell) -> ReferenceCell:
    return replace(cell, order=6 if cell.name == "tetrahedron" else MAX_ORDER)


def first_stage(
    cell: ReferenceCell, count: int, refine: int, is_flat: bool, asked: bool | None
) -> Stage | None:
    """None if Gmsh is to do it all. `cell` has the order that the geometry would then have."""
    children = 2**cell.dimension
    if not (is_large(cell, count * children**refine) if asked is None else asked):
        return None
    if not (refine or (is_flat and cell.order > 1)):
        return None
    coarse = cell.straight if is_flat else finest_geometry(cell)
    while coarse.order > cell.order + 1 and not is_coarse(coarse, count / 4):
        coarse = replace(coarse, order=coarse.order - 1)
    done = 0
    while done + 1 < refine and is_coarse(coarse, count * children ** (done + 1)):
        done += 1
    return Stage(coarse.order, done)
