"""Tells blow-up from other failures, by how the solution has been growing."""

import math
from collections import deque

from mpi4py import MPI

from scipy.linalg.blas import idamax

from rimwave.errors import BlowUpError
from rimwave.parallel import Comm
from rimwave.schemes.state import State

_HOPELESS = 1e100


class GrowthWatch:
    def __init__(self, comm: Comm, nonlinear: bool, start: State) -> None:
        self._comm = comm
        self._nonlinear = nonlinear
        self._t = start.t
        self._peak = self._record = self._peak_of(start)
        self._rates: deque[float] = deque([0.0] * 3, maxlen=3)  # of the logarithm, in time
        self._run_up = 0.0  # the logarithm of the growth since the rate last fell
        self.resolved = True  # whether the latest step at most doubled a runaway solution

    def _peak_of(self, state: State) -> float:
        peak = abs(state.u[idamax(state.u)]) if len(state.u) else 0.0
        finite = math.isfinite(peak + state.work + state.dissipated)  # BLAS may skip a NaN
        return self._comm.allreduce(peak if finite else math.inf, MPI.MAX)

    @property
    def running_away(self) -> bool:
        """Whether the solution is at its largest so far, and growing faster than exponentially."""
        return self._nonlinear and self._peak >= self._record and self._run_up > 0.3

    def see(self, state: State) -> bool:
        """Take note of a step. False if the solution is beyond saving."""
        peak = self._peak_of(state)
        if peak > _HOPELESS:
            return False
        gain = math.log(peak / self._peak) if peak and self._peak else 0.0
        rate = gain / (state.t - self._t)
        self._run_up = self._run_up + gain if rate > self._rates[-1] > 0 else 0.0
        self._rates.append(rate)
        self._t, self._peak, self._record = state.t, peak, max(peak, self._record)
        self.resolved = not (self.running_away and gain > math.log(2))
        accelerating = 0 < self._rates[0] < self._rates[1] < self._rates[2]
        return not (
            self.running_away and accelerating and self._run_up > 10 and gain > math.log(10)
        )

    def blow_up(self, last_good: State) -> BlowUpError:
        return BlowUpError(
            f"the solution blows up near t = {self._t:.6g}, where |u| reaches {self._peak:.3g}. "
            f"The last good state is that of t = {last_good.t:.6g}. If that time moves when "
            "time.step is halved, the step is too large for the source; otherwise the blow-up is "
            "the equation's own, and time.end must come before it."
        )
