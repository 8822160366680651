"""The quadratic eigenproblem (λ² M + λ B + K) x = 0 of a system, and measures of its modes."""

import math
from typing import Any

import numpy as np

from rimwave.algebra.complex_operator import ComplexOperator
from rimwave.solvers.factor import factorised
from rimwave.support.arrays import Floats
from rimwave.support.parallel import total
from rimwave.system.system import System

_AT_REST = 1e-4  # of the lowest frequency; a double root at 0 splits by the root of the rounding


class Linearised:
    """A system at one time, with its sources replaced by their slopes at one state."""

    def __init__(self, system: System, t: float, u: Floats, v: Floats) -> None:
        self.system, self.comm, self.fixed, self.M = system, system.comm, system.fixed, system.mass
        self.B, self.K = system.damping(t), system.stiffness_at(t) - system.load_jacobian(t, u)
        self.energy_stiffness = system.physical_stiffness_at(t)
        if system.nonlinear_dampings:
            self.K -= system.nonlinear_damping_jacobian(t, u, v, 1, 0)
            self.B -= system.nonlinear_damping_jacobian(t, u, v, 0, 1)
        system.check_finite_at(t)
        self.is_free = np.ones(len(u), dtype=bool)
        self.is_free[self.fixed] = False
        self.weights = np.sqrt(system.lumped_mass)  # they make fields of any unit comparable
        self._springs = np.abs(system.stiffness_at(t).diagonal() - system.loss_stiffness.diagonal())
        # An unknown with no spring acts by its velocity alone. Its rest is no mode.
        self.acts = self.is_free & (self._springs > 0)
        own = slice(system.layout.extra_size, None)
        mass = system.lumped_mass[own]
        sums: list[Any] = [
            mass.sum(),
            mass @ (mass / self._springs[own]),
            len(mass),
            self.is_free.sum(),
        ]
        whole, slowness, count, self.free_count = total(self.comm, sums)
        # About ω₁. The mean is harmonic and by mass, so that stiff or light places do not count.
        self.pace = float((whole / slowness) ** 0.5 / count ** (1 / system.cells.dimension))

    def dot(self, left: Any, right: Any) -> Any:
        return self.comm.allreduce(left.conj() @ right.T)

    def pencil(self, m: complex, b: complex, k: complex) -> ComplexOperator:
        return ComplexOperator.of((m, self.M), (b, self.B), (k, self.K))

    def residual(self, root: complex, x: Any) -> float:
        """Each equation is scaled by its own diagonal, so that a stiff one counts like the rest."""
        square = (abs(root) + self.pace) ** 2
        left = self.pencil(root**2, root, 1) @ x * self.is_free
        left = left / np.sqrt(self._springs + square * self.weights**2)
        return float(abs(self.dot(left, left) / self.dot(x, self.weights**2 * x) / square) ** 0.5)

    def is_at_rest(self, root: complex, x: Any) -> bool:
        """Whether the root is 0, but for rounding in the stiffness of the places that move."""
        stiffest = self.dot(x, self._springs * x) / self.dot(x, self.weights**2 * x)
        return abs(root) < max(_AT_REST * self.pace, math.sqrt(4e-16 * abs(stiffest)))

    def share(self, root: complex, x: Any) -> float:
        """Of a mode's energy, that which is in the waves: not in branches, memory or the layer."""
        system = self.system
        M, K = (ComplexOperator.of((1, a)) for a in (self.M, self.energy_stiffness))
        energies = np.abs(x * (abs(root) ** 2 * system.physical(M @ x) + K @ x))
        waves, whole = total(self.comm, [energies[system.holds_waves].sum(), energies.sum()])
        return float(waves / whole) if root else 1.0


class ShiftInvert:
    """(A − σ)⁻¹, for the first-order form A on pairs (x, λ x / scale) that the masses weigh."""

    def __init__(self, system: Linearised, shift: complex, scale: float, acts: Any) -> None:
        self._system, self.shift, self._scale, self._acts = system, shift, scale, acts
        self._factor = factorised(system.pencil(shift**2, shift, 1), system.fixed)

    def __call__(self, z: Any) -> Any:
        system, shift, scale, acts = self._system, self.shift, self._scale, self._acts
        x, y = z.reshape(2, -1) * [acts, system.is_free] / system.weights
        rhs = system.pencil(1, 0, 0) @ (scale * y + shift * x) + system.pencil(0, 1, 0) @ x
        p = -self._factor.solve(rhs * system.is_free)
        return (np.array([p * acts, (x + shift * p) / scale]) * system.weights).ravel()

    def close(self) -> None:
        self._factor.close()
