"""The interval, which needs no mesher."""

import numpy as np

from rimwave.case.tables import Mesh
from rimwave.mesh.budget import Budget
from rimwave.mesh.plain import PlainGroup, PlainMesh
from rimwave.mesh.reference import ReferenceCell
from rimwave.support.errors import InputError


def interval(settings: Mesh, order: int, budget: Budget) -> PlainMesh:
    for name in ("lengths", "origin"):
        if len(getattr(settings, name) or [0]) != 1:
            raise InputError(f"mesh.{name} needs one number.")
    if settings.cell:
        raise InputError(f"it has no {settings.cell}. Remove mesh.cell.")
    (length,), (origin,) = settings.lengths or [1.0], settings.origin or [0.0]
    count = max(1, round(min(length / settings.size, 1e18))) if settings.size else 10
    budget.check(ReferenceCell("interval", order), count, settings.refine)
    count *= 2**settings.refine
    cells = np.arange(count)[:, None] + np.arange(2)
    groups = [
        PlainGroup(0, 1, "left", np.array([[0]])),
        PlainGroup(0, 2, "right", np.array([[count]])),
        PlainGroup(1, 1, "bulk", cells),
    ]
    nodes = np.linspace(origin, origin + length, count + 1)[:, None]
    return PlainMesh(ReferenceCell("interval", 1), nodes, cells, groups)
