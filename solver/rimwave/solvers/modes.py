"""The roots of (λ² M + λ B + K) x = 0 that are nearest to iω, by shift and invert."""

from collections.abc import Callable
from contextlib import closing, suppress
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from rimwave.solvers.eigen import DenseModesError, Subspace, require_slepc
from rimwave.solvers.factor import factorised
from rimwave.solvers.linearised import Linearised, ShiftInvert
from rimwave.solvers.resonances import LEAST_SHARE, waves_near
from rimwave.support.arrays import Floats
from rimwave.support.errors import ComputationError, InputError
from rimwave.support.parallel import warn
from rimwave.system.system import System

_MOST_SEARCHES = 40
_CLUSTER = 1e-4  # roots that are closer share their eigenvectors in any mix
_WAVES_ONLY = (
    "this problem has countless modes of its own near its walls, memory or layer. Those that decay "
    f"faster than they oscillate, or have a share below {LEAST_SHARE:g} in the waves, are left out"
)


class Mode(NamedTuple):
    root: complex  # −decay + i omega
    shape: Any  # complex, at this rank's own unknowns
    residual: float
    share: float  # of its energy, in the waves
    sensitivity: float  # of the root to an error in the equations; 1 without damping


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
        self._gap = gap = 0.05 * system.pace  # to the right of all roots that do not grow
        shift = complex(gap, near) if near else gap
        self.factor = ShiftInvert(system, shift, self._scale, system.acts)

    def apply(self, z: Floats) -> Any:
        return self.factor(z).imag if self._near else self.factor(z)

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
            moves = abs(roots[j]) > 1e-4 * system.pace
            by_velocity = vectors[:, j] @ y * (scale / roots[j] if moves else 0)
            return np.where(system.acts, vectors[:, j] @ x, by_velocity) + 0j

        return roots, shape


def nearest_modes(
    system: Linearised,
    count: int,
    near: float,
    report: Callable[[str], object],
    other_layer: Linearised | None = None,
) -> list[Mode]:
    """One of each conjugate pair, sorted by frequency."""
    if not 0 < count <= system.free_count / 4:
        raise InputError(
            f"--count must be from 1 to {int(system.free_count / 4)} on this mesh. Ask for fewer "
            "modes, or refine it."
        )
    found, sensitivities = [], [1.0] * count
    if not system.comm.allreduce(int((~system.system.holds_waves).sum())):
        require_slepc()
        with suppress(DenseModesError):  # as those of a viscosity are, which only decay
            found = _all_near(system, count, near, report)
            sensitivities = _sensitivities(system, found)
    if not found:
        report(_WAVES_ONLY)
        found, doubt = waves_near([system, *filter(None, [other_layer])], count, near, report)
        if not found:
            raise ComputationError(f"no mode was found: {_WAVES_ONLY}. Try another --near.")
        if doubt:
            warn(system.comm, doubt)
    modes = [
        Mode(root, shape, system.residual(root, shape), system.share(root, shape), sensitivity)
        for (root, shape), sensitivity in zip(found[:count], sensitivities, strict=False)
    ]
    return sorted(modes, key=lambda mode: (mode.root.imag, -mode.root.real))


def _sensitivities(system: Linearised, found: list[tuple[complex, Any]]) -> list[float]:
    """Condition numbers. With the sign of a wall's rows changed, the pencil is symmetric, so each
    shape is its own left eigenvector. A drift breaks that, and such roots count as well posed."""
    layout, B = system.system.layout, system.B
    signs = 2.0 * layout.belonging_to([layout.u.name]) - 1
    a, b = np.random.default_rng(system.comm.rank).uniform(size=(2, len(signs)))
    one_way, other = (system.dot(signs * x, B @ y) for x, y in ((a, b), (b, a)))
    if not B.terms or abs(one_way - other) > 1e-9 * abs(one_way):
        return [1.0] * len(found)

    def sensitivity(root: complex) -> float:
        shapes = np.array([x for other, x in found if abs(other - root) <= _CLUSTER * abs(root)])
        slopes, energies = (
            np.array([pencil @ x for x in shapes])
            for pencil in (system.pencil(2 * root, 1, 0), system.pencil(abs(root) ** 2, 0, 1))
        )
        sizes, axes = linalg.eigh(system.dot(shapes, energies))
        units = axes / np.sqrt(np.abs(sizes))  # combinations of the shapes, of energy 1
        form = units.T @ system.dot(signs * shapes.conj(), slopes) @ units
        return float(1 / (abs(root) * linalg.svdvals(form)[-1] + 1e-300))

    return [sensitivity(root) if root else 1.0 for root, _ in found]


def _all_near(
    system: Linearised, count: int, near: float, report: Callable[[str], object]
) -> list[tuple[complex, Any]]:
    """The nearest first. All copies of the last are among them."""
    report("factoring")
    is_undamped = not system.B.terms and system.K.is_symmetric
    form = _Undamped(system, near) if is_undamped else _Damped(system, near)
    subspace = Subspace(system.comm, form.width * len(system.weights), form.apply)
    wanted = form.width * (count + 2)
    with closing(form.factor):
        for _ in range(_MOST_SEARCHES):
            newest = subspace.extend(wanted)
            roots, shape = form.roots(subspace.basis)
            every = _distinct(system, system.comm.bcast(roots), shape)
            found = sorted(every, key=lambda x: abs(x[0] - 1j * near))[:count]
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
    copies = [
        x for x in every if x not in found and abs(x[0] - found[-1][0]) < _CLUSTER * abs(x[0])
    ]
    return [(root, shape(j)) for root, j in found + copies]


def _distinct(
    system: Linearised, roots: Any, shape: Callable[[int], Any]
) -> list[tuple[complex, int]]:
    """Each root with its place. Rest and steady drift have one shape, and count as one mode."""
    is_at_rest = np.array(
        [abs(x) < system.pace and system.is_at_rest(x, shape(j)) for j, x in enumerate(roots)]
    )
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
    linearised = Linearised(system, system.start, u, v)
    modes = nearest_modes(linearised, min(6, int(linearised.free_count / 4)), near, str)
    root, shape, *_ = min(modes, key=lambda mode: abs(mode.root.imag - near))
    shape = normalised(system, shape)
    return shape.real.copy(), (root * shape).real.copy()
