"""How much of a run's rate of decay may be owed to its mesh and its step."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from rimwave.checks.dispersion import cells_of, census_of, speed_error, typical_crossing
from rimwave.mesh.plain import bounding_box
from rimwave.stepping.estimate import phase_constant
from rimwave.stepping.stepper import Stepper
from rimwave.support.arrays import Floats
from rimwave.support.parallel import largest
from rimwave.system.problem import Problem


@dataclass(frozen=True)
class Resolution:
    """A wave meets a damping less often if it travels too slowly. So the error of a rate is that
    of the group velocity, which is the phase's times one more than the order."""

    step: float
    is_adaptive: bool
    order_in_time: int
    phase_error: float
    cell_crossing: float  # the time that a wave takes
    domain_crossing: float
    pitch: float  # the squared frequency that needs no wave
    order_in_space: int
    lumped: bool

    @classmethod
    def of(cls, problem: Problem, stepper: Stepper) -> Self:
        """It is collective."""
        space, scheme, comm = problem.space, stepper.scheme, problem.space.comm
        cells = cells_of(problem.case, problem.places.materials)
        census = census_of(comm, cells)
        low, high = bounding_box(comm, space.domain.nodes)
        crossing = typical_crossing(census, space.order)
        order = scheme.order_at(stepper.step_size)
        return cls(
            stepper.step_size,
            bool(problem.case.time.tolerance),
            order,
            max(abs(scheme.phase_error or 0) * (order == scheme.order), phase_constant(order)),
            crossing,
            float(
                (high - low).max() * np.average(census[:, 0] / census[:, 2], weights=census[:, 1])
            ),
            largest(comm, max(float(x.pitches.max(initial=0)) for x in cells)),
            space.order,
            problem.case.mesh.lumped,
        )

    def errors(self, t: Floats, frequencies: Floats) -> tuple[Floats, Floats]:
        """By the mesh and by the step, as shares of the rate."""
        steps = np.minimum(np.gradient(t), self.step) / 2 if self.is_adaptive else self.step
        by_step = self.phase_error * (frequencies * steps) ** self.order_in_time
        angles = np.sqrt(np.maximum(frequencies**2 - self.pitch, 0)) * self.cell_crossing
        by_mesh = speed_error(angles, self.order_in_space, self.lumped)
        return (2 * self.order_in_space + 1) * by_mesh, (self.order_in_time + 1) * by_step
