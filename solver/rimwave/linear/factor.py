"""A direct factor of a real or complex matrix. PETSc is real, so a complex entry is 2 by 2."""

from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from rimwave.algebra.operator import Operator
from rimwave.linear.matrices import fill, own_rows
from rimwave.support.arrays import Indices
from rimwave.support.errors import ComputationError


class Factor:
    def __init__(self, real: Operator, imaginary: Operator | None, fixed: Indices) -> None:
        rows, comm = own_rows(real, fixed), real.layout.comm
        if imaginary is not None:
            turned = sparse.kron(own_rows(imaginary, fixed), [[0, -1], [1, 0]], "csr")
            rows = sparse.kron(rows, np.eye(2), "csr") + turned
        self._type = float if imaginary is None else complex
        self._matrix = PETSc.Mat().create(comm)
        self._matrix.setSizes([rows.shape] * 2)
        self._matrix.setType("aij")
        fill(self._matrix, rows)
        self._ksp = ksp = PETSc.KSP().create(comm)
        ksp.setOperators(self._matrix)
        ksp.setType("preonly")
        ksp.getPC().setType("cholesky" if imaginary is None and real.is_symmetric else "lu")
        ksp.getPC().setFactorSolverType("mumps")
        ksp.getPC().setFactorSetUpSolverType()
        ksp.getPC().getFactorMatrix().setMumpsIcntl(14, 60)  # spare room for pivoting, per cent
        ksp.setUp()
        self._x, self._rhs = self._matrix.createVecs()
        if ksp.getPC().getFailedReason():
            self.close()
            raise ComputationError(
                "the matrix of the modes cannot be factored: it is singular, or too large for the "
                "memory. Change --near a little, or coarsen the mesh."
            )

    def solve(self, rhs: Any) -> Any:
        self._rhs.array[:] = np.ascontiguousarray(rhs, self._type).view(float)
        self._ksp.solve(self._rhs, self._x)
        return self._x.array_r.copy().view(self._type)

    def close(self) -> None:
        for made in (self._ksp, self._matrix, self._x, self._rhs):
            made.destroy()
