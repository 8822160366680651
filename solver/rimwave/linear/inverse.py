"""An approximate inverse that is kept from step to step, and renewed when that pays."""

from rimwave.algebra.operator import Operator
from rimwave.equations.system import System
from rimwave.linear.choice import Choice, CostModel, Method
from rimwave.linear.options import completed, options_for
from rimwave.linear.petsc import DivergedError, PetscSolver, SetupError
from rimwave.linear.settings import SolverSettings
from rimwave.support.arrays import Floats
from rimwave.support.errors import InputError
from rimwave.support.parallel import total_memory, warn


class KeptInverse:
    """A solve takes one or more rounds of `apply`, and tells `after_round` how each went.

    The matrix is renewed only once extra rounds have cost as much as renewing it. A damping that
    changes in time therefore needs no matrix addition and no new factor in a step.
    """

    def __init__(self, system: System, settings: SolverSettings) -> None:
        self.method: Method = settings.method or "krylov"
        self.solves = self.iterations = self.setups = 0
        self._system, self._settings = system, settings
        self._petsc = PetscSolver(system)
        self._memory = total_memory(system.comm)
        automatic = settings.method is None and not settings.petsc
        self._choice = Choice(settings.expected_solves) if automatic else None
        self._kept: Operator | None = None
        self._sweep_suffices = self._paused = False
        self._rounds, self._cost = 0, 0.0  # of the solve under way
        self._rounds_when_new: list[int] = []
        self._wasted = 0.0
        self._unused_options: list[str] = []

    def try_options(self) -> None:
        """Set up for the mass matrix, so that a mistake shows before any results are touched."""
        try:
            self.renew(self._system.mass)
        except SetupError as error:
            raise InputError(f"solver.petsc: PETSc says '{error.cause}'. Mend that.") from None
        self._kept = None
        if unused := ", ".join(self._unused_options):
            warn(
                self._system.comm, f"solver.petsc: PETSc did not use {unused}. Check the spelling."
            )

    def is_for(self, matrix: Operator) -> bool:
        return self._kept is not None and self._kept.terms == matrix.terms

    def renew(self, matrix: Operator) -> None:
        system, settings = self._system, self._settings
        if not self.is_for(matrix):
            entries = self._petsc.assemble(matrix)
            self._model = CostModel(
                system.layout.global_size,
                entries,
                settings.dimension,
                matrix.is_symmetric,
                self._memory,
            )
        self._kept, self._rounds_when_new, self._wasted = matrix, [], 0.0
        self._sweep_suffices, self._rounds = not settings.petsc, 0
        self.setups += 1
        if settings.petsc:
            self._set_up_as_given()
            return
        if not self._model.fits(self.method) and self.setups == 1:
            warn(system.comm, "solver.method: a factor of this size may not fit into memory.")
        try:
            self._petsc.set_up(options_for(self.method, self._model, system.comm.size))
        except DivergedError as error:
            self._fall_back(matrix, error)

    def _set_up_as_given(self) -> None:
        given, ranks = self._settings.petsc, self._system.comm.size
        options = completed(given, self._settings.method, self._model, ranks)
        self._unused_options = [name for name in self._petsc.set_up(options) if name in given]

    def apply(self, matrix: Operator, residual: Floats, reduction: float, checked: bool) -> Floats:
        """A correction. `checked` promises a call of `after_round` if it is not good enough."""
        if self._kept is None:
            self.renew(matrix)
        if self._sweep_suffices and checked:  # KSP would spend a product on a check of its own
            correction, iterations, converged = self._petsc.sweep(residual), 1, True
        else:
            try:
                outcome = self._petsc.solve(residual, reduction, not self._settings.petsc)
            except DivergedError as error:
                self._fall_back(matrix, error)
                return self.apply(matrix, residual, reduction, checked)
            correction, iterations, converged = outcome
            self._sweep_suffices = iterations <= 1 and not self._settings.petsc
        self.iterations += iterations
        self._paused = not converged
        self._rounds += converged
        self._cost += iterations * self._model.iteration(self.method)
        return correction

    def after_round(self, matrix: Operator, factor: float, gained: float, needed: float) -> None:
        """React to a round that left this factor of the residual, and the solve unfinished.

        So far it has `gained` some of the `needed` digits.
        """
        if self._paused:
            cost = self._cost * needed / max(gained, 0.01)
            if not self._reconsider(matrix, cost, needed) and factor > 0.98:
                self._fall_back(matrix, DivergedError("its residual does not fall"))
        elif self._sweep_suffices and self.method != "direct" and factor > 0.02:
            self._sweep_suffices = False
        elif factor > 0.3 and not self.is_for(matrix):
            self.renew(matrix)
        elif factor > 0.9 and self._rounds > 2:
            self._fall_back(matrix, DivergedError("its residual does not fall"))

    def after_solve(self, matrix: Operator, digits: float) -> None:
        rounds, cost = self._rounds, self._cost
        self._rounds, self._cost = 0, 0.0
        self.solves += 1
        if len(self._rounds_when_new) < 2:
            self._rounds_when_new.append(rounds)
        extra_rounds = max(rounds - max(self._rounds_when_new), 0)
        self._wasted += extra_rounds * self._model.iteration(self.method)
        worn_out = self._wasted > 150 + self._model.setup(self.method) and not self.is_for(matrix)
        if not self._reconsider(matrix, cost, digits) and worn_out:
            self.renew(matrix)

    def _reconsider(self, matrix: Operator, cost: float, digits: float) -> bool:
        if self._choice is None:
            return False
        method, exact = self.method, self.is_for(matrix)
        self.method = self._choice.review(self._model, method, self.solves, cost, digits, exact)
        if self.method != method:
            self._cost = 0.0
            self.renew(matrix)
        return self.method != method

    def _fall_back(self, matrix: Operator, error: DivergedError) -> None:
        other = self._choice.after_failure(self._model, self.method) if self._choice else None
        if other is None:
            raise error
        self.method = other
        self.renew(matrix)

    def close(self) -> None:
        self._petsc.close()
