"""Refuses a mesh that cannot fit into memory, before any time is spent on it."""

import math
from dataclasses import dataclass

from rimwave.mesh.reference import ReferenceCell
from rimwave.support.errors import InputError


@dataclass(frozen=True)
class Budget:
    memory: float = math.inf
    lumped: bool = False  # such a run needs no matrix

    def check(self, cell: ReferenceCell, cell_count: float, refine: int = 0) -> None:
        cell_count *= 2 ** (cell.dimension * refine)
        unknowns = cell_count * cell.order**cell.dimension
        unknowns /= math.factorial(cell.dimension) if cell.is_simplex else 1
        # Somewhat below what runs take, so that nothing that would fit is refused.
        needed = (
            200 * unknowns if self.lumped else 400 * unknowns + 12 * cell_count * cell.node_count**2
        )
        if needed > self.memory:
            raise InputError(
                f"about {unknowns:.2g} unknowns would need over {needed / 1e9:.3g} GB of memory, "
                f"and this job can count on {self.memory / 1e9:.3g} GB. Enlarge mesh.size, lower "
                "mesh.refine or mesh.order, lift any 'ulimit -v', or run on more nodes."
            )
