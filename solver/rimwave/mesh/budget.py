"""Refuses a mesh that cannot fit into memory, before any time is spent on it."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

from rimwave.mesh.reference import ReferenceCell
from rimwave.support.errors import InputError, RimwaveError

_MOST_UNKNOWNS = 2**31 - 1  # PETSc numbers them in 32 bits
_allowance = ContextVar("allowance", default=math.inf)


class OverAllowanceError(RimwaveError):
    """The case is sound, and needs more ranks than it was given."""


@contextmanager
def allowing(nodes: float) -> Iterator[None]:
    """A larger mesh raises OverAllowanceError."""
    token = _allowance.set(nodes)
    try:
        yield
    finally:
        _allowance.reset(token)


@dataclass(frozen=True)
class Budget:
    memory: float = math.inf
    lumped: bool = False  # such a run needs no matrix
    allowance: float = field(default_factory=_allowance.get)

    def check(self, cell: ReferenceCell, cell_count: float, refine: int = 0) -> None:
        cell_count *= 2 ** (cell.dimension * refine)
        unknowns = cell_count * cell.nodes_for_each
        if unknowns > self.allowance:
            raise OverAllowanceError
        # Somewhat below what runs take, so that nothing that would fit is refused.
        needed = (
            250 * unknowns if self.lumped else 400 * unknowns + 12 * cell_count * cell.node_count**2
        )
        if needed > self.memory:
            raise InputError(
                f"about {unknowns:.2g} unknowns would need over {needed / 1e9:.3g} GB of memory, "
                f"and this job can count on {self.memory / 1e9:.3g} GB. Enlarge mesh.size, lower "
                "mesh.refine or mesh.order, lift any 'ulimit -v', or run on more nodes."
            )
        if unknowns > _MOST_UNKNOWNS:
            raise InputError(
                f"about {unknowns:.2g} unknowns are more than PETSc can number, which is "
                f"{_MOST_UNKNOWNS:.2g}. Enlarge mesh.size, or lower mesh.refine or mesh.order."
            )
