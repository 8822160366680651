"""Carries vectors from one mesh to another of the same body."""

from typing import Any

import basix.ufl
import dolfinx
import numpy as np

from rimwave.fem.sampling import values_at
from rimwave.fem.space import Region, Space
from rimwave.mesh.borrowed import Borrowed
from rimwave.support.arrays import Floats
from rimwave.support.parallel import route_to_holders
from rimwave.system.problem import Problem


def interpolated(coarse: Problem, fine: Problem, vectors: list[Floats]) -> list[Floats]:
    """Their named fields, which are those that the norms see."""
    found = {}
    for field in coarse.named_fields:
        nodal = np.column_stack([coarse.nodal(x, field.name) for x in vectors])
        rows = np.zeros((1 + len(vectors), fine.space.whole.size))
        holders, values = rows[0], rows[1:]
        for source, target in zip(coarse.regions_of(field), fine.regions_of(field), strict=True):
            values.T[target.nodes] = _values(source, nodal[source.nodes], target)
            holders[target.nodes] = 1
        for row in rows:  # a rank can own a node of a wall and hold none of the wall's facets
            fine.space.halo.accumulate(row)
        found[field.name] = values / np.maximum(holders, 1)
    return [fine.vector(**{name: x[k] for name, x in found.items()}) for k in range(len(vectors))]


def _values(source: Region, nodal: Floats, target: Region) -> Floats:
    """At a sheet they are extrapolated from inside, as the two meshes differ a little there."""
    values = values_at(source, nodal, target.coordinates, 0.25)
    if target.inward is not None and target.cell.dimension == target.axes:
        on_sheet = target.inward.any(axis=1)
        points, inward = target.coordinates[on_sheet], target.inward[on_sheet]
        values[on_sheet] = sum(
            weight * values_at(source, nodal, points + 0.1 * k * inward, 0.25)
            for k, weight in enumerate((5, -10, 10, -5, 1), 1)
        )
    return values


def function_on(borrowed: Borrowed, space: Space, name: str, nodal: Floats) -> Any:
    """On the user's own mesh. Where sheets cut ours, its space is discontinuous."""
    domain, element = space.domain, space.family.on(space.domain.cell)
    if domain.cuts:
        degree = space.whole.element.embedded_superdegree
        element = basix.ufl.element("Discontinuous Lagrange", domain.cell.name, degree)
    target = dolfinx.fem.functionspace(borrowed.mesh, element)
    shapes = space.whole.shape_functions(target.element.interpolation_points)
    route, first = route_to_holders(space.comm, borrowed.own_cells, domain.cell_ids)
    places = target.dofmap.list[route.there(domain.cell_ids) - first]
    function, holders = (dolfinx.fem.Function(target, name=name) for _ in range(2))
    function.x.array[places] = route.there(nodal[space.whole.cell_unknowns] @ shapes.T)
    holders.x.array[places] = 1
    for vector in (function.x, holders.x):  # a rank can own a node and none of its cells
        vector.scatter_reverse(dolfinx.la.InsertMode.add)
        vector.scatter_forward()
    function.x.array[:] /= holders.x.array
    return function
