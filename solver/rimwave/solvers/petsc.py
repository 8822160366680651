"""A PETSc matrix and its KSP, on NumPy arrays."""

import itertools
import re
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from petsc4py import PETSc

from rimwave.algebra.complex_operator import ComplexOperator
from rimwave.algebra.operator import Operator
from rimwave.solvers.elimination import reduced_factor
from rimwave.solvers.factor import Factor, FactorError
from rimwave.solvers.incomplete import IncompleteFactor
from rimwave.solvers.matrices import assemble, empty_matrix, unassembled
from rimwave.solvers.options import KRYLOV, with_more_workspace
from rimwave.support.arrays import Floats
from rimwave.support.errors import ComputationError, InputError
from rimwave.support.parallel import Comm
from rimwave.system.system import System

_REASONS = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items() if "DIV" in name}
_FAILURES = {code: name for name, code in vars(PETSc.PC.FailedReason).items() if name.isupper()}
_REPORT = re.compile("monitor|view|converged_r")
_serial_numbers = itertools.count()


class DivergedError(ComputationError):
    """A linear system was not solved."""

    def __init__(self, cause: str) -> None:
        super().__init__(
            f"a linear solve diverged: {cause}. Use a smaller time.step or another solver.method, "
            "and check any options under [solver.petsc]."
        )


class SetupError(DivergedError):
    def __init__(self, error: Exception | str) -> None:
        self.cause = str(error).strip().rpartition("] ")[2]  # the last line of PETSc's trace
        super().__init__(f"PETSc cannot set it up ({self.cause})")


def collect_garbage(comm: Comm) -> None:
    """Destroy the PETSc objects that all ranks have let go of."""
    PETSc.garbage_cleanup(comm)


class Outcome(NamedTuple):
    solution: Floats
    iterations: int
    converged: bool


class _Applied(NamedTuple):
    """A factor as a PETSc preconditioner."""

    factor: Factor

    def apply(self, _: Any, rhs: Any, result: Any) -> None:
        result.array_w[:] = self.factor.solve(rhs.array_r)


class PetscSolver:
    """Its PETSc objects are destroyed by `close`, on all ranks together."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._matrix = empty_matrix(system.layout)
        self._ksp = PETSc.KSP().create(system.comm)
        self._ksp.setOptionsPrefix(f"rimwave{next(_serial_numbers)}_")
        self._preconditioner = self._ksp.getPC()
        sizes = system.layout.size, system.layout.global_size
        self._vectors = [PETSc.Vec().createMPI(sizes, comm=system.comm) for _ in range(2)]
        self._factor: Factor | None = None

    def assemble(self, operator: Operator, only_products: bool = False) -> int:
        """Returns the number of entries. With `only_products`, kernels need no assembly."""
        self._refuse_if_closed()
        self._ksp.reset()
        self._matrix.destroy()
        system = self._system
        if only_products and any(block.is_matrix_free for block in operator.terms):
            self._matrix = unassembled(operator, system.fixed)
            return 2 * system.cells.width * system.layout.global_size
        self._matrix = empty_matrix(system.layout)
        assemble(self._matrix, operator, system.fixed)
        self._matrix.setOption(PETSc.Mat.Option.SYMMETRIC, operator.is_symmetric)
        # An entry may round to 0 while its mirror does not, and an ordering would then never end.
        self._matrix.setOption(PETSc.Mat.Option.STRUCTURALLY_SYMMETRIC, False)
        return int(self._matrix.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_used"])

    def set_up_own_factor(self, operator: Operator) -> bool:
        """For the operator that it has. False if that cannot be compiled, or meets a pivot of 0."""
        self.set_up(KRYLOV | {"pc_type": "none"})
        system, matrix = self._system, ComplexOperator.of((1, operator))
        factorise = partial(IncompleteFactor.of, system)
        try:
            if self.has_entries:
                self._factor = IncompleteFactor(system, [self._matrix])
            else:
                self._factor = reduced_factor(system, matrix, factorise, is_exact=False)
        except FactorError:
            return False
        self._preconditioner.setType("python")
        self._preconditioner.setPythonContext(_Applied(self._factor))
        return True

    @property
    def has_entries(self) -> bool:
        return bool(self._matrix.getType() != "python")

    def _drop_own_factor(self) -> None:
        if self._factor:
            self._factor.close()
        self._factor = None

    def set_up(self, options: dict[str, Any]) -> list[str]:
        """Returns the options that PETSc did not use."""
        self._drop_own_factor()
        database, prefix = PETSc.Options(), self._ksp.getOptionsPrefix()
        options = {"ksp_atol": 0} | options
        try:
            for name, value in options.items():
                # A report such as ksp_monitor takes a file's name for its value, or none.
                if value is not False or not _REPORT.search(name):
                    database[prefix + name] = None if value is True else value
            self._ksp.reset()
            self._preconditioner.setType("none")  # or it would keep its earlier settings
            self._ksp.setOperators(self._matrix)
            self._ksp.setFromOptions()
            self._ksp.setInitialGuessNonzero(False)  # it solves for corrections to our own guess
            self._ksp.setUp()
            self._preconditioner.setUpOnBlocks()
            reason = max(self._system.comm.allgather(self._preconditioner.getFailedReason()))
            if reason and (roomier := with_more_workspace(options, self._preconditioner)):
                return self.set_up(roomier)
            if reason:  # PETSc raises nothing. It only fills its answers with infinities.
                name = _FAILURES.get(reason, str(reason))
                cause = "it ran out of memory" if "MEMORY" in name else "the matrix may be singular"
                raise SetupError(f"its factorisation failed with {name}; {cause}")
            unused = [name for name in options if not database.used(prefix + name)]
            return [name for name in unused if not _REPORT.search(name)]  # read when it solves
        except PETSc.Error as error:
            raise SetupError(error) from None
        finally:
            for name in options:
                database.delValue(prefix + name)

    def _on_arrays(self, action: Callable[[Any, Any], None], rhs: Floats) -> Floats:
        self._refuse_if_closed()
        (given, result), solution = self._vectors, self._system.layout.new_vector()
        given.placeArray(rhs)
        result.placeArray(solution)
        try:
            action(given, result)
        except PETSc.Error as error:
            raise SetupError(error) from None
        finally:
            given.resetArray()
            result.resetArray()
        return solution

    def sweep(self, rhs: Floats) -> Floats:
        """Apply the preconditioner alone. The caller checks the result."""
        if self._factor:
            return self._factor.solve(rhs)
        return self._on_arrays(self._preconditioner.apply, rhs)

    def solve(self, rhs: Floats, reduction: float, may_pause: bool) -> Outcome:
        """Reduce the residual by a factor, from 0. With `may_pause`, iterations may run out."""
        self._refuse_if_closed()
        self._ksp.setTolerances(rtol=reduction)
        solution = self._on_arrays(self._ksp.solve, rhs)
        reason, iterations = self._ksp.getConvergedReason(), self._ksp.getIterationNumber()
        if reason < 0 and not (may_pause and reason == PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT):
            name = _REASONS.get(reason, reason)
            raise DivergedError(f"PETSc reports {name} after {iterations} iterations")
        return Outcome(solution, iterations, reason > 0)

    def _refuse_if_closed(self) -> None:
        if not self._ksp:  # PETSc would crash
            raise InputError(
                "the simulation is closed, and this needs its solvers. Take steps, and read the v "
                "or energy of an earlier state, inside its 'with' block."
            )

    def close(self) -> None:
        self._drop_own_factor()
        for handle in (self._preconditioner, self._ksp, self._matrix, *self._vectors):
            handle.destroy()
