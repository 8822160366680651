"""What the error of one step will have grown to by the end of the run."""

import math

import numpy as np

from rimwave.schemes.state import State
from rimwave.solvers.linear import LinearSolver
from rimwave.support.arrays import Floats
from rimwave.support.errors import ComputationError
from rimwave.support.parallel import total
from rimwave.system.system import System


def force_error(order: int) -> tuple[float, int]:
    """c and p of the error c (ω τ)^p in how strongly a source or a wall acts.

    Modes that are too fast for the step keep p at 4. For gauss of order 6, the exact response of
    the scheme to a forced oscillator has c = 1/700 there, and far less where the step resolves it.
    """
    if order < 4:
        return 1 / 8, min(order, 2)
    return 1 / 100 if order < 6 else 1 / 300, 4


def phase_constant(order: int) -> float:
    """The C in the relative error of frequency, C (ωτ)^order, of the best methods: Gauss's."""
    return math.gamma(order / 2 + 1) ** 2 / (math.factorial(order) * math.factorial(order + 1))


class ErrorGauge:
    """Measures in the energy norm, to which `stillness`² uᵀM u is added so that a constant counts.

    The error of a wave that the steps follow adds up over the steps. That of a faster one cannot
    exceed twice the wave. A few steps of implicit Euler tell the two apart: they keep the first
    kind, and wipe out the second along with whatever the damping will remove.
    """

    def __init__(self, system: System, smoother: LinearSolver, stillness: float) -> None:
        self._system, self._smoother = system, smoother
        self._stillness = stillness
        self._roughness = np.abs(system.physical_stiffness.diagonal())
        self._roughness += stillness**2 * system.physical(system.mass.diagonal())

    def norm(self, u: Floats, v: Floats) -> float:
        system = self._system
        shares = [
            system.physical_stiffness.share_of_square(u),
            self._stillness**2 * system.mass.share_of_square(system.physical(u)),
            system.mass.share_of_square(system.physical(v)),
        ]
        potential, offset, kinetic = total(system.comm, shares)
        return math.sqrt(abs(potential + offset) + abs(kinetic))

    def rounding(self, u: Floats, size: float) -> float:
        """The norm below which two solutions of this size cannot be told apart."""
        return 5e-13 * size + 4e-16 * math.sqrt(self._system.dot(u, self._roughness * u))

    def frequency(self, state: State) -> float:
        """The root mean square of the frequencies in a state."""
        system, size = self._system, self.norm(state.u, state.v)
        acceleration = state.force / system.mass.diagonal()
        acceleration[system.fixed] = 0
        return self.norm(state.v, acceleration) / size if size else 0.0

    def lasting_part(
        self, u: Floats, v: Floats, t: float, tau: float, share: float, order: int, enough: float
    ) -> float:
        """The norm of the part of an error that adds up over 1/share steps, or a bound on it.

        It stops once that bound is small `enough`, or no longer falls.
        """
        system, size = self._system, self.norm(u, v)
        lost_angle = (2 * share * 2**order / phase_constant(order)) ** (1 / (order + 1))
        sigma = tau / (1.3 * lost_angle)
        M, K = system.mass, system.stiffness
        matrix = M + sigma * system.damping(t) + sigma**2 * K
        for _ in range(order + 1):
            try:
                v = self._smoother.improve(matrix, M @ v - (sigma * K) @ u, v, 1e-2)
            except ComputationError:  # negative coefficients can make the matrix singular
                break
            u = u + sigma * v
            before, size = size, min(size, self.norm(u, v))
            if size <= enough or size > 0.8 * before:
                break
        return size
