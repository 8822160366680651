"""The matrices that make a leapfrog step of order 4, and the step at which they are stable.

They come from the system's split alone. docs/methods.md derives them; ε is τ²/12.
"""

import math
from collections.abc import Callable, Iterator
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from rimwave.algebra.blocks import Block
from rimwave.algebra.nodal import nodal_product, own_entries
from rimwave.algebra.operator import Operator
from rimwave.solvers.local import LocalSolver
from rimwave.solvers.spectrum import Spectrum
from rimwave.support.arrays import Floats, Mask
from rimwave.system.system import System

STABLE_ANGLE = math.sqrt(12)
_MILD_DAMPING = 2.0  # τ B/M, up to which the trapezoidal rule does not reverse a velocity
_MILD_COUPLING = 0.5  # τ ω of a coupling or spring; its ε terms then take under 14% of M, of 25%
_HEAVIEST = 1 / (4 - STABLE_ANGLE)  # N/M, up to which the stiff form is stable as far as the mild
LARGEST_SHARE = 0.85  # ε K/M; the automatic step has 0.81, and at 1 the inverse does not exist


class Equations(NamedTuple):
    """u = ũ + ε P⁻¹(F(ũ) − K ũ − q), and N a = F(u) − K u − q − D v, with q = B v + S ũ.

    Here v is the velocity of ũ half a step before, and a is δ²ũ. In the mild form B and S are 0,
    and D and N have the terms in ε that keep order 4. In the stiff form D is 0 and P is N, which is
    stable however strong B and S are, and of order 2 in them.
    """

    is_mild: bool
    M: Operator  # with the small cells' τ²/4 K_I
    K: Operator
    B: Operator
    S: Operator
    D: Operator
    P: Operator
    N: Operator
    first_shifted: int  # the entry from which u differs from ũ


class ModifiedEquations:
    def __init__(self, system: System, spectrum: Spectrum) -> None:
        self._system, self._spectrum = system, spectrum
        self.compliance: Callable[[float], Any] = lru_cache(2)(partial(Compliance, system))
        self._steady: dict[float, Equations] = {}

    def at(self, t: float, tau: float, may_be_mild: bool = True) -> Equations:
        system = self._system
        if not system.has_steady_damping:
            equations = self._equations_for(self.dampings(t, tau), tau, may_be_mild)
        elif tau in self._steady:
            equations = self._steady[tau]
        else:
            equations = self._equations_for(self.dampings(t, tau), tau, True)
            self._steady = {tau: equations}
        if system.moving_stiffness_keys:  # all of K that holds t is explicit
            return equations._replace(K=equations.K - system.stiffness + system.stiffness_at(t))
        return equations

    def _equations_for(self, dampings: list[Operator], tau: float, may_be_mild: bool) -> Equations:
        system, split, spectrum = self._system, self._system.split, self._spectrum
        (early, B, late), none, eps = dampings, Operator(system.layout), tau**2 / 12
        decay, turning = tau * np.max(list(map(spectrum.nodal_rates, dampings)), axis=0)
        turning = max(turning, tau * spectrum.nodal_rates(split.implicit).max() ** 0.5)
        is_mild = may_be_mild and not system.has_layer
        is_mild = is_mild and bool(decay <= _MILD_DAMPING and turning <= _MILD_COUPLING)
        M = system.mass + tau**2 / 4 * spectrum.small_cells_for(tau, STABLE_ANGLE if is_mild else 2)
        if is_mild:
            slope, W = 1 / tau * (late - early), self.compliance(tau)
            D = B if system.has_steady_damping else 1 / 3 * (early + B + late)
            D += eps * W.between(B, slope)
            N = M + eps * (W.between(B, B) + 2 * slope) + tau / 2 * D
            return Equations(True, M, split.explicit + split.implicit, none, none, D, M, N, 0)
        P = M + tau / 2 * B + tau**2 / 4 * split.implicit
        N = P + tau / 2 * split.layer_damping + tau**2 / 4 * split.layer_implicit
        first = system.layout.extra_size
        return Equations(False, M, split.explicit, B, split.implicit, none, P, N, first)

    def dampings(self, t: float, tau: float) -> list[Operator]:
        """B half a step before t, at t, and half a step later. Outside the run it is guessed."""

        def damping(t: float) -> Operator:
            return self._system.damping(t) - self._system.split.layer_damping

        if t - self._system.start > tau / 4:
            found = [damping(t - tau / 2), damping(t), damping(t + tau / 2)]
            if np.isfinite(list(found[2].terms.values())).all():
                return found
            return [*found[:2], damping(t - tau) + 3 * (found[1] - found[0])]
        first, second, third = (damping(t + k * tau / 2) for k in range(3))
        return [third + 3 * (first - second), first, second]

    def stable_step(self, tau: float, end: float) -> float:
        """From the τ that K allows. The stiff form may need less, but not less than leapfrog."""
        layer, least = self._system.split.layer_damping, tau / math.sqrt(3)
        for damping in self._spectrum.strongest_dampings(end) if tau < 1e200 else ():
            while tau > least and (excess := self._excess([damping - layer] * 3, tau)) > 1:
                tau = max(tau * min(excess**-0.5, 0.98), least)
        return tau

    def _excess(self, dampings: list[Operator], tau: float) -> float:
        """With X = ε K, the stiff form is stable if 2 X − X P⁻¹X − X P⁻¹X P⁻¹X ≤ M on u, and
        3 X ≤ M on the other fields. This is the largest ratio of the two sides."""
        system, spectrum = self._system, self._spectrum
        A, X = self._equations_for(dampings, tau, True), tau**2 / 12 * spectrum.wave_stiffness
        by_p, by_m = LocalSolver(system), LocalSolver(system)
        is_u = system.layout.belonging_to([system.layout.u.name])
        heaviness = (by_p.pivots(A.P) / system.lumped_mass)[is_u].max(initial=0)
        is_light = max(system.comm.allgather(heaviness)) <= _HEAVIEST
        if A.is_mild or (is_light and len({x for b in X.terms for x in b.links}) == 1):
            return 0.0

        def left_side(x: Floats) -> Floats:
            once = X @ x
            twice = X @ (is_u * by_p.solve(A.P, [is_u * once]))
            thrice = X @ (is_u * by_p.solve(A.P, [twice]))
            return (3 - is_u) * once - twice - thrice

        return spectrum.radius(left_side, A.M, lambda x: by_m.solve(A.M, [x]))


class WallResponse(NamedTuple):
    """The steps to the diagonal of `Compliance`, each a vector."""

    inverse_mass: Floats
    push: Floats  # the sum of the sizes of the `wall_forces`, over the mass
    stiffness: Floats  # K push, over push
    share: Floats  # of M, that ε K takes away
    compliance: Floats

    @classmethod
    def of(cls, system: System, tau: float) -> "WallResponse":
        inverse = 1 / system.lumped_mass
        inverse[system.fixed] = 0
        push = inverse * sum(np.abs(force) for _, force in wall_forces(system))
        stiffness = np.divide(system.split.explicit @ push, push, out=0 * push, where=push > 0)
        share = np.clip(tau**2 / 12 * stiffness * inverse, 0, LARGEST_SHARE)
        return cls(inverse, push, stiffness, share, inverse / (1 - share))


class Compliance:
    """A diagonal W that stands for (M − ε K)⁻¹, where ε = τ²/12.

    It is M⁻¹ (1 + O(τ²)). But a wall's force sits on one layer of nodes, and so has the highest
    frequencies of the mesh. There K is taken by its Rayleigh quotient for that force.
    """

    def __init__(self, system: System, tau: float) -> None:
        self._system, self._layout, self._tau = system, system.layout, tau
        self._products: WeakKeyDictionary[Block, Any] = WeakKeyDictionary()

    @cached_property
    def diagonal(self) -> Floats:
        return WallResponse.of(self._system, self._tau).compliance

    def between(self, left: Operator, right: Operator) -> Operator:
        """left W right, for nodal operators."""
        terms = {}
        for a, first in left.terms.items():
            known = self._products.setdefault(a, WeakKeyDictionary())
            for b, second in right.terms.items():
                if b not in known:
                    known[b] = nodal_product(self._layout, a, self.diagonal, b)
                terms[known[b]] = first * second
        return Operator(self._layout, terms)


def wall_forces(system: System) -> Iterator[tuple[Floats, Floats]]:
    """A velocity of 1 in each field, and B's force on the walls. There may be dozens."""
    B, on_walls = system.damping(system.middle), _on_damped_walls(system)
    for marked in _one_of_each_field(system):
        yield (velocity := 1.0 * marked), on_walls * (B @ velocity)


def _on_damped_walls(system: System) -> Mask:
    layout, rows = system.layout, np.zeros(system.layout.size, dtype=bool)
    for block in (x for x in system.damping_blocks if x.on_wall):
        rows |= abs(own_entries(layout, block).matrix).sum(axis=1) > 0
    rows[: layout.extra_size] = False
    return rows


def _one_of_each_field(system: System) -> list[Mask]:
    """Of those that B reads on walls. The far sides of sheets count as a field of their own."""
    layout = system.layout
    names = {trial for x in system.damping_blocks if x.on_wall for _, trial in x.links}
    beyond = layout.belonging_to(layout.views)
    marks = [layout.belonging_to([x]) & ~beyond for x in sorted(names - set(layout.views))]
    return marks + [beyond] * bool(layout.views)
