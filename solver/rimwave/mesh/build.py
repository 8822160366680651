"""From a case's [mesh] table to a checked domain."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from rimwave.case.model import Case, path_to
from rimwave.case.tables import Mesh
from rimwave.mesh import MSH_SUFFIXES, XDMF_SUFFIXES
from rimwave.mesh.domain import Domain, distribute
from rimwave.mesh.plain import PlainMesh, flattened
from rimwave.mesh.quality import refuse_folded_cells
from rimwave.mesh.reference import ReferenceCell
from rimwave.mesh.resample import refined, with_order
from rimwave.support.errors import InputError
from rimwave.support.parallel import Comm, together, total_memory, warn

_GMSH_LIBRARIES = "libglu1-mesa libgl1 libxrender1 libxcursor1 libxft2 libxinerama1 libgomp1"


def build_domain(case: Case, comm: Comm) -> Domain:
    settings = case.mesh
    budget = _Budget(total_memory(comm))
    if settings.file is None:
        with _gmsh_loaded():
            from rimwave.mesh.shapes import shape_of
        shape = shape_of(settings)
        cell = ReferenceCell(shape.cell, settings.order or 2)
        with _blamed_on(f"mesh: the {settings.shape}"):
            budget.check(cell, shape.cell_count, settings.refine)
            domain = _checked_domain(comm, _from_root(comm, shape.mesh))
    else:
        path = path_to(case, settings.file)
        with _blamed_on(f"mesh.file {path}"):
            domain = _from_file(case, path, comm, budget)
    if settings.lumped and domain.cell.is_simplex:
        raise InputError(
            "mesh.lumped needs quadrilaterals or hexahedra. Change the cells, or remove it."
        )
    return domain


class _Budget:
    """Refuses a mesh that cannot fit, before any time is spent on it."""

    def __init__(self, memory: int) -> None:
        self._memory = memory

    def check(self, cell: ReferenceCell, cell_count: float, refine: int = 0) -> None:
        cell_count *= 2 ** (cell.dimension * refine)
        unknowns = cell_count * cell.order**cell.dimension
        unknowns /= math.factorial(cell.dimension) if cell.is_simplex else 1
        # Somewhat below what runs take, so that nothing that would fit is refused.
        needed = 400 * unknowns + 25 * cell_count * len(cell.nodes) ** 2
        if needed > self._memory:
            raise InputError(
                f"about {unknowns:.2g} unknowns would need over {needed / 1e9:.3g} GB of memory, "
                f"and this job has {self._memory / 1e9:.3g} GB. Enlarge mesh.size, lower "
                "mesh.refine or mesh.order, or run on more nodes."
            )


def _from_file(case: Case, path: Path, comm: Comm, budget: _Budget) -> Domain:
    settings = case.mesh
    kind = path.suffix.lower()
    with together(comm):
        try:
            path.open("rb").close()
        except OSError as error:
            raise InputError(f"{error.strerror}. The path is relative to the case file.") from None
    if settings.facet_file and kind not in XDMF_SUFFIXES:
        raise InputError("mesh.facet_file goes with XDMF only. Remove it.")
    if kind == ".geo":
        domain = _checked_domain(comm, _from_root(comm, lambda: _script(path, settings, budget)))
    else:
        domain = _checked_domain(comm, _stored_mesh(case, path, comm))
        if settings.size:
            warn(comm, "mesh.size has no effect on a stored mesh. Use mesh.refine.")
        order = settings.order or domain.cell.order
        cell_count = comm.allreduce(len(domain.cell_ids))
        budget.check(ReferenceCell(domain.cell.name, order), cell_count, settings.refine)
        for _ in range(settings.refine):
            domain = refined(domain)
        if order != domain.cell.order:
            domain = with_order(domain, order)
            refuse_folded_cells(domain)
    if settings.cell not in (None, domain.cell.name):
        warn(comm, f"mesh.cell has no effect on a file. Each of its cells is a {domain.cell.name}.")
    return domain


def _stored_mesh(case: Case, path: Path, comm: Comm) -> PlainMesh:
    if path.suffix.lower() in XDMF_SUFFIXES:
        from rimwave.mesh.xdmf import read_xdmf

        facets = case.mesh.facet_file
        return read_xdmf(comm, path, path_to(case, facets) if facets else None)
    if path.suffix.lower() not in MSH_SUFFIXES:
        raise InputError(f"'{path.suffix}' is not a known kind of mesh. Give .msh, .geo or .xdmf.")
    with _gmsh_loaded():
        from rimwave.mesh.gmsh_files import read_msh
    return _from_root(comm, lambda: read_msh(path))


def _script(path: Path, settings: Mesh, budget: _Budget) -> PlainMesh:
    with _gmsh_loaded():
        from rimwave.mesh.gmsh_files import mesh_script
    return mesh_script(path, settings.order, settings.refine, settings.size, check=budget.check)


def _from_root(comm: Comm, read: Callable[[], PlainMesh]) -> PlainMesh:
    with together(comm):
        whole = read() if comm.rank == 0 else None
    empty = comm.bcast(whole and whole.empty_share())
    return whole or empty


def _checked_domain(comm: Comm, plain: PlainMesh) -> Domain:
    domain = distribute(comm, flattened(comm, plain))
    refuse_folded_cells(domain)
    return domain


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
