"""The system of ordinary differential equations: all that a time scheme may know."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from rimwave.algebra.blocks import Block
from rimwave.algebra.layout import Layout
from rimwave.algebra.operator import Operator, total_of
from rimwave.elements.data import Datum
from rimwave.equations.terms import CellTable, DampingTerm, LoadTerm, NodalSource, PrescribedValues
from rimwave.support.arrays import Floats, Indices
from rimwave.support.errors import InputError
from rimwave.support.parallel import together, total


class System:
    """M u'' + B(t) u' + K u = F(t, u), with u prescribed at the unknowns `fixed`.

    Vectors are NumPy arrays of this rank's own unknowns. Every method is collective.
    """

    def __init__(
        self,
        mass: Operator,
        stiffness: Operator,
        nodal_springs: Operator,
        damping: list[DampingTerm],
        loads: list[LoadTerm],
        prescribed: list[PrescribedValues],
        end: float,
        cells: CellTable,
    ) -> None:
        self.mass = mass
        self.stiffness = stiffness
        self.nodal_springs = nodal_springs  # the part of K on walls' own unknowns other than w
        self.end, self.cells, self.has_load = end, cells, bool(loads)
        self.layout: Layout = mass.layout
        self.comm = self.layout.comm
        self.fixed: Indices = np.concatenate([np.empty(0, int), *(x.places for x in prescribed)])
        self.fixed_values_move = any("t" in x.data[0].variables for x in prescribed)
        self._damping = damping
        self._loads = loads
        self._prescribed = prescribed
        self.sources = [x for x in loads if isinstance(x, NodalSource) and x.depends_on_solution]

    @property
    def load_depends_on_solution(self) -> bool:
        return bool(self.sources)

    @property
    def is_linear(self) -> bool:
        return all(source.is_linear for source in self.sources)

    @property
    def data(self) -> list[Datum]:
        """Every formula that is evaluated as the run goes on."""
        data = [datum for term in self._damping for datum in term.data]
        data += [datum for term in self._loads for datum in term.data]
        data += [datum for values in self._prescribed for datum in values.data[:2]]
        return data + [x.source for x in self.sources]

    def damping(self, t: float) -> Operator:
        """B(t)."""
        terms: dict[Block, float] = {}
        for term in self._damping:
            block, factor = term.at(t)
            terms[block] = terms.get(block, 0.0) + factor
        return Operator(self.layout, terms)

    @cached_property
    def damping_blocks(self) -> list[Block]:
        """Also those whose factor is 0 at times."""
        return [term.at(self.end / 2)[0] for term in self._damping]

    @cached_property
    def is_nodal(self) -> bool:
        """Whether M and B couple only unknowns at the same node."""
        return self.mass.is_nodal and all(block.is_nodal for block in self.damping_blocks)

    @cached_property
    def lumped_mass(self) -> Floats:
        return self.mass.diagonal()

    def load(self, t: float, u: Floats) -> Floats:
        """F(t, u)."""
        if not self._loads:
            return np.zeros(len(u))
        local = self.layout.with_ghosts(u) if self.sources else u
        return total_of(self.layout, [term.at(t, local) for term in self._loads])

    def load_jacobian(self, t: float, u: Floats) -> Operator:
        """The derivative of F with respect to u."""
        local = self.layout.with_ghosts(u)
        blocks = [block for source in self.sources for block in source.jacobians(t, local)]
        return Operator(self.layout, dict.fromkeys(blocks, 1.0))

    def prescribed(self, t: float, derivative: int = 0) -> Floats:
        """u at the unknowns `fixed`, or its first or second derivative in time."""
        if not self._prescribed:
            return np.empty(0)
        return np.concatenate([[], *(x.data[derivative](t=t) for x in self._prescribed)])

    def dot(self, left: Floats, right: Floats) -> float:
        return float(total(self.comm, [float(np.vdot(left, right))])[0])

    def check_data(self, u: Floats, t: float, later: Iterable[float]) -> None:
        """Name the formula, if any, that is not finite for u at t, or for any u at later times."""
        local = self.layout.with_ghosts(u)
        data = [datum for term in self._loads for datum in term.data]
        data += [datum for values in self._prescribed for datum in values.data[:2]]
        damping = [datum for term in self._damping for datum in term.data]
        with together(self.comm):
            for source in self.sources:
                source.source.checked(t=t, **source.arguments(local))
            for datum in data:
                datum.checked(t=t)
            for time in later:
                for datum in data + damping:
                    datum.checked(t=time)

    def check_damping_at_start(self) -> None:
        try:
            with together(self.comm):
                for datum in (datum for term in self._damping for datum in term.data):
                    datum.checked(t=0.0)
        except InputError as error:
            raise InputError(
                f"{error} This scheme needs the damping at t = 0; revised-imex and gauss do not."
            ) from None
