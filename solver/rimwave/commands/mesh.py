"""What a case's mesh holds."""

from dataclasses import dataclass, replace
from pathlib import Path

from mpi4py import MPI

import numpy as np

from rimwave.case.model import Case
from rimwave.checks.dispersion import cells_of, census_of, highest_frequency
from rimwave.fem.space import Space, space_for
from rimwave.mesh.build import build_domain
from rimwave.mesh.plain import PlainMesh, bounding_box
from rimwave.mesh.quality import Quality, measure, quality
from rimwave.mesh.sheets import cut_along_sheets
from rimwave.output.drawing import Drawing
from rimwave.output.folder import Folder, claimed
from rimwave.output.ordering import NodeOrdering
from rimwave.output.shared_file import SharedFile
from rimwave.output.vtu import write_vtu
from rimwave.output.xdmf import xdmf_files
from rimwave.support.parallel import Comm, on_root
from rimwave.system.places import place_boundaries, place_materials


@dataclass(frozen=True)
class GroupSurvey:
    kind: str
    number: int
    name: str
    elements: int
    measure: float


@dataclass(frozen=True)
class Survey:
    cell: str
    order: int
    cells: int
    nodes: int
    volume: float
    boundary: float
    extent: list[tuple[float, float]]
    quality: Quality
    groups: list[GroupSurvey]


def survey(space: Space) -> Survey:
    domain, top = space.domain, space.domain.dimension
    groups = []
    for group in domain.groups:
        count = domain.count(group.dimension, group.members)
        kind = "cells"
        if group.dimension < top:
            exterior = domain.count(top - 1, np.intersect1d(group.members, domain.boundary))
            kind = (
                "boundary" if exterior == count else "partly interior" if exterior else "interior"
            )
            kind = f"{group.strays} facets of no cell" if group.strays else kind
        size = measure(domain, group.dimension, group.members)
        groups.append(GroupSurvey(kind, group.number, group.name, count, size))
    cells = np.arange(len(domain.cell_ids), dtype=np.int32)
    return Survey(
        domain.cell.name,
        space.order,
        domain.count(top, cells),
        domain.comm.allreduce(space.owned),
        measure(domain, top, cells),
        measure(domain, top - 1, domain.boundary),
        list(zip(*(x.tolist() for x in bounding_box(domain.comm, domain.nodes)), strict=True)),
        quality(domain),
        groups,
    )


def highest_frequencies(space: Space, case: Case) -> dict[str, tuple[float, float]]:
    """For each material, that which the mesh carries for ten periods, and its mean wave speed."""
    found = {}
    for material in place_materials(case, space):
        with np.errstate(all="ignore"):
            census = census_of(space.comm, cells_of(case, [material]))
        if len(census):
            speed = float(np.average(census[:, 2] / census[:, 0], weights=census[:, 1]))
            found[material.key] = highest_frequency(census, space.order, case.mesh.lumped), speed
    return found


def export_mesh(space: Space, case: Case, output: Path | None, overwrite: bool) -> Path:
    """Check the case's walls against the mesh, and write it for rimwave and for ParaView."""
    place_boundaries(case, space_for(case, cut_along_sheets(case, space.domain)))
    drawing = Drawing(NodeOrdering(space, spread=False), space.order)
    mesh = replace(drawing.mesh, groups=drawing.groups() if space.domain.dimension > 1 else [])
    with claimed(
        space.comm, output, case.name, "mesh", overwrite=overwrite, resume=False
    ) as folder:
        on_root(space.comm, lambda: _write(folder, mesh))
    return folder.path


def space_of(case: Case, comm: Comm) -> Space:
    return space_for(case, build_domain(case, comm))


def _write(folder: Folder, mesh: PlainMesh) -> None:
    folder.start_afresh("mesh")
    for name, content in xdmf_files(mesh, "mesh").items() if mesh.cell.dimension > 1 else []:
        with folder.replacing(name) as file:
            file.write(content)
    with folder.replacing("mesh.vtu") as file:
        write_vtu(SharedFile(MPI.COMM_SELF, Path(file.name), file), mesh, {})
