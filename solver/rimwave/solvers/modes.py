"""The roots of (λ² M + λ B + K) x = 0 that are nearest to iω, by shift and invert."""

from collections.abc import Callable
from contextlib import closing
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from rimwave.algebra.complex_operator import ComplexOperator
from rimwave.solvers.eigen import Subspace, require_slepc
from rimwave.solvers.factor import factorised
from rimwave.support.arrays import Floats
from rimwave.support.errors import ComputationError, InputError
from rimwave.support.parallel import largest, total
from rimwave.system.system import System

_MOST_SEARCHES = 40
_SLOWEST = 0.01  # of the pace: the lowest mode of a duct 10,000 times as long as it is wide
_AT_REST = 1e-4  # of the lowest frequency; a double root at 0 splits by the root of the rounding


class Mode(NamedTuple):
    root: complex  # −decay + i omega
    shape: Any  # complex, at this rank's own unknowns
    residual: float


class Linearised:
    """A system at one time, with its sources replaced by their slopes at one state."""

    def __init__(self, system: System, t: float, u: Floats, v: Floats) -> None:
        self.comm, self.fixed, self.M = system.comm, system.fixed, system.mass
        self.B, self.K = system.damping(t), system.stiffness - system.load_jacobian(t, u)
        if system.nonlinear_dampings:
            self.K -= system.nonlinear_damping_jacobian(t, u, v, 1, 0)
            self.B -= system.nonlinear_damping_jacobian(t, u, v, 0, 1)
        if not np.isfinite(list(self.B.terms.values())).all():
            raise InputError(f"the damping is not finite at t = {t:g}. Give a later --time.")
        # An auxiliary field has a root at each node. Except in a layer, those roots are real.
        is_auxiliary = system.physical(np.ones(len(u))) == 0
        self.is_crowded = not system.has_layer and bool(
            self.comm.allreduce(int(is_auxiliary.sum()))
        )
        self.is_free = np.ones(len(u), dtype=bool)
        self.is_free[self.fixed] = False
        self.weights = np.sqrt(self.M.diagonal())  # they make fields of any unit comparable
        stiffness = np.abs(system.stiffness.diagonal() - system.loss_stiffness.diagonal())
        # An unknown with no spring acts by its velocity alone. Its rest is no mode.
        self.acts = self.is_free & (stiffness > 0)
        own = slice(system.layout.extra_size, None)
        k, m, count, self.free_count = total(
            self.comm,
            [stiffness[own].sum(), (self.weights[own] ** 2).sum(), len(u[own]), self.is_free.sum()],
        )
        self.pace = float((k / m) ** 0.5 / count ** (1 / system.cells.dimension))  # about ω₁
        peak = (stiffness / self.weights**2)[own].max(initial=0)
        self.top_frequency = largest(self.comm, 2 * peak**0.5)  # about that of the mesh

    def dot(self, left: Any, right: Any) -> Any:
        return self.comm.allreduce(left.conj() @ right.T)

    def pencil(self, m: complex, b: complex, k: complex) -> ComplexOperator:
        return ComplexOperator.of((m, self.M), (b, self.B), (k, self.K))

    def residual(self, root: complex, x: Any) -> float:
        left = self.pencil(root**2, root, 1) @ x * self.is_free / self.weights
        size = self.dot(self.weights * x, self.weights * x)
        return float(abs(self.dot(left, left) / size) ** 0.5 / (abs(root) + self.pace) ** 2)


class _Undamped:
    """Then K x = ω² M x, which is real and half as large."""

    width = 1

    def __init__(self, system: Linearised, near: float) -> None:
        self._system, self._near = system, near
        self._shift = near**2 - (0.1 * system.pace) ** 2
        self.factor = factorised(system.pencil(-self._shift, 0, 1), system.fixed)

    def apply(self, z: Floats) -> Any:
        system = self._system
        rhs = system.M @ (z * system.is_free / system.weights)
        return system.weights * self.factor.solve(rhs * system.is_free)

    def least_modulus(self, distance: float) -> float:
        """Of the eigenvalues of `apply` whose roots are within a distance of the target."""
        return 1 / (distance * (distance + 2 * self._near) + self._near**2 - self._shift)

    def roots(self, basis: Floats) -> tuple[Any, Callable[[int], Any]]:
        system = self._system
        x = basis / system.weights
        k, m = (system.dot(x, np.array([a @ row for row in x])) for a in (system.K, system.M))
        squares, vectors = linalg.eigh(k, m)
        return np.sqrt(-squares + 0j), lambda j: vectors[:, j] @ x + 0j


class _Damped:
    """On pairs (x, λ x / scale). With a complex shift it takes the imaginary part, to stay real."""

    width = 2

    def __init__(self, system: Linearised, near: float) -> None:
        self._system, self._near, self._scale = system, near, max(near, 2 * system.pace)
        pace = min(near, system.pace) if system.is_crowded else system.pace
        self._gap = gap = 0.05 * pace  # to the right of all roots that do not grow
        self._shift = complex(gap, near) if near else gap
        self.factor = factorised(system.pencil(self._shift**2, self._shift, 1), system.fixed)

    def apply(self, z: Floats) -> Any:
        system, shift, scale = self._system, self._shift, self._scale
        x, y = z.reshape(2, -1) * [system.acts, system.is_free] / system.weights
        rhs = system.pencil(1, 0, 0) @ (scale * y + shift * x) + system.B @ x
        p = -self.factor.solve(rhs * system.is_free)
        result = (np.array([p * system.acts, (x + shift * p) / scale]) * system.weights).ravel()
        return result.imag if self._near else result

    def least_modulus(self, distance: float) -> float:
        reach, near = distance + self._gap, self._near
        return near / (reach * (reach + 2 * near)) if near else 1 / reach

    def roots(self, basis: Floats) -> tuple[Any, Callable[[int], Any]]:
        system, scale = self._system, self._scale
        x, y = (part / system.weights for part in np.hsplit(basis, 2))
        weighted = x * system.weights**2
        force = np.array([system.K @ a / scale + system.B @ b for a, b in zip(x, y, strict=True)])
        roots, vectors = linalg.eig(
            scale * system.dot(weighted, y) - system.dot(y, force),
            system.dot(weighted, x) + system.dot(y, np.array([system.M @ row for row in y])),
        )

        def shape(j: int) -> Any:
            moves = abs(roots[j]) > _AT_REST * system.pace
            by_velocity = vectors[:, j] @ y * (scale / roots[j] if moves else 0)
            return np.where(system.acts, vectors[:, j] @ x, by_velocity) + 0j

        return roots, shape


def nearest_modes(
    system: Linearised, count: int, near: float, report: Callable[[str], object]
) -> list[Mode]:
    """One of each conjugate pair, sorted by frequency."""
    require_slepc()
    if not 0 < count <= system.free_count / 4:
        raise InputError(
            f"--count must be from 1 to {int(system.free_count / 4)} on this mesh. Ask for fewer "
            "modes, or refine it."
        )
    search = _oscillating if system.is_crowded else _all_near
    found = sorted(search(system, count, near, report), key=lambda x: (x[0].imag, -x[0].real))
    return [Mode(root, shape, system.residual(root, shape)) for root, shape in found]


def _all_near(
    system: Linearised, count: int, near: float, report: Callable[[str], object]
) -> list[tuple[complex, Any]]:
    report("factoring")
    is_undamped = not system.B.terms and system.K.is_symmetric
    form = _Undamped(system, near) if is_undamped else _Damped(system, near)
    subspace = Subspace(system.comm, form.width * len(system.weights), form.apply)
    wanted = form.width * (count + 2)
    with closing(form.factor):
        for _ in range(_MOST_SEARCHES):
            newest = subspace.extend(wanted)
            roots, shape = form.roots(subspace.basis)
            found = _distinct(system, system.comm.bcast(roots), shape)
            found = sorted(found, key=lambda x: abs(x[0] - 1j * near))[:count]
            report(f"{len(found)} of {count} modes found; looking for any that were missed")
            reach = max((abs(root - 1j * near) for root, _ in found), default=0.0)
            bound = form.least_modulus(reach) * (1 + 1e-6)
            if len(found) == count and (newest < bound or subspace.largest_left() < bound):
                break
            if len(subspace.basis) > form.width * system.free_count / 2:
                break
            wanted = form.width * max(1, count - len(found))
        else:
            raise ComputationError("more modes keep turning up. Ask for fewer, or give --near.")
    return [(root, shape(j)) for root, j in found]


def _oscillating(
    system: Linearised, count: int, near: float, report: Callable[[str], object]
) -> list[tuple[complex, Any]]:
    """Octave by octave, so that no search meets the countless roots that only decay.

    With the shift i c, a root λ has the eigenvalue c/(λ² + c²). That is below 1/c for a real root,
    and above 1.15/c for one with 0.55 c < omega ≤ 1.1 c that decays at less than omega/3.
    """
    found: list[tuple[complex, Any]] = []

    def reach(*more: complex) -> float:
        distances = sorted(abs(root - 1j * near) for root in (*(x for x, _ in found), *more))
        return distances[count - 1] if len(distances) >= count else np.inf

    first = near or system.pace
    centres = [x for x in first * 2.0 ** np.arange(-40, 40) if x > _SLOWEST * system.pace]
    for gap, centre in sorted((max(0.55 * c - near, near - 1.1 * c, 0), c) for c in centres):
        if gap > reach() or 0.55 * centre > system.top_frequency:
            break
        report(
            f"{min(len(found), count)} of {count} modes found; looking near omega = {centre:.3g}"
        )
        form, new = _Damped(system, centre), list[tuple[complex, int]]()
        subspace = Subspace(system.comm, form.width * len(system.weights), form.apply)
        with closing(form.factor):
            while subspace.largest_left() > max(
                1.15 / centre, form.least_modulus(reach(*(x for x, _ in new)) + abs(centre - near))
            ):
                subspace.extend(max(form.width, len(subspace.basis) // 2))  # more would be real
                roots, shape = form.roots(subspace.basis)
                new = _distinct(system, system.comm.bcast(roots), shape)
                new = [(x, j) for x, j in new if 0.55 < x.imag / centre <= 1.1]
        found += [(root, shape(j)) for root, j in new]
    if not found:
        raise ComputationError(
            "no mode oscillates: each decays within a period. Lower the damping."
        )
    return sorted(found, key=lambda x: abs(x[0] - 1j * near))[:count]


def _distinct(
    system: Linearised, roots: Any, shape: Callable[[int], Any]
) -> list[tuple[complex, int]]:
    """Each root with its place. Rest and steady drift have one shape, and count as one mode."""
    is_at_rest = abs(roots) < _AT_REST * system.pace
    is_upper = np.isfinite(roots) & ~is_at_rest & (roots.imag >= -1e-9 * abs(roots))
    found = [
        (complex(roots[j].real, abs(roots[j].imag)), j) for j in np.flatnonzero(is_upper).tolist()
    ]
    resting: list[Any] = []
    for j in np.flatnonzero(is_at_rest).tolist():
        x = shape(j) * system.weights
        x = x / abs(system.dot(x, x)) ** 0.5
        for other in resting:
            x = x - system.dot(other, x) * other
        if (size := abs(system.dot(x, x)) ** 0.5) > 1e-2:
            resting.append(x / size)
            found.append((0j, j))
    return found


def normalised(system: System, shape: Any) -> Any:
    """With 1 as the largest value of u."""
    u = np.r_[shape[system.layout.extra_size :], 0]
    return shape / (max(system.comm.allgather(u[np.abs(u).argmax()]), key=abs) or 1)


def state_of_mode(system: System, near: float, u: Floats, v: Floats) -> tuple[Floats, Floats]:
    """u and v of the mode whose angular frequency is nearest, linearised about a state."""
    linearised = Linearised(system, 0.0, u, v)
    modes = nearest_modes(linearised, min(6, int(linearised.free_count / 4)), near, str)
    root, shape, _ = min(modes, key=lambda mode: abs(mode.root.imag - near))
    shape = normalised(system, shape)
    return shape.real.copy(), (root * shape).real.copy()
