"""What a coarse, linear mesh of a case tells of its waves: their speeds, and how long they last."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from rimwave.algebra.operator import Operator
from rimwave.case.model import Case
from rimwave.case.open_keys import PULSE_DELAY, PULSE_PITCH
from rimwave.checks.dispersion import Cells, cells_of
from rimwave.checks.sabine import MARGIN, SHARES, sabine_rate
from rimwave.mesh.build import build_domain
from rimwave.mesh.plain import bounding_box
from rimwave.mesh.reference import HIGHEST_LUMPED_ORDER
from rimwave.support.parallel import Comm, largest
from rimwave.system.problem import Problem


def pilot_problem(case: Case, comm: Comm, settings: dict[str, Any] | None = None) -> Problem:
    """Without a layer, whose own fields are not needed."""
    pilot = case.with_settings(pilot_settings(case) | (settings or {}) | {"pml": None})
    return Problem(pilot, build_domain(pilot, comm))


def pilot_settings(case: Case) -> dict[str, Any]:
    """Sources and probes may lie outside its straight cells."""
    settings = {"mesh.order": 1, "mesh.lumped": True, "mesh.parallel": False}
    return settings | dict.fromkeys(["point_source", "probes", "exact", "initial", "output"])


@dataclass(frozen=True)
class Survey:
    problem: Problem
    cells: list[Cells]  # of each material
    speeds: list[float]  # the least in each
    extent: float

    @classmethod
    def of(cls, problem: Problem) -> Self:
        comm, cells = problem.space.comm, cells_of(problem.case, problem.places.materials)
        speeds = [-largest(comm, -float(x.speeds.min(initial=np.inf))) for x in cells]
        low, high = bounding_box(comm, problem.space.domain.nodes)
        return cls(problem, cells, speeds, float(np.linalg.norm(high - low)))

    @property
    def is_damped(self) -> bool:
        return bool(self.problem.system.damping_blocks)

    def can_lump(self, order: int | None) -> bool:
        return (order or 1) <= HIGHEST_LUMPED_ORDER[self.problem.space.domain.cell.name]

    def decay_rate(self, frequency: float, t: float) -> float:
        """Of an amplitude, by the bulk's damping and Sabine's formula alone."""
        problem, system = self.problem, self.problem.system
        ones = problem.vector(u=np.ones(problem.space.whole.size))
        terms = {x: c for x, c in system.loss_damping(t).terms.items() if not x.on_wall}
        in_bulk = system.dot(ones, Operator(system.layout, terms) @ ones) / system.dot(
            ones, system.mass @ ones
        )
        return max(in_bulk, 0) / 2 + sabine_rate(problem, frequency, min(self.speeds))

    def decay_time(self, case: Case, frequency: float) -> float:
        """In which a pulse that reaches up to this frequency falls by time.until_decay."""
        nepers = (case.time.until_decay or 0) * math.log(10) / 20
        rate = min(self.decay_rate(x * frequency, case.time.end) for x in (0.25, *SHARES))
        lasting = MARGIN * nepers / rate if rate > 0 else math.inf
        crossing = self.extent / min(self.speeds)
        return 2 * PULSE_DELAY / (PULSE_PITCH * frequency) + (
            min(lasting, 2 * crossing) if case.pml else lasting
        )

    def ringing_time(self, case: Case) -> float:
        """The root mean square of the delay in a response, weighted by its energy."""
        crossing = self.extent / min(self.speeds)
        rate = min(self.decay_rate(x * (case.mesh.frequency or 0), case.time.end) for x in SHARES)
        lasting = math.hypot(MARGIN / (math.sqrt(2) * rate), crossing / 2) if rate > 0 else math.inf
        return min(lasting, crossing if case.pml else math.inf, case.time.duration / math.sqrt(3))
