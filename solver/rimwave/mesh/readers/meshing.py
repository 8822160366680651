"""Has Gmsh mesh its current model to a case's size, order and refinement."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import gmsh
import numpy as np

from rimwave.mesh.budget import Budget
from rimwave.mesh.plain import PlainMesh
from rimwave.mesh.readers.blending import with_smooth_interiors
from rimwave.mesh.readers.gmsh_elements import (
    Memberships,
    cell_of,
    extract,
    group_names,
    physical_groups,
)
from rimwave.mesh.readers.projection import smooth_surface_nodes
from rimwave.mesh.reference import TURNS, ReferenceCell, best_turns
from rimwave.mesh.staging import first_stage
from rimwave.support.errors import InputError, suggest

_TETRAHEDRON = 4  # Gmsh's number for it
_UNTANGLERS = {  # by Mesh.HighOrderOptimize
    1: ["HighOrder"],
    2: ["HighOrderElastic", "HighOrder"],
    3: ["HighOrderElastic"],
    4: ["HighOrderFastCurving"],
}


@dataclass(frozen=True)
class Request:
    size: float | None = None
    order: int | None = None
    refine: int = 0
    budget: Budget = field(default_factory=Budget)
    polish: bool = False  # spend time on better tetrahedra, which allow a longer explicit step
    parallel: bool | None = False  # whether refining is left to all ranks; None if it is large
    sizes: dict[str, float] = field(default_factory=dict)  # smaller ones, by group of cells


class Meshed(NamedTuple):
    mesh: PlainMesh
    order: int  # that it is to have
    refinements: int  # that are still to be made, on the cells as they are
    has_slits: bool = False  # whose faces touch on purpose
    is_first_stage: bool = False  # whether its cells stand in for a geometry that Gmsh has


def option(name: str) -> float:
    return float(gmsh.option.getNumber(f"Mesh.{name}"))


def size_commands(size: float) -> str:
    """In Gmsh's language. The size is in the units of the saved mesh, whatever the factors."""
    return (
        "Mesh.MeshSizeFromPoints = 0; "
        f"Mesh.MeshSizeMax = {size!r} / Mesh.MeshSizeFactor / Mesh.ScalingFactor; "
    )


def mesh_model(request: Request, own_order: int = 2) -> Meshed:
    """Cells that the model has already are kept. New nodes go on to the true geometry."""
    dimension = gmsh.model.getDimension()
    present = _order_of_cells(dimension)
    order = request.order or next(
        (x for x in (present, option("ElementOrder")) if x > 1), own_order
    )
    order, memberships = int(order), _saved_entities(dimension)
    has_geometry = not (_is_discrete(dimension) or _is_discrete(dimension - 1))
    gmsh.option.setNumber("Mesh.SecondOrderIncomplete", 0)
    if dimension > 1 and _unmeshed(dimension, memberships):
        at_once = has_geometry and option("HighOrderOptimize") and not request.refine
        _generate(dimension, replace(request, order=order), order if at_once else 1)
        memberships = _saved_entities(dimension)
        if bare := _unmeshed(dimension, memberships):
            raise InputError(
                f"Gmsh made no cells in its {'surface' if dimension == 2 else 'volume'} {bare[0]}. "
                "Look for a boundary that is open or crosses itself."
            )
    kinds, tags, _ = gmsh.model.mesh.getElements(max(dimension, 2))
    for kind, cells in zip(kinds, tags, strict=True):
        request.budget.check(ReferenceCell(cell_of(kind).name, order), len(cells), request.refine)
    stage, left = None, 0 if has_geometry else request.refine
    if has_geometry and len(kinds):
        is_flat = _is_flat()
        cell = ReferenceCell(cell_of(kinds[0]).name, 1 if order > 2 and is_flat else order)
        if not option("HighOrderOptimize"):
            stage = first_stage(
                cell, sum(map(len, tags)), request.refine, is_flat, request.parallel
            )
        if stage:
            _resample(*stage)
            smooth_surface_nodes()
            left = request.refine - stage.refinements
        elif request.refine or _order_of_cells(dimension) != order:
            _resample(cell.order, request.refine)
    mesh = extract(memberships, group_names())
    if has_geometry and not option("HighOrderOptimize"):
        mesh = with_smooth_interiors(mesh)
    mesh = replace(mesh, nodes=option("ScalingFactor") * mesh.nodes)
    return Meshed(mesh, order, left, is_first_stage=stage is not None)


def _order_of_cells(dimension: int) -> int:
    kinds = gmsh.model.mesh.getElementTypes(dimension) if dimension > 1 else []
    return max((gmsh.model.mesh.getElementProperties(kind)[2] for kind in kinds), default=0)


def _is_discrete(dimension: int) -> bool:
    """Whether the entities are stored cells, with no geometry behind them."""
    entities = gmsh.model.getEntities(max(dimension, 0))
    return all(gmsh.model.getType(*x).startswith(("Discrete", "Partition")) for x in entities)


def _saved_entities(dimension: int) -> Memberships:
    """Once cells are in groups, Gmsh saves no others."""
    memberships = physical_groups()
    if option("SaveAll") or not gmsh.model.getPhysicalGroups(dimension):
        return memberships
    return {entity: numbers for entity, numbers in memberships.items() if numbers}


def _unmeshed(dimension: int, memberships: Memberships) -> list[int]:
    entities = [x for x in memberships if x[0] == dimension]
    bare = [x for x in entities if not len(gmsh.model.mesh.getElementTypes(*x))]
    # A compound's cells, or a stored mesh's, may all be in some of the entities.
    if len(bare) < len(entities) and any(
        gmsh.model.getType(*x).startswith("Discrete") for x in gmsh.model.getEntities(dimension)
    ):
        return []
    return [tag for _, tag in bare]


def _generate(dimension: int, request: Request, order: int) -> None:
    if size := request.size:
        size /= option("ScalingFactor")
        low, high = np.reshape(gmsh.model.getBoundingBox(-1, -1), (2, 3))
        name = "triangle" if dimension == 2 else "tetrahedron"
        # Few bodies fill less than a twentieth of their bounding box.
        count = np.prod((high - low)[:dimension] / max(size, 1e-30)) / 10
        try:
            request.budget.check(ReferenceCell(name, request.order or 1), count, request.refine)
        except InputError as error:
            extent = " x ".join(f"{x:.4g}" for x in (high - low)[:dimension])
            raise InputError(
                f"{error} Its extent is {extent} in the file's own unit, which may be the "
                "millimetre. mesh.size is in that unit too, unless mesh.unit is given."
            ) from None
        gmsh.option.setNumber("Mesh.MeshSizeFromPoints", 0)
        gmsh.option.setNumber("Mesh.MeshSizeMax", size / option("MeshSizeFactor"))
    if request.sizes:
        _limit_sizes(dimension, request.sizes)
    gmsh.option.setNumber("Mesh.ElementOrder", order)
    if request.polish:
        gmsh.option.setNumber("Mesh.OptimizeThreshold", 0.6)
    gmsh.model.mesh.generate(3)


def _limit_sizes(dimension: int, sizes: dict[str, float]) -> None:
    """By a callback, which leaves a script's own size fields as they are."""
    names = {number: x.strip() for (own, number), x in group_names().items() if own == dimension}
    groups = [number for _, number in gmsh.model.getPhysicalGroups(dimension)]
    limits: dict[tuple[int, int], float] = {}
    for name, size in sorted(sizes.items(), key=lambda entry: -entry[1]):
        chosen = [x for x in groups if name.lower() in (str(x), names.get(x, "").lower())]
        if not chosen:
            known = [names.get(x) or str(x) for x in groups]
            raise InputError(f"mesh.sizes: '{name}' is no group of cells. {suggest(name, known)}")
        entities = [
            (dimension, x)
            for k in chosen
            for x in gmsh.model.getEntitiesForPhysicalGroup(dimension, k)
        ]
        while entities:
            limits |= dict.fromkeys(
                entities, size / option("ScalingFactor") / option("MeshSizeFactor")
            )
            entities = gmsh.model.getBoundary(entities, False, False) if entities[0][0] else []
    gmsh.model.mesh.setSizeCallback(lambda *where: min(where[-1], limits.get(where[:2], where[-1])))


def _is_flat() -> bool:
    """Then straight cells are exact, and Gmsh's slow search for further nodes can be spared."""
    kinds = {gmsh.model.getType(*x) for k in (1, 2) for x in gmsh.model.getEntities(k)}
    return kinds <= {"Line", "Plane"}


def _resample(order: int, refinements: int) -> None:
    if refinements and _order_of_cells(3) > 1:
        gmsh.model.mesh.setOrder(1)
    for _ in range(refinements):
        _turn_tetrahedra()
        gmsh.model.mesh.refine()
    gmsh.model.mesh.setOrder(order)
    for method in _UNTANGLERS.get(int(option("HighOrderOptimize")), []) if order > 1 else []:
        gmsh.model.mesh.optimize(method)


def _turn_tetrahedra() -> None:
    """Gmsh cuts a tetrahedron along the diagonal from its edge 02 to 13. Make that the shortest."""
    tags, coordinates, _ = gmsh.model.mesh.getNodes(returnParametricCoord=False)
    by_tag = np.argsort(tags)
    for _, volume in gmsh.model.getEntities(3):
        cells = gmsh.model.mesh.getElementsByType(_TETRAHEDRON, volume)[1].reshape(-1, 4)
        if len(cells) and len(gmsh.model.mesh.getElementTypes(3, volume)) == 1:
            corners = coordinates.reshape(-1, 3)[
                by_tag[np.searchsorted(tags, cells, sorter=by_tag)]
            ]
            turned = np.take_along_axis(cells, TURNS[best_turns(corners)], axis=1)
            gmsh.model.mesh.removeElements(3, volume)
            gmsh.model.mesh.addElementsByType(volume, _TETRAHEDRON, [], turned.ravel())
