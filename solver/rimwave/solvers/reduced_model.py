"""Solves (K + iω B − ω² M) x = f at many frequencies, from factors at a few.

Each factor gives the solution and some of its derivatives in ω. Galerkin's method on all those
vectors gives the rest, and the next factor is made where the residual is largest.
"""

from collections.abc import Callable, Iterator
from contextlib import closing
from typing import Any, NamedTuple

import numpy as np

from rimwave.algebra.complex_operator import ComplexOperator
from rimwave.solvers.factor import FactorError, factorised
from rimwave.solvers.linearised import Linearised
from rimwave.support.arrays import Floats
from rimwave.support.errors import NotFiniteError
from rimwave.support.parallel import Comm, total_memory

_MOMENTS = 16  # from one factor; a solve costs some 3% of it
_WATCHED = 48  # frequencies, whose residuals guide the next factor
_MOST_VECTORS = 240  # beyond, the small systems cost more than two models of half the band
_ROUNDING = 1e-13  # of the terms of the equation; near a resonance they are far larger than f
_SINGULAR = 1e11  # those terms, over f


class SingularError(Exception):
    def __init__(self, omega: float) -> None:
        self.omega = omega


class Solutions(NamedTuple):
    """For some of the frequencies."""

    indices: Any
    basis: Any  # its vectors, as rows
    coordinates: Any  # of each solution
    residuals: Floats  # relative


class _Orthonormal:
    """Rows that span the vectors which it was given."""

    def __init__(self, comm: Comm, size: int) -> None:
        self._comm, self.rows = comm, np.empty((0, size), complex)

    def extend(self, vectors: Any, negligible: float) -> Any:
        """Returns their coordinates, as rows. Parts below that share of a vector are dropped."""
        comm, count = self._comm, len(self.rows)
        sizes = np.sqrt(comm.allreduce((np.abs(vectors) ** 2).sum(axis=1)))[:, None] + 1e-300
        rest, first = self._without_known(vectors / sizes)
        new, second = self._factorised(rest, negligible)
        new, third = self._without_known(new)  # small parts have lost their right angles
        new, fourth = self._factorised(new, 0.0)
        self.rows = np.vstack([self.rows, new]) if count else new
        return sizes * np.hstack([first + second @ third, second @ fourth])

    def _without_known(self, vectors: Any) -> tuple[Any, Any]:
        coordinates = self._comm.allreduce((self.rows @ vectors.conj().T).conj().T)
        return vectors - coordinates @ self.rows, coordinates

    def _factorised(self, vectors: Any, negligible: float) -> tuple[Any, Any]:
        """Orthonormal rows, and the vectors' coordinates in them, from each rank's own QR."""
        from scipy.linalg import qr

        q, r = (
            qr(vectors.T, mode="economic", check_finite=False)
            if vectors.size
            else np.linalg.qr(vectors.T)
        )
        parts = self._comm.allgather(r)
        left, values, right = np.linalg.svd(np.vstack(parts), full_matrices=False)
        left, values, right = self._comm.bcast((left, values, right))
        kept, start = values > negligible, sum(map(len, parts[: self._comm.rank]))
        return left[start : start + len(r), kept].T @ q.T, (values[kept, None] * right[kept]).T


class _Model:
    """In unknowns that are scaled by the diagonal, so that units and cell sizes cancel."""

    def __init__(self, system: Linearised, load: Floats, omega: float) -> None:
        self._system, self._load = system, load * system.is_free
        diagonals = [np.abs(x.diagonal()) for x in (system.K, system.B, system.M)]
        self._scale = system.is_free / np.sqrt(np.dot([1, omega, omega**2], diagonals))
        self._basis, self._images = (_Orthonormal(system.comm, len(load)) for _ in range(2))
        # The coordinates of K, B and M times the basis among the images; the load is the first.
        self._load_size = self._images.extend((self._scale * self._load)[None] + 0j, 0.0)[0, 0]
        self._products: Any = np.empty((3, 0, 1), complex)
        self._overlaps = self._matrices = self._products

    @property
    def size(self) -> int:
        return len(self._basis.rows)

    @property
    def vectors(self) -> Any:
        return self._basis.rows * self._scale

    def learn(self, omega: float, reach: float, moments: int) -> None:
        """`reach` is how far from omega its derivatives are to serve."""
        known, system = self.size, self._system
        self._basis.extend(np.array(list(self._moments(omega, reach, moments))), 1e-14)
        new = self._basis.rows[known:] * self._scale
        operators = [ComplexOperator.of((1, x)) for x in (system.K, system.B, system.M)]
        if not len(new):
            return
        images = self._images.extend(
            np.array([A @ x for A in operators for x in new]) * self._scale, 1e-15
        )
        products = np.zeros((3, self.size, images.shape[1]), complex)
        products[:, :known, : self._products.shape[2]] = self._products
        products[:, known:] = images.reshape(3, len(new), -1)
        overlaps = np.zeros((self.size, images.shape[1]), complex)
        old = self._products.shape[2] if known else 0
        overlaps[:known, :old] = self._overlaps if known else 0
        overlaps[known:] = self._basis.rows[known:].conj() @ self._images.rows.T
        overlaps[:known, old:] = (
            self._basis.rows[:known] @ self._images.rows[old:].conj().T
        ).conj()
        self._products, self._overlaps = products, overlaps
        whole = system.comm.allreduce(overlaps)
        self._matrices, self._side = whole @ products.swapaxes(1, 2), whole[:, 0] * self._load_size

    def _moments(self, omega: float, reach: float, count: int) -> Iterator[Any]:
        """Arnoldi's method on pairs of successive Taylor coefficients; the first of each."""
        system, free, scale = self._system, self._system.is_free, self._scale
        pencil = system.pencil(-(omega**2), 1j * omega, 1)
        slope, bend = (
            system.pencil(-2 * omega * reach, 1j * reach, 0),
            system.pencil(-(reach**2), 0, 0),
        )
        inverse_scale = np.divide(1, scale, out=0 * scale, where=free)
        try:
            factor = factorised(
                pencil,
                system.fixed,
                is_small=system.comm.size == 1 and system.system.cells.dimension < 3,
            )
        except (FactorError, NotFiniteError):
            raise SingularError(omega) from None

        def solve(rhs: Any) -> Any:
            return factor.solve((rhs.real if pencil.is_real else rhs) * free) + 0j

        with closing(factor):
            x = solve(self._load)
            x = (x + solve(self._load - pencil @ x)) * inverse_scale
            if not (size := abs(system.dot(x, x)) ** 0.5) < _SINGULAR * abs(self._load_size):
                raise SingularError(omega)
            pairs = np.zeros((count, 2 * len(x)), complex)
            pairs[0, : len(x)] = x / size
            yield x
            for k in range(1, count):
                last, before = pairs[k - 1].reshape(2, -1)
                rhs = slope @ (last * scale) + bend @ (before * scale)
                pair = np.r_[-solve(rhs) * inverse_scale, last]
                for _ in range(2):
                    pair -= system.dot(pair, pairs[:k]).conj() @ pairs[:k]
                if not (size := abs(system.dot(pair, pair)) ** 0.5) > 1e-10:
                    return
                pairs[k] = pair / size
                yield pairs[k, : len(x)]

    def solve(self, omegas: Floats) -> tuple[Any, Floats, Floats]:
        """The coordinates, the relative residuals, and what rounding may leave of those."""
        comm, found = self._system.comm, []
        own = np.array_split(omegas, comm.size)[comm.rank]
        for some in np.array_split(own, 1 + len(own) // 16):
            factors = np.array([1 + 0 * some, 1j * some, -(some**2)])
            matrices = np.tensordot(factors.T, self._matrices, 1)
            matrices += 1e-300 * np.eye(self.size)
            x = np.linalg.solve(
                matrices, np.broadcast_to(self._side[:, None], (len(some), self.size, 1))
            )[..., 0]
            left = (factors[..., None] * (x @ self._products)).sum(axis=0)
            left[:, 0] -= self._load_size
            found.append(np.column_stack([x, np.linalg.norm(left, axis=1)]))
        rows = np.vstack(comm.allgather(np.vstack(found)))
        x, size = rows[:, :-1], abs(self._load_size)
        residuals = np.nan_to_num(rows[:, -1].real / size, nan=np.inf)
        return x, residuals, np.linalg.norm(x, axis=1) * _ROUNDING / size


def steady_waves(
    system: Linearised,
    load: Floats,
    omegas: Floats,
    tolerance: float,
    on_factor: Callable[[float, int], object],
) -> Iterator[Solutions]:
    """`omegas` rise. A band that needs too large a model is halved.

    `on_factor` gets the frequency of each factor, and the size of the model after it.
    """
    room = total_memory(system.comm) // (400 * system.system.layout.global_size)
    bands, most = [np.arange(len(omegas))], min(max(room, 2 * _MOMENTS), _MOST_VECTORS)
    while bands:
        band = bands.pop()
        model = _Model(system, load, float(omegas[band[-1]]) or system.pace)
        solved = _trained(model, omegas[band], tolerance, most, on_factor)
        coordinates, residuals, is_met = solved
        if is_met.any():
            yield Solutions(band[is_met], model.vectors, coordinates[is_met], residuals[is_met])
        bands += [x for x in np.array_split(band[~is_met], 2)[::-1] if len(x)]


def _trained(
    model: _Model,
    omegas: Floats,
    tolerance: float,
    most: int,
    on_factor: Callable[[float, int], object],
) -> tuple[Any, Floats, Any]:
    """The coordinates and residuals at all frequencies, and which of them will do."""
    is_open, is_factored = np.ones(len(omegas), bool), np.zeros(len(omegas), bool)
    worst, reach = len(omegas) * 2 // 3, float(np.ptp(omegas)) / 4
    while True:
        model.learn(float(omegas[worst]), reach, _MOMENTS if is_open.sum() > 3 else 1)
        is_factored[worst] = True
        on_factor(float(omegas[worst]), model.size)
        is_full, some = model.size + _MOMENTS > most, np.flatnonzero(is_open & ~is_factored)
        some = some[:: 1 + len(some) // _WATCHED]
        _, residuals, rounding = model.solve(omegas[some])
        if not is_full and (excess := residuals / (tolerance + rounding)).max(initial=0) > 1:
            worst = some[excess.argmax()]
            continue
        coordinates, residuals, rounding = model.solve(omegas)
        if (is_singular := rounding > _SINGULAR * _ROUNDING).any() and not is_factored[
            is_singular
        ].any():
            residuals[is_singular] = np.inf
        excess = residuals / (tolerance + rounding) * ~is_factored
        if is_full or not (is_open := excess > 1).any():
            return coordinates, residuals, excess <= 1
        worst = int(excess.argmax())
