"""The boundary of the air in a model whose parts touch or cross, as furniture on a floor does."""

from dataclasses import replace

import gmsh
import numpy as np

from rimwave.mesh.readers.surface import TRIANGLE, Surface, components, encloses, mended
from rimwave.support.arrays import Floats, Indices, Mask
from rimwave.support.errors import LOG, InputError, point_text

_PAIRS = 2_000_000  # of triangles, at a time


class OpenSurfaceError(InputError):
    def __init__(self, surface: Surface, edges: Indices) -> None:
        edges = np.unique(np.sort(edges, axis=1), axis=0)
        self.triangles, self.edges = surface.points[surface.triangles], surface.points[edges]
        gaps = np.unique(components(len(surface.points), edges)[edges[:, 0]], return_index=True)[1]
        places = [" to ".join(map(point_text, self.edges[k])) for k in gaps[:3]]
        super().__init__(
            f"its surface is not closed: {len(edges)} edges do not lie between exactly two "
            f"triangles, such as the one from {', and the one from '.join(places)}. Make it "
            "watertight, and give thin panels a thickness."
        )


def closed(given: Surface) -> Surface:
    """With two triangles at each edge, and none that touch otherwise."""
    surface = mended(given)
    cut = _without_copies(mended(_cut_at_crossings(surface, _touching(surface))))
    if len(cut.triangles) != len(surface.triangles) or (surface.sharers() != 2).any():
        _refuse_edges(cut, cut.sharers() == 1)
        surface = _with_kinds_of(surface, _round_the_air(cut))
    _refuse_edges(surface, surface.sharers() != 2)
    return surface


def _refuse_edges(surface: Surface, is_wrong: Mask) -> None:
    if is_wrong.any():
        raise OpenSurfaceError(surface, surface.edges[is_wrong])


def _normals(corners: Floats) -> Floats:
    """As long as the area."""
    return np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]) / 2


def _touching(surface: Surface) -> Mask:
    """The triangles that may meet one of another sheet. Sheets end at edges without two sides."""
    corners, slack = surface.points[surface.triangles], surface.rounding
    plain = np.flatnonzero(surface.sharers() == 2)
    pairs = plain[np.lexsort(np.sort(surface.edges[plain], axis=1).T)].reshape(-1, 2) // 3
    sheets, found = components(len(corners), pairs), np.zeros(len(corners), dtype=bool)
    low, high, normals = corners.min(axis=1) - slack, corners.max(axis=1) + slack, _normals(corners)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)

    def straddles(first: Indices, second: Indices) -> Mask:
        heights = ((corners[first] - corners[second, :1]) * normals[second, None]).sum(axis=2)
        return (heights.min(axis=1) <= slack) & (heights.max(axis=1) >= -slack)

    minor = np.flatnonzero(sheets != np.bincount(sheets).argmax())
    for some in np.array_split(minor, 1 + len(minor) * len(corners) // _PAIRS):
        overlap = ((low[some, None] <= high) & (high[some, None] >= low)).all(axis=2)
        rows, second = np.nonzero(overlap & (sheets[some, None] != sheets))
        meets = straddles(first := some[rows], second) & straddles(second, first)
        found[first[meets]] = found[second[meets]] = True
    return found


def _cut_at_crossings(surface: Surface, chosen: Mask) -> Surface:
    """OpenCASCADE cuts the chosen triangles along each other. The pieces have no kind yet."""
    if not chosen.any():
        return surface
    occ, origin = gmsh.model.occ, surface.points.min(axis=0)
    scale, faces = float(np.ptp(surface.points, axis=0).max()), []
    for corners in (surface.points[surface.triangles[chosen]] - origin) / scale:
        a, b, c = (occ.addPoint(*x) for x in corners.tolist())
        loop = occ.addCurveLoop([occ.addLine(*ends) for ends in ((a, b), (b, c), (c, a))])
        faces.append((2, occ.addPlaneSurface([loop])))
    options = {"Geometry.ToleranceBoolean": surface.rounding / scale, "Mesh.MeshSizeMin": 10}
    options |= {"Mesh.MeshSizeExtendFromBoundary": 0, "Mesh.MeshSizeFromPoints": 0}
    before = {name: gmsh.option.getNumber(name) for name in options}
    for name, value in options.items():
        gmsh.option.setNumber(name, value)
    occ.fragment(faces, [])
    occ.synchronize()
    for _, curve in gmsh.model.getEntities(1):
        gmsh.model.mesh.setTransfiniteCurve(curve, 2)
    gmsh.model.mesh.generate(2)
    tags, coordinates, _ = gmsh.model.mesh.getNodes(returnParametricCoord=False)
    by_tag, pieces = np.argsort(tags), gmsh.model.mesh.getElementsByType(TRIANGLE)[1]
    for name, value in before.items():
        gmsh.option.setNumber(name, value)
    gmsh.clear()
    pieces = len(surface.points) + np.searchsorted(tags[by_tag], pieces).reshape(-1, 3)
    triangles = np.vstack([surface.triangles[~chosen], pieces])
    points = np.vstack([surface.points, origin + scale * coordinates.reshape(-1, 3)[by_tag]])
    return replace(surface, points=points, triangles=triangles, kinds=0 * triangles[:, 0])


def _without_copies(surface: Surface) -> Surface:
    kept = np.unique(np.sort(surface.triangles, axis=1), axis=0, return_index=True)[1]
    return replace(surface, triangles=surface.triangles[kept], kinds=surface.kinds[kept])


def _shells(surface: Surface) -> Indices:
    """For both sides of each triangle, the one that its normal points to first: which closed
    shell of sides it is in. Sides are joined across the wedge between them at an edge."""
    points, edges = surface.points, surface.edges
    ends, is_backward = np.sort(edges, axis=1), edges[:, 0] > edges[:, 1]
    axis = points[ends[:, 1]] - points[ends[:, 0]]
    axis /= np.linalg.norm(axis, axis=1, keepdims=True)
    across = np.cross(axis, np.eye(3)[np.abs(axis).argmin(axis=1)])
    apex = points[surface.triangles[:, [2, 0, 1]].ravel()] - points[ends[:, 0]]
    angles = np.arctan2((apex * np.cross(axis, across)).sum(axis=1), (apex * across).sum(axis=1))
    order = np.lexsort([angles, *ends.T])
    is_first = np.r_[True, np.diff(ends[order], axis=0).any(axis=1)]
    following = np.roll(order, -1)
    following[np.roll(is_first, -1)] = order[is_first]
    links = 2 * (order // 3) + is_backward[order], 2 * (following // 3) + ~is_backward[following]
    return components(2 * len(surface.triangles), np.transpose(links)).reshape(-1, 2)


def _round_the_air(surface: Surface) -> Surface:
    """The largest space is the air. The normals of the result point into it."""
    shells, corners = _shells(surface), surface.points[surface.triangles]
    cones = ((corners[:, 0] - corners[0, 0]) * _normals(corners)).sum(axis=1) / 3
    volumes = np.bincount(shells.ravel(), np.outer(cones, [-1, 1]).ravel())  # negative: outside
    air, tiny = int(volumes.argmax()), 1e-9 * volumes.max()
    if (second := np.sort(volumes)[-2]) > volumes[air] / 4:
        LOG.warning(
            f"The model encloses several spaces. Only the largest is meshed, of {volumes[air]:.4g} "
            f"in the file's units; the next has {second:.4g}."
        )

    def is_within(inner: int, outer: int) -> bool:
        own, other = ((shells == x).any(axis=1) for x in (inner, outer))
        is_apart = not np.isin(surface.triangles[own], surface.triangles[other]).any()
        return is_apart and encloses(corners[other], corners[own][0].mean(axis=0))

    bodies = [x for x in np.flatnonzero(volumes < -tiny).tolist() if is_within(x, air)]
    bodies = [x for x in bodies if not any(is_within(x, y) for y in bodies)]
    front, back = np.isin(shells, [air, *bodies]).T
    triangles = np.vstack(
        [surface.triangles[front & ~back], surface.triangles[back & ~front, ::-1]]
    )
    if (front & back).any():
        LOG.warning(
            "The model has faces with air on both sides, as at "
            f"{point_text(corners[front & back][0].mean(axis=0))}. They are left out. Give thin "
            "panels a thickness."
        )
    return replace(surface, triangles=triangles, kinds=0 * triangles[:, 0])


def _with_kinds_of(given: Surface, surface: Surface) -> Surface:
    """Where faces cover each other, as a rug does a floor, the smaller kind counts. But of a model
    with two-sided faces, the side that faces the air does."""
    corners, own = given.points[given.triangles], surface.points[surface.triangles]
    areas = np.linalg.norm(normals := _normals(corners), axis=1)
    sizes, normals = np.bincount(given.kinds, areas)[given.kinds], normals / areas[:, None]
    inward = np.cross(normals[:, None], np.roll(corners, -1, axis=1) - corners)
    inward /= np.linalg.norm(inward, axis=2, keepdims=True)
    planes = np.concatenate([inward, normals[:, None], -normals[:, None]], axis=1)
    offsets = (planes * corners[:, [0, 1, 2, 0, 0]]).sum(axis=2)
    pairs, pieces = [], np.arange(len(own))
    for some in np.array_split(pieces, 1 + len(own) * len(corners) // _PAIRS):
        outside = (offsets[..., None] - planes @ own[some].mean(axis=1).T).max(axis=1)
        faces, columns = np.nonzero(outside <= outside.min(axis=0).clip(0) + given.rounding)
        pairs.append([some[columns], faces])
    piece, face = np.hstack(pairs)
    looks_away = (_normals(own)[piece] * normals[face]).sum(axis=1) < 0
    is_two_sided = len(np.intersect1d(piece[looks_away], piece[~looks_away])) > 0.8 * len(own)
    order = np.lexsort([sizes[face], looks_away & is_two_sided, piece])
    best = face[order][np.unique(piece[order], return_index=True)[1]]
    return replace(surface, kinds=given.kinds[best])
