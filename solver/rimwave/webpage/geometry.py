"""The domain's boundary and sheets, coloured by group, with the sources and probes."""

import itertools
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from rimwave.case.model import Case
from rimwave.mesh.build import build_domain
from rimwave.mesh.domain import Domain
from rimwave.output.identity import with_moved_files
from rimwave.output.summary import read_summary
from rimwave.pictures.style import COLOURS
from rimwave.support.arrays import Floats, Indices
from rimwave.support.errors import collecting_warnings
from rimwave.webpage.page import Page, label, packed

_MOST_FACETS, _MOST_GROUPS, _MOST_POINTS = 60_000, 40, 200
_PALETTE = [*COLOURS[:-1], "#F0E442", "#999999", "#882255", "#44AA99"]


def geometry_in(page: Page, folder: Path, tables: dict[str, Any]) -> None:
    if (folder / "mesh.xdmf").exists():
        tables = {
            "mesh": {"file": str((folder / "mesh.xdmf").absolute())},
            "time": {"end": 1, "step": 1},
        }
    if not tables.get("mesh", {}).keys() & {"shape", "file"}:
        return
    with collecting_warnings(is_shown=False):
        case = Case.from_dict(with_moved_files({"boundary": []} | tables, folder))
        domain = build_domain(_coarse(case, folder), MPI.COMM_SELF)
    if domain.dimension == 1:
        return
    named = {str(x).lower() for wall in case.boundary for x in wall.on or []}
    parts = _parts(domain, named)
    draw = _surface if domain.dimension == 3 else _curve
    count = sum(map(len, parts.values()))
    data = [
        draw(domain.nodes, domain.corners_of(x), count, colour)
        | {"name": label(name), "showlegend": True}
        for (name, x), colour in zip(parts.items(), itertools.cycle(_PALETTE))
    ]
    sources = {f"source {k}": x.at for k, x in enumerate(case.point_source)}
    data += [
        _points(*x)
        for x in (("sources", sources, "diamond"), ("probes", case.probes, "circle"))
        if x[1]
    ]
    layout = {"height": 540, "scene": {"aspectmode": "data"}, "margin": {"t": 10, "b": 30}}
    page.figure(
        {
            "data": data,
            "layout": layout
            | {"yaxis": {"scaleanchor": "x", "zeroline": False}, "xaxis": {"zeroline": False}},
        }
    )
    if domain.dimension == 3:
        page.text("Drag to turn it. Click on a group in the legend to hide it.")


def _coarse(case: Case, folder: Path) -> Case:
    """Only the boundary is wanted, so a large run is not meshed again at its own size."""
    mesh, settings = (
        case.mesh,
        dict[str, Any]({"mesh.order": 1, "mesh.refine": 0, "mesh.sizes": None}),
    )
    if mesh.shape:
        extent = mesh.radius or max(mesh.lengths or [1])
        settings |= {"mesh.size": extent / (8 if mesh.shape in ("ball", "box") else 30)}
    elif mesh.size and (dofs := read_summary(folder).get("dofs", 0)) > 3e5:
        cells = dofs / 8**mesh.refine / (mesh.order or 2) ** 3
        settings |= {"mesh.size": mesh.size * max(cells / 2e4, 1) ** (1 / 3)}
    return case.with_settings(settings)


def _parts(domain: Domain, named: set[str]) -> dict[str, Indices]:
    """Each facet is in one: a group that the case names comes first, and then the smallest."""
    groups = [x for x in domain.groups if x.dimension == domain.dimension - 1]
    groups.sort(key=lambda x: (not {x.name.lower(), str(x.number)} & named, len(x.members)))
    parts, taken = dict[str, Indices](), np.empty(0, np.int32)
    for group in groups:
        if len(own := np.setdiff1d(group.members, taken)) and len(parts) < _MOST_GROUPS:
            name = (
                group.name
                if group.name and group.name not in parts
                else f"{group.name} {group.number}"
            )
            parts[name], taken = own, np.union1d(taken, own)
    rest = np.setdiff1d(domain.boundary, taken)
    return parts | ({"other walls": rest} if len(rest) else {})


def _curve(nodes: Floats, facets: Indices, count: int, colour: str) -> dict[str, Any]:
    ends = nodes[facets[:: 1 + count // _MOST_FACETS]]
    x, y = np.pad(ends, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan).reshape(-1, 2).T
    return {
        "type": "scatter",
        "mode": "lines",
        "x": packed(x),
        "y": packed(y),
        "line": {"color": colour, "width": 3},
    }


def _surface(nodes: Floats, facets: Indices, count: int, colour: str) -> dict[str, Any]:
    triangles = facets if facets.shape[1] == 3 else facets[:, [0, 1, 2, 1, 3, 2]].reshape(-1, 3)
    corners = nodes[triangles].reshape(-1, 3)
    if count > _MOST_FACETS:  # vertices that are close become one
        pitch = (
            np.linalg.norm(corners[::3] - corners[1::3], axis=1).mean()
            * 1.5
            * (count / _MOST_FACETS) ** 0.5
        )
        corners = pitch * np.rint(corners / pitch)
    points, numbers = np.unique(corners, axis=0, return_inverse=True)
    numbers = numbers.reshape(-1, 3)
    numbers = numbers[(numbers != np.roll(numbers, 1, axis=1)).all(axis=1)]
    arrays = [*map(packed, points.T), *(packed(x, "u4") for x in numbers.T)]
    style = {
        "type": "mesh3d",
        "color": colour,
        "opacity": 0.2 if len(facets) > count / 4 else 0.85,  # large groups must not hide the rest
        "flatshading": True,
        "hoverinfo": "name+x+y+z",
    }
    return style | dict(zip("xyzijk", arrays, strict=True))


def _points(name: str, points: dict[str, list[float]], symbol: str) -> dict[str, Any]:
    names = list(points)[:_MOST_POINTS]
    axes = dict(zip("xyz", zip(*(points[x] for x in names), strict=False), strict=False))
    style = {"mode": "markers", "marker": {"symbol": symbol, "color": "black", "size": 6}}
    kind = "scatter3d" if "z" in axes else "scatter"
    return {"type": kind, "name": name, "text": list(map(label, names))} | style | axes
