"""Arnoldi's method from several starting vectors, with no restart (Ruhe's band form).

SLEPc's restarts keep what is wanted by its eigenvalue. Here the shape decides that, and what is not
wanted never has to converge.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from rimwave.support.arrays import Floats
from rimwave.support.parallel import Comm


class Ritz(NamedTuple):
    values: Any
    errors: Floats  # the residual of each, over its value
    coordinates: Any  # in the basis, as columns


class Arnoldi:
    def __init__(
        self, comm: Comm, apply: Callable[[Any], Any], size: int, most: int, dtype: type
    ) -> None:
        """`most` is the number of vectors that it may come to hold. Untouched rows cost nothing."""
        self._comm, self._apply = comm, apply
        self._basis: Any = np.empty((most, size), dtype)
        self._projection: Any = np.zeros((most, most), dtype)
        self._random = np.random.default_rng(comm.rank)
        self._count = self.steps = 0

    @property
    def starts(self) -> int:
        """It finds no more copies of an eigenvalue than this."""
        return self._count - self.steps

    @property
    def room(self) -> int:
        return len(self._basis) - self._count

    def add_start(self) -> None:
        noise = self._random.normal(size=self._basis.shape[1])
        self._append(self._apply(self._apply(noise)))  # the products leave out what is fixed

    def advance(self, steps: int) -> None:
        for _ in range(min(steps, self.room)):
            column = self._append(self._apply(self._basis[self.steps]))
            self._projection[: len(column), self.steps] = column
            self.steps += 1

    def _append(self, vector: Any) -> Any:
        """Returns its coordinates, the last of which is along the new row."""
        basis, column = self._basis[: self._count], np.zeros(self._count + 1, self._basis.dtype)
        for _ in range(2):
            parts = self._comm.allreduce((basis @ vector.conj()).conj())
            vector = vector - parts @ basis
            column[:-1] += parts
        column[-1] = abs(self._comm.allreduce(np.vdot(vector, vector))) ** 0.5
        self._basis[self._count] = vector / (column[-1] or 1)
        self._count += 1
        return column

    def ritz(self) -> Ritz:
        """The same on all ranks."""
        square, rest = np.split(self._projection[: self._count, : self.steps], [self.steps])
        values, coordinates = self._comm.bcast(
            np.linalg.eig(square) if self._comm.rank == 0 else None
        )
        values = np.where(values == 0, 1e-300, values)
        return Ritz(values, np.linalg.norm(rest @ coordinates, axis=0) / abs(values), coordinates)

    def vector(self, coordinates: Any, part: slice) -> Any:
        basis = self._basis[: len(coordinates), part]
        if np.iscomplexobj(basis):
            return coordinates @ basis
        return coordinates.real.copy() @ basis + 1j * (coordinates.imag.copy() @ basis)
