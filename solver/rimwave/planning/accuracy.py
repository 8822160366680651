"""How fine the mesh and the step must be, by the same models that `response` judges a run with."""

import math
from typing import NamedTuple

import numpy as np

from rimwave.case.tables import Time
from rimwave.checks.dispersion import shape_error, speed_error
from rimwave.schemes import scheme_named
from rimwave.stepping.estimate import force_error, phase_constant
from rimwave.support.arrays import Floats

# The errors that are allowed at the top of the band. Together they stay below `response`'s 2%.
_BY_MESH, _BY_PHASE, _BY_FORCES = 0.012, 0.003, 0.008
_REACH = 1.06  # `response` averages over a third of an octave round each frequency


class Demand(NamedTuple):
    frequency: float
    ringing_time: float  # the root mean square of the time for which a wave travels

    @property
    def omega(self) -> float:
        return _REACH * math.tau * self.frequency

    def mesh_excess(self, census: Floats, order: int, lumped: bool) -> float:
        """The predicted error over the allowed one."""
        angles, stays = self.omega * census[:, 0], census[:, 1] / census[:, 1].sum()
        lag = self.omega * self.ringing_time * speed_error(angles, order, lumped) @ stays
        return math.hypot(lag, 2 * (shape_error(angles, order) ** 2 @ stays) ** 0.5) / _BY_MESH

    def scale_that_does(self, census: Floats, order: int, lumped: bool) -> float:
        """By which all cells of a census may be enlarged."""
        scales = np.geomspace(1e-6, 1e4, 800)
        excess = [self.mesh_excess(census * [x, 1, 1], order, lumped) for x in scales.tolist()]
        return float(np.exp(np.interp(0, np.log(excess), np.log(scales))))

    def longest_step(self, name: str, order: int, has_stiff_walls: bool) -> float:
        scheme = scheme_named(Time(end=1, step=1, scheme=name, order=order))
        phase_error = abs(scheme.phase_error or phase_constant(scheme.order))
        by_phase = (_BY_PHASE / (self.omega * self.ringing_time * phase_error)) ** (
            1 / scheme.order
        )
        constant, power = force_error(
            2 if name == "leapfrog4" and has_stiff_walls else scheme.order
        )
        by_forces = (_BY_FORCES / constant) ** (1 / power)
        return min(by_phase, by_forces) / self.omega


def two_digits(value: float) -> float:
    """Rounded down, and so the same on any number of ranks."""
    unit = 10.0 ** (math.floor(math.log10(value)) - 1)
    return float(f"{math.floor(value / unit + 1e-6) * unit:.1e}")
