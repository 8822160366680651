"""The fastest rates in a system, which limit the step of an explicit scheme."""

from collections.abc import Callable
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from rimwave.algebra.blocks import Block
from rimwave.algebra.nodal import own_entries
from rimwave.algebra.operator import Operator
from rimwave.algebra.vectors import combination
from rimwave.solvers.small_cells import locally_implicit_part
from rimwave.support.arrays import Floats
from rimwave.support.parallel import largest
from rimwave.system.system import System

type Map = Callable[[Floats], Floats]

_MARGIN = 1.005  # Lanczos comes from below, and stops when five steps gain a tenth of this
_SAMPLES = 33  # of the damping, over the run


class Spectrum:
    """Bounds on M⁻¹K and M⁻¹B. All the solvers of a run share one."""

    def __init__(self, system: System, by_mass: Map) -> None:
        self._system, self._by_mass = system, by_mass
        self._nodal_rates: WeakKeyDictionary[Block, Floats] = WeakKeyDictionary()

    @cached_property
    def wave_stiffness(self) -> Operator:
        """What the fastest waves feel of the explicit part of K. Memory cannot follow them."""
        return _symmetric_blocks(self._system.split.explicit)

    @cached_property
    def frequency(self) -> float:
        """The highest of those waves."""
        return self.radius(self.wave_stiffness.__matmul__) ** 0.5

    @cached_property
    def small_cells(self) -> Operator:
        """The K_I of small_cells.py."""
        if not self._system.mass.is_nodal:
            return Operator(self._system.layout)
        return locally_implicit_part(self._system, self.wave_stiffness)

    def small_cells_for(self, tau: float, stable_angle: float) -> Operator:
        """None for a step that is stable without, by a margin for the estimate of the frequency."""
        is_needed = tau * self.frequency > 0.95 * stable_angle
        return self.small_cells if is_needed else Operator(self._system.layout)

    @cached_property
    def frequency_beside_small_cells(self) -> float:
        if not self.small_cells.terms:
            return self.frequency
        return self.radius((self.wave_stiffness - self.small_cells).__matmul__) ** 0.5

    def nodal_rates(self, operator: Operator) -> Floats:
        """Bounds on M⁻¹A for a nodal A and a lumped M: by A's diagonal, and by its couplings."""
        rates = np.zeros(2)
        for block, factor in operator.terms.items():
            if block not in self._nodal_rates:
                entries, mass = own_entries(operator.layout, block), self._system.lumped_mass
                rows, columns = entries.couplings.coords
                squares = entries.couplings.data**2 / (mass[rows] * mass[columns])
                found = np.abs(entries.diagonal / mass), np.sqrt(np.bincount(rows, squares))
                peaks = [largest(self._system.comm, x.max(initial=0)) for x in found]
                self._nodal_rates[block] = np.array(peaks)
            rates += abs(factor) * self._nodal_rates[block]
        return rates

    def strongest_dampings(self, end: float) -> list[Operator]:
        """B where its diagonal, and where its unsymmetric part, is largest up to `end`."""
        system, mass, strengths = self._system, self._system.mass.diagonal(), {}
        for t in (
            [end]
            if system.has_steady_damping
            else np.linspace(system.start, end, _SAMPLES).tolist()
        ):
            damping = system.damping(t)
            on_diagonal = np.abs(damping.diagonal() / mass).max(initial=0)
            unsymmetric = damping - _symmetric_blocks(damping)
            skew = sum(abs(c) * np.abs(x.matrix.data).sum() for x, c in unsymmetric.terms.items())
            strengths[t] = largest(system.comm, on_diagonal), system.comm.allreduce(skew)
        times = {max(strengths, key=lambda t: strengths[t][part]) for part in (0, 1)}
        return [system.damping(t) for t in sorted(times)]

    def fastest_rates(self, end: float) -> tuple[float, float]:
        """Bounds, up to `end`, on how fast a free solution can oscillate and decay."""
        decay, turning = np.max(list(map(self._damping_rates, self.strongest_dampings(end))), 0)
        frequency = self.radius(_symmetric_blocks(self._system.stiffness).__matmul__) ** 0.5
        return turning / 2 + np.hypot(turning / 2, frequency), decay

    def _damping_rates(self, damping: Operator) -> tuple[float, float]:
        """How fast the symmetric part of B makes things decay, and the skew part turn."""
        symmetric = 0.5 * (damping + damping.transposed())
        skew = damping - symmetric
        decay = self.radius(symmetric.__matmul__) if symmetric.terms else 0.0
        if damping.is_symmetric:
            return decay, 0.0
        return decay, self.radius(lambda x: skew @ self._by_mass(skew @ x)) ** 0.5

    def radius(
        self, matrix: Map, mass: Operator | None = None, by_mass: Map | None = None
    ) -> float:
        """The spectral radius of M⁻¹A for a symmetric A, by Lanczos in the inner product of M."""
        system, mass, by_mass = self._system, mass or self._system.mass, by_mass or self._by_mass
        q: Floats = np.random.default_rng(system.comm.rank).standard_normal(system.layout.size)
        q /= np.sqrt(system.mass.diagonal())
        q[system.fixed] = 0
        previous = np.zeros_like(q)
        diagonal: list[float] = []
        beside: list[float] = []
        estimates = [0.0] * 5
        for _ in range(100):
            length = system.dot(q, mass @ q) ** 0.5
            if length <= 1e-3 * estimates[-1]:  # no direction is left
                break
            q /= length
            product = matrix(q)
            diagonal.append(system.dot(q, product))
            beside.append(length)
            tridiagonal = np.diag(diagonal) + np.diag(beside[1:], -1)
            estimates.append(float(np.abs(np.linalg.eigvalsh(tridiagonal)).max()))
            if estimates[-1] <= (1 + 5e-4) * estimates[-6]:
                break
            terms = [(1, by_mass(product)), (-diagonal[-1], q), (-length, previous)]
            previous, q = q, combination(terms, system.layout.new_vector())
        return _MARGIN * estimates[-1]


def _symmetric_blocks(operator: Operator) -> Operator:
    return Operator(operator.layout, {x: c for x, c in operator.terms.items() if x.symmetric})
