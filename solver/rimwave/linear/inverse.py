"""A PETSc KSP on a matrix that is kept from one solve to the next."""

import itertools
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Literal

import numpy as np
from petsc4py import PETSc

from rimwave.arrays import Floats
from rimwave.errors import ComputationError, InputError
from rimwave.linear.matrices import assemble, empty_matrix
from rimwave.parallel import warn
from rimwave.system.operator import Operator
from rimwave.system.system import System

type Method = Literal["krylov", "multigrid", "direct"]

SMALL = 30_000  # unknowns up to which a whole factor on each rank beats a distributed one

_REASONS = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items() if "DIV" in name}
_serial_numbers = itertools.count()


class DivergedError(ComputationError):
    """PETSc gave up on a linear system."""


class KeptInverse:
    """Its PETSc objects are made here, once, and destroyed by `close` on all ranks together."""

    def __init__(self, system: System, user_options: Mapping[str, Any]) -> None:
        self._system = system
        self._user_options = user_options
        self._matrix = empty_matrix(system.layout)
        self._ksp = PETSc.KSP().create(system.comm)
        self._ksp.setOptionsPrefix(f"rimwave{next(_serial_numbers)}_")
        sizes = system.layout.size, system.layout.global_size
        self._vectors = [PETSc.Vec().createMPI(sizes, comm=system.comm) for _ in range(2)]
        self._checked_options = False
        self.entries = 0  # of the matrix

    def rebuild(self, operator: Operator, method: Method) -> None:
        self._ksp.reset()
        assemble(self._matrix, operator, self._system.fixed)
        self._matrix.setOption(PETSc.Mat.Option.SYMMETRIC, operator.is_symmetric)
        self.entries = int(self._matrix.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_used"])
        self._ksp.setOperators(self._matrix)
        with self._options(self._default_options(method, operator.is_symmetric)):
            self._ksp.setFromOptions()
            self._ksp.setUp()
            self.solve(np.zeros(self._system.layout.size), 0.5)  # nested solvers read options late

    def _default_options(self, method: Method, symmetric: bool) -> dict[str, Any]:
        krylov = {"ksp_type": "cg" if symmetric else "gmres", "ksp_max_it": 2000, "ksp_atol": 0}
        if "pc_type" in self._user_options or "ksp_type" in self._user_options:
            return krylov | {"pc_type": "jacobi"}
        if method == "krylov":
            return krylov | {"pc_type": "jacobi"} | ({"ksp_norm_type": "natural"} if symmetric else {})
        if method == "multigrid":
            return krylov | {"pc_type": "gamg"}
        factor = {"pc_type": "cholesky" if symmetric else "lu"}
        if self._system.layout.global_size > SMALL and PETSc.Sys.hasExternalPackage("mumps"):
            factor |= {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 50}
        else:
            factor = {"pc_type": "lu", "pc_factor_mat_ordering_type": "nd"}
            if self._system.comm.size > 1:
                factor = {"pc_type": "redundant"} | {f"redundant_{k}": v for k, v in factor.items()}
        return {"ksp_type": "preonly"} | factor

    @contextmanager
    def _options(self, defaults: dict[str, Any]) -> Iterator[None]:
        database = PETSc.Options(self._ksp.getOptionsPrefix())
        options = defaults | dict(self._user_options)
        try:
            for name, value in options.items():
                database[name] = value
            yield
            unused = [name for name in self._user_options if not PETSc.Options().used(database.prefix + name)]
            if unused and not self._checked_options:
                warn(self._system.comm, f"solver.petsc: PETSc did not use {', '.join(unused)}.")
            self._checked_options = True
        except PETSc.Error as error:
            cause = str(error).strip().rpartition("] ")[2]
            if self._user_options:
                raise InputError(f"solver.petsc: PETSc refuses these options: {cause}") from None
            raise DivergedError(
                f"PETSc cannot set up the solver: {cause}. Try another solver.method."
            ) from None
        finally:
            for name in options:
                database.delValue(name)

    def solve(self, rhs: Floats, reduction: float) -> tuple[Floats, int]:
        """Reduce the residual by this factor, starting from 0. Also counts the iterations."""
        solution = np.empty_like(rhs)
        for vector, array in zip(self._vectors, (rhs, solution), strict=True):
            vector.placeArray(array)
        try:
            self._ksp.setTolerances(rtol=reduction)
            self._ksp.solve(*self._vectors)
        finally:
            for vector in self._vectors:
                vector.resetArray()
        if (reason := self._ksp.getConvergedReason()) < 0:
            raise DivergedError(
                f"a linear solve diverged: PETSc reports {_REASONS.get(reason, reason)} after "
                f"{self._ksp.getIterationNumber()} iterations. Use a smaller time.step or "
                'solver.method = "direct", and check any options under [solver.petsc].'
            )
        return solution, self._ksp.getIterationNumber()

    def close(self) -> None:
        for handle in (self._ksp, self._matrix, *self._vectors):
            handle.destroy()
