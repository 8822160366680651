"""What a case's data have in store, so that a step chosen by its error passes over none of it."""

import math

import numpy as np

from rimwave.formula.calculus import later_by
from rimwave.support.arrays import Floats
from rimwave.system.system import System


class ForcingEvents:
    def __init__(self, system: System, precision: float) -> None:
        self._system, self._duration = system, system.end - system.start
        data = [x.part(later_by(x.expression, system.start)) for x in system.data]
        self._timelines = [  # in the time since the start
            line for x in data for line in x.timelines(system.comm, self._duration, precision)
        ]

    def reach(self, t: float, step: float, pieces: int = 1) -> float:
        """How far a step may go. It is no longer than so many of any piece that it enters."""
        reach, start, end = math.inf, self._system.start, self._system.end
        sliver, t = 1e-14 * max(self._duration, abs(start), abs(end)), t - start
        for line in self._timelines:
            first, last = np.searchsorted(line.edges[:-1], [t + sliver, t + step])
            short = np.flatnonzero(np.diff(line.edges[first : last + 1]) < step / pieces)
            if len(short):
                reach = min(reach, float(line.edges[first + short[0]]))
        return start + reach

    def least_response(self, u: Floats) -> float:
        """A size, in the energy norm, that the data will give the solution at least.

        A force that lasts for a time θ is met by inertia, damping or stiffness, and so moves the
        solution by θ F / (M + θ B + θ √(K M)) or more.
        """
        system, moments = self._system, [(self._system.middle, self._duration / 2)]
        for line in self._timelines:
            piece = int((line.peaks * line.widths).argmax())
            moments.append(
                (system.start + float(line.peak_times[piece]), float(line.widths[piece]) / 2)
            )
        mass, stiffness = system.mass.diagonal(), np.abs(system.stiffness.diagonal())
        sizes = [0.0]
        for t, duration in moments:
            hold = np.abs(system.damping(t).diagonal()) + np.sqrt(stiffness * mass)
            v = duration * system.load(t, u) / (mass + duration * hold)
            v[system.fixed] = system.prescribed(t, 1)
            sizes.append(math.sqrt(system.dot(v, mass * v)))
        return max(filter(math.isfinite, sizes))
