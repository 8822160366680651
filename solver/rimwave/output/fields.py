"""Fields for ParaView."""

from functools import cached_property
from xml.etree.ElementTree import ParseError

import numpy as np

from rimwave.case.tables import Output
from rimwave.output.drawing import Drawing
from rimwave.output.folder import Folder
from rimwave.output.ordering import NodeOrdering
from rimwave.output.schedule import Schedule
from rimwave.output.shared_file import replacing
from rimwave.output.vtu import pvd_text, read_pvd, write_vtu
from rimwave.physics.terms import NAMED_FIELDS
from rimwave.schemes.state import State
from rimwave.support.arrays import Floats, Indices
from rimwave.support.parallel import on_root
from rimwave.system.problem import Problem

INDEX = "fields.pvd"
KINETIC, ACOUSTIC = 1, 2  # the bits of the field "boundary": the walls of each named field


class Fields:
    """Each time has a file of its own, so a reader never meets a half-written one."""

    def __init__(
        self, problem: Problem, ordering: NodeOrdering, folder: Folder, keep_until: float
    ) -> None:
        self._problem, self._ordering, self._folder = problem, ordering, folder
        self._settings: Output = problem.case.output
        self._schedule = Schedule(
            problem.system.start, self._settings.fields_every, self._settings.fields_at
        )
        earlier = on_root(problem.space.comm, lambda: _listed(folder))
        self._written = [entry for entry in earlier if entry[0] <= keep_until]
        names = [folder.path / name for _, name in self._written]
        self.kept = on_root(problem.space.comm, lambda: sum(x.exists() for x in names))
        self.count = len(names)  # that there should be
        if earlier:
            on_root(problem.space.comm, lambda: folder.write(INDEX, pvd_text(self._written)))

    def record(self, state: State, before: float, at_an_end: bool) -> None:
        """Note a step from the time `before`."""
        if state.t == self._schedule.start:
            due = state.t in self._settings.fields_at
        else:
            due = self._schedule.passed(before, state.t)
        if due or (at_an_end and self._settings.fields_every):
            self.write(state.t, state.u, state.v)

    @cached_property
    def _drawing(self) -> Drawing:
        return Drawing(self._ordering, on=self._settings.fields_on)

    @cached_property
    def _marks(self) -> Indices:
        problem = self._problem
        marks = (
            bit * self._drawing.marks(list(map(problem.places.entities, problem.walls_of(field))))
            for bit, field in zip((KINETIC, ACOUSTIC), NAMED_FIELDS, strict=True)
        )
        return np.asarray(sum(marks), np.uint8)

    def write(self, t: float, u: Floats, v: Floats) -> None:
        space, drawing = self._problem.space, self._drawing
        if self._written and self._written[-1][0] >= t:
            return
        self._problem.layout.pool.release()
        problem, marks, fields = self._problem, self._marks, {}
        for order, vector in enumerate((u, v)):
            for field in problem.named_fields:
                values = drawing.values(problem.nodal(vector, field.name))
                if space.whole not in problem.regions_of(field):
                    values *= (marks & ACOUSTIC) > 0
                fields[field.velocity if order else field.name] = values
        mesh, file_name = drawing.mesh, f"fields/{self.count:06d}.vtu"
        with replacing(space.comm, self._folder, file_name, self._ordering.spread) as file:
            write_vtu(file, mesh, {**fields, "boundary": marks})
        self._written.append((t, file_name))
        self.count += 1
        on_root(space.comm, lambda: self._folder.write(INDEX, pvd_text(self._written)))


def _listed(folder: Folder) -> list[tuple[float, str]]:
    try:
        return read_pvd(folder.path / INDEX)
    except ParseError:  # the recorder will say that entries are missing
        return []
