"""A matrix in which t cannot be told from x, and its derivative in time."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import ufl
from ufl.algorithms import expand_derivatives

from rimwave.algebra.blocks import Block
from rimwave.fem.data import Datum
from rimwave.forms.assembly import Compiled, Workspace
from rimwave.formula.calculus import derivative


class Reassembled:
    """g(t) times the matrix of a form that holds t."""

    def __init__(self, pace: Datum, form: Any, workspace: Workspace, signals: list[Datum]) -> None:
        self.data, self._form, self._workspace = [pace, *signals], form, workspace
        self._compiled = Compiled(form, workspace)
        self._block = lru_cache(maxsize=4)(self._assembled)

    def _assembled(self, t: float) -> Block:
        self._workspace.set(t)
        return self._workspace.block(self._compiled.matrix())

    def at(self, t: float) -> tuple[Block, float]:
        return self._block(t), self.data[0].at_time(t)

    @cached_property
    def rate(self) -> "_Rate":
        workspace, pace = self._workspace, self.data[0]
        t = ufl.variable(workspace.t)
        slope = expand_derivatives(ufl.diff(ufl.replace(self._form, {workspace.t: t}), t))
        compiled = None if slope.empty() else Compiled(slope, workspace)
        return _Rate(self, pace.part(derivative(pace.expression, "t")), compiled, workspace)


@dataclass
class _Rate:
    """g′ A + g A′."""

    term: Reassembled
    pace_rate: Datum
    form_rate: Compiled | None
    workspace: Workspace

    @property
    def data(self) -> list[Datum]:
        return self.term.data

    @property
    def rate(self) -> "_Rate":
        raise TypeError("no scheme takes a second derivative of K")

    def at(self, t: float) -> tuple[Block, float]:
        block, pace = self.term.at(t)
        matrix = self.pace_rate.at_time(t) * block.matrix
        if self.form_rate:
            self.workspace.set(t)
            matrix = matrix + pace * self.form_rate.matrix()
        return self.workspace.block(matrix), 1.0
