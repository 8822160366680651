"""From a case's [mesh] table to a checked domain."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import dolfinx
import numpy as np

from rimwave.case import mesh_files
from rimwave.case.model import Case, path_to
from rimwave.case.tables import Mesh
from rimwave.mesh.balance import balanced
from rimwave.mesh.borrowed import Borrowed
from rimwave.mesh.budget import Budget
from rimwave.mesh.domain import Domain, distribute
from rimwave.mesh.plain import PlainMesh, bounding_box, flattened
from rimwave.mesh.quality import refuse_folded_cells
from rimwave.mesh.readers.interval import interval
from rimwave.mesh.readers.worker import in_child
from rimwave.mesh.reference import HIGHEST_LUMPED_ORDER, HIGHEST_ORDER, ReferenceCell
from rimwave.mesh.resample import refined, refined_on, with_order
from rimwave.mesh.staging import is_large
from rimwave.support.errors import InputError
from rimwave.support.parallel import Comm, gathered, together, total_memory, warn

if TYPE_CHECKING:
    from rimwave.mesh.readers.meshing import Meshed

_GMSH_LIBRARIES = "libglu1-mesa libgl1 libxrender1 libxcursor1 libxft2 libxinerama1 libgomp1"
_is_gmsh_alone = ContextVar("is_gmsh_alone", default=False)


@contextmanager
def gmsh_alone(is_so: bool) -> Iterator[None]:
    """To resume on a mesh that Gmsh made whole, however large, as the ranks' nodes would differ."""
    token = _is_gmsh_alone.set(is_so)
    try:
        yield
    finally:
        _is_gmsh_alone.reset(token)


def build_domain(case: Case, comm: Comm, borrowed: Borrowed | None = None) -> Domain:
    if (scalar := np.dtype(dolfinx.default_scalar_type)) != np.float64:
        raise InputError(
            f"this DOLFINx is built for {scalar}, and rimwave needs real double precision. Install "
            "a real build, as pip's dolfinx-solver-real; see docs/install.md."
        )
    if _is_gmsh_alone.get():
        case = case.model_copy(update={"mesh": case.mesh.model_copy(update={"parallel": False})})
    settings, budget = case.mesh, Budget(total_memory(comm), case.mesh.lumped)
    if borrowed:
        domain = _from_borrowed(settings, comm, borrowed)
    elif not (settings.shape or settings.file):
        raise InputError("mesh: give either 'shape' or 'file'.")
    elif settings.shape == "interval":
        domain = _from_interval(settings, comm, budget)
    elif settings.file is None:
        domain = _from_shape(settings, periodic_pairs(case), comm, budget)
    else:
        path = path_to(case, settings.file)
        with _blamed_on(f"mesh.file {path}"):
            domain = _from_file(case, path, comm, budget)
    _check_symmetry(settings, domain)
    return balanced(domain, case)


def demands_on_mesh(case: Case) -> list[object]:
    """Cases with the same ones can share a domain."""
    sheets = [(type(x), x.on) for x in case.boundary if x.on and x.sheet in ("apart", "coupled")]
    return [case.to_dict()["mesh"], periodic_pairs(case), sheets]


def periodic_pairs(case: Case) -> list[set[str]]:
    pairs = filter(None, (wall.joined_groups for wall in case.boundary))
    return [{str(group).strip().lower() for group in pair} for pair in pairs]


def _check_order(cell: str, order: int, lumped: bool) -> None:
    highest = HIGHEST_LUMPED_ORDER[cell] if lumped else HIGHEST_ORDER
    if order > highest:
        raise InputError(
            f"{'a lumped' if lumped else 'without mesh.lumped, a'} {cell} has an order of at most "
            f"{highest}, not {order}. Set mesh.order = {highest}."
        )


def _check_symmetry(settings: Mesh, domain: Domain) -> None:
    if not settings.symmetry:
        return
    most, kinds = (
        (2, "an interval or a 2D mesh") if settings.symmetry == "axial" else (1, "an interval")
    )
    if domain.dimension > most:
        raise InputError(
            f"mesh.symmetry: '{settings.symmetry}' needs {kinds}. Use one, or remove it."
        )
    low, high = bounding_box(domain.comm, domain.nodes)
    if low[0] < -1e-9 * (high - low).max():
        raise InputError(
            f"mesh.symmetry: the mesh crosses the axis x = 0, and reaches x = {low[0]:g}. "
            "Mesh only the half with x ≥ 0."
        )


def _from_borrowed(settings: Mesh, comm: Comm, borrowed: Borrowed) -> Domain:
    for name in (
        "shape",
        "file",
        "facet_file",
        "size",
        "sizes",
        "unit",
        "frequency",
        "refine",
        "cell",
    ):
        if getattr(settings, name):
            raise InputError(f"mesh.{name} cannot go with a mesh of your own. Remove it.")
    domain = borrowed.domain(comm)
    order = settings.order or max(domain.cell.order, 2)
    with _blamed_on("mesh"):
        _check_order(domain.cell.name, order, settings.lumped)
        refuse_folded_cells(domain)
    return replace(domain, solution_order=order)


def _from_interval(settings: Mesh, comm: Comm, budget: Budget) -> Domain:
    with _blamed_on("mesh: the interval"):
        _check_order("interval", order := settings.order or 2, settings.lumped)
        plain = interval(settings, order, budget)
        domain = distribute(comm, plain if comm.rank == 0 else plain.empty_share())
    return replace(domain, solution_order=order)


def _from_shape(settings: Mesh, pairs: list[set[str]], comm: Comm, budget: Budget) -> Domain:
    with _gmsh_loaded():
        from rimwave.mesh.readers.shapes import shape_of
    shape = shape_of(settings, pairs)
    with _blamed_on(f"mesh: the {settings.shape}"):
        order = settings.order or 2
        _check_order(shape.cell, order, settings.lumped)
        budget.check(ReferenceCell(shape.cell, order), shape.cell_count, settings.refine)
        job = shape.mesh if shape.is_quick else partial(in_child, shape.from_a_coarse_one().mesh)
        made = _from_root(comm, job)
        plain = flattened(comm, made.mesh)
        if made.is_first_stage:
            return _second_stage(distribute(comm, plain), made.refinements, order)
        return replace(_checked_domain(comm, plain), solution_order=order)


def _second_stage(coarse: Domain, refinements: int, order: int) -> Domain:
    domain = refined_on(coarse, refinements, order)
    refuse_folded_cells(coarse if coarse.cell.order == 1 else domain)
    return replace(domain, solution_order=order, is_refined_in_parallel=True)


def _from_file(case: Case, path: Path, comm: Comm, budget: Budget) -> Domain:
    settings, kind = case.mesh, path.suffix.lower()
    with together(comm):
        try:
            path.open("rb").close()
        except OSError as error:
            raise InputError(f"{error.strerror}. The path is relative to the case file.") from None
    if kind not in mesh_files.MESH_SUFFIXES:
        known = ", ".join(mesh_files.MESH_SUFFIXES)
        raise InputError(f"'{path.suffix}' is not a known kind of mesh. Give one of {known}.")
    if settings.facet_file and kind not in mesh_files.XDMF_SUFFIXES:
        raise InputError("mesh.facet_file goes with XDMF only. Remove it.")
    if kind in mesh_files.GEOMETRY_SUFFIXES:
        plain, order, refinements, has_slits, is_first_stage = _meshed(path, settings, comm, budget)
    else:
        plain = _stored_mesh(case, path, comm)
        order, refinements = settings.order or plain.cell.order, settings.refine
        has_slits = is_first_stage = False
        if settings.size or settings.sizes:
            warn(comm, "mesh.size has no effect on a stored mesh. Use mesh.refine.")
    _check_order(plain.cell.name, order, settings.lumped)
    plain = flattened(
        comm, replace(plain, nodes=settings.scale * plain.nodes) if settings.unit else plain
    )
    domain = distribute(comm, plain) if is_first_stage else _checked_domain(comm, plain)
    _check_joins(domain, plain, has_slits)
    cell_count = comm.allreduce(len(domain.cell_ids))
    budget.check(ReferenceCell(domain.cell.name, order), cell_count, refinements)
    if settings.cell not in (None, domain.cell.name):
        warn(comm, f"mesh.cell has no effect on a file. Each of its cells is a {domain.cell.name}.")
    if is_first_stage:
        return _second_stage(domain, refinements, order)
    for _ in range(refinements):
        domain = refined(domain)
    if order < domain.cell.order or (order > domain.cell.order and not settings.lumped):
        domain = with_order(domain, order)
        refuse_folded_cells(domain)
    return replace(domain, solution_order=order)


def _stored_mesh(case: Case, path: Path, comm: Comm) -> PlainMesh:
    if path.suffix.lower() in mesh_files.XDMF_SUFFIXES:
        from rimwave.mesh.readers.xdmf import read_xdmf

        facets = case.mesh.facet_file
        return read_xdmf(comm, path, path_to(case, facets) if facets else None)
    with _gmsh_loaded():
        from rimwave.mesh.readers.meshing import Meshed
        from rimwave.mesh.readers.stored import read_foreign, read_msh

    def read() -> Meshed:
        is_msh = path.suffix.lower() in mesh_files.MSH_SUFFIXES
        return Meshed(
            read_msh(path, bool(periodic_pairs(case)))
            if is_msh
            else in_child(partial(read_foreign, path)),
            0,
            0,
        )

    return _from_root(comm, read).mesh


def _meshed(path: Path, settings: Mesh, comm: Comm, budget: Budget) -> "Meshed":
    with _gmsh_loaded():
        from rimwave.mesh.readers.meshing import Request
        from rimwave.mesh.readers.scripts import mesh_script
        from rimwave.mesh.readers.solids import mesh_solids
    size = settings.size and settings.size / settings.scale
    sizes = {name: x / settings.scale for name, x in (settings.sizes or {}).items()}
    request = Request(
        size, settings.order, settings.refine, budget, parallel=settings.parallel, sizes=sizes
    )
    job = partial(mesh_script, path, request)
    if path.suffix.lower() != ".geo":  # a script has its own say in how it is meshed
        job = partial(mesh_solids, path, replace(request, polish=settings.lumped))
    return _from_root(comm, lambda: in_child(job))


def _from_root(comm: Comm, read: Callable[[], "Meshed"]) -> "Meshed":
    with together(comm):
        whole = read() if comm.rank == 0 else None
    empty = comm.bcast(whole and whole._replace(mesh=whole.mesh.empty_share()))
    return whole or empty


def _checked_domain(comm: Comm, plain: PlainMesh) -> Domain:
    domain = distribute(comm, plain)
    refuse_folded_cells(domain)
    return domain


def _check_joins(domain: Domain, plain: PlainMesh, has_slits: bool) -> None:
    """Of the whole mesh, or if that is large, of each rank's part by itself."""
    from rimwave.mesh.soundness import check_joins  # its tree is slow to import

    comm = domain.comm
    if is_large(domain.cell, comm.allreduce(len(plain.cells))):
        part = PlainMesh(domain.cell, domain.nodes, domain.cell_nodes, [])
    else:
        part = replace(plain, nodes=gathered(comm, plain.nodes), cells=gathered(comm, plain.cells))
    with together(comm):
        doubt = check_joins(part, has_slits) if len(part.cells) else None
    if doubt := next(filter(None, comm.allgather(doubt)), None):
        warn(comm, doubt)


@contextmanager
def _blamed_on(subject: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{subject}: {error}") from None


@contextmanager
def _gmsh_loaded() -> Iterator[None]:
    """Gmsh is imported late: a cluster without its libraries can still run on XDMF."""
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Gmsh cannot start: {error}. On Debian or Ubuntu, run\n"
            f"  sudo apt-get install {_GMSH_LIBRARIES}"
        ) from None
