"""An approximate inverse that is kept from step to step, and renewed when that pays."""

from dataclasses import dataclass, field
from typing import NamedTuple

from rimwave.algebra.operator import Operator
from rimwave.solvers.choice import Choice, CostModel, Method
from rimwave.solvers.elimination import bulk_fields
from rimwave.solvers.options import completed, options_for
from rimwave.solvers.petsc import DivergedError, PetscSolver, SetupError
from rimwave.solvers.settings import SolverSettings
from rimwave.support.arrays import Floats
from rimwave.support.errors import InputError
from rimwave.support.parallel import total_memory, warn
from rimwave.system.system import System

_STALL = 0.3  # a round that leaves more of the residual has gained too little
_GOOD_SWEEP = 0.05
_MANY_NODES = 20  # in a cell; from there on kernels are far quicker than a matrix
_RENEWAL_COST = 150  # of assembling anew, in products with the matrix


@dataclass
class _Setup:
    """All that is known of one matrix under one method. Either change replaces it whole."""

    matrix: Operator
    method: Method
    model: CostModel
    sweep_suffices: bool  # the preconditioner alone, with no Krylov iteration around it
    first_rounds: list[int] = field(default_factory=list)  # of its first two solves
    wasted: float = 0.0  # on further rounds since then


class RefinementPass(NamedTuple):
    setup: _Setup
    cost: float
    swept: bool
    paused: bool  # its iterations ran out


class ReusedPreconditioner:
    """A solve takes rounds of `apply`, checks each against the true matrix, and reports on it.

    One rule keeps the matrix from going stale: whatever goes badly with another matrix than the
    true one is answered by renewing it. Only the true matrix can count against a method. If all
    goes well, the matrix is renewed once extra rounds have cost as much as that does.
    """

    def __init__(self, system: System, settings: SolverSettings) -> None:
        self.solves = self.iterations = self.setups = 0
        self._system, self._settings = system, settings
        self._petsc = PetscSolver(system)
        self._memory = total_memory(system.comm)
        automatic = settings.method is None and not settings.petsc
        self._choice = Choice(settings.expected_solves) if automatic else None
        self._setup: _Setup | None = None
        self._first_method: Method = settings.method or "krylov"

    @property
    def method(self) -> Method:
        return self._setup.method if self._setup else self._first_method

    def count_own(self, method: Method, solves: int = 0, setups: int = 0) -> None:
        """Work that a scheme does with factors of its own, for the summary."""
        self.solves, self.iterations = self.solves + solves, self.iterations + solves
        self.setups, self._first_method = self.setups + setups, method

    def try_options(self) -> None:
        """Set up for the mass matrix, so that a mistake shows before any results are touched."""
        try:
            mass = self._system.mass
            unused = self._set_up(mass, self._assemble(mass), self.method)
        except SetupError as error:
            raise InputError(f"solver.petsc: PETSc says '{error.cause}'. Mend that.") from None
        if names := ", ".join(unused):
            warn(self._system.comm, f"solver.petsc: PETSc did not use {names}. Check the spelling.")

    def is_for(self, matrix: Operator) -> bool:
        return self._setup is not None and self._setup.matrix.terms == matrix.terms

    def renew(self, matrix: Operator, method: Method | None = None) -> _Setup:
        method, old = method or self.method, self._setup if self.is_for(matrix) else None
        self._setup = None  # should PETSc fail, nothing is left that looks usable
        model = old.model if old else self._assemble(matrix)
        if not (model.fits(method) or self.setups or self._settings.petsc):
            warn(self._system.comm, "solver.method: a factor of this size may not fit into memory.")
        try:
            self._set_up(matrix, model, method)
        except DivergedError as error:
            return self._fall_back(matrix, model, method, error)
        self._setup = _Setup(matrix, method, model, sweep_suffices=not self._settings.petsc)
        return self._setup

    def _assemble(self, matrix: Operator) -> CostModel:
        settings, size = self._settings, self._system.layout.global_size
        is_own = settings.wants_own_factor(size)
        is_wide = self._system.cells.width >= _MANY_NODES or bool(bulk_fields(self._system))
        entries = self._petsc.assemble(matrix, settings.needs_only_products or (is_own and is_wide))
        return CostModel(
            size, entries, settings.dimension, matrix.is_symmetric, self._memory, is_own
        )

    def _set_up(self, matrix: Operator, model: CostModel, method: Method) -> list[str]:
        """Returns the user's options that PETSc did not use."""
        given, ranks = self._settings.petsc, self._system.comm.size
        self.setups += 1
        if method == "krylov" and model.has_own_factor and self._petsc.set_up_own_factor(matrix):
            return []
        if not (self._petsc.has_entries or self._settings.needs_only_products):
            self._petsc.assemble(matrix)
        if given:
            options = completed(given, self._settings.method, model, ranks)
        else:
            options = options_for(method, model, ranks)
        return [name for name in self._petsc.set_up(options) if name in given]

    def apply(
        self,
        matrix: Operator,
        residual: Floats,
        reduction: float,
        checked: bool,
        is_touch_up: bool = False,
    ) -> tuple[Floats, RefinementPass]:
        """A correction. `checked` promises a call of `after_round` if it is not good enough."""
        setup, given = self._setup or self.renew(matrix), bool(self._settings.petsc)
        # KSP would spend a product on a check of its own.
        swept = checked and not given and (setup.sweep_suffices or is_touch_up)
        if swept:
            correction, iterations, converged = self._petsc.sweep(residual), 1, True
        else:
            try:
                correction, iterations, converged = self._petsc.solve(
                    residual, reduction, not given
                )
            except DivergedError as error:
                self._recover(matrix, setup, error)
                return self.apply(matrix, residual, reduction, checked)
            setup.sweep_suffices = iterations <= 1 and not given
        self.iterations += iterations
        cost = iterations * setup.model.iteration(setup.method) + setup.model.round
        return correction, RefinementPass(setup, cost, swept, not converged)

    def sweep(self, residual: Floats) -> Floats | None:
        """A correction by the preconditioner alone, if that has been gaining digits."""
        if not (self._setup and self._setup.sweep_suffices and self._setup.first_rounds):
            return None
        self.iterations += 1
        return self._petsc.sweep(residual)

    def after_round(
        self,
        matrix: Operator,
        rounds: list[RefinementPass],
        factor: float,
        gained: float,
        needed: float,
    ) -> None:
        """React to a round that left this factor of the residual, and the solve unfinished.

        So far its `rounds` have `gained` some of the `needed` digits.
        """
        last = rounds[-1]
        setup, own = last.setup, [x for x in rounds if x.setup is last.setup]
        if factor > _STALL and not self.is_for(matrix):
            self.renew(matrix)
        elif last.swept and setup.method != "direct":
            setup.sweep_suffices = factor <= _GOOD_SWEEP
        elif last.paused and self._changes_method(matrix, setup, own, needed, gained):
            return
        elif factor > (0.98 if last.paused else 0.9) and (last.paused or len(own) > 2):
            self._recover(matrix, setup, DivergedError("its residual does not fall"))

    def after_solve(self, matrix: Operator, rounds: list[RefinementPass], digits: float) -> None:
        self.solves += 1
        if (setup := self._setup) is not rounds[-1].setup or setup is None:
            return
        own = [x for x in rounds if x.setup is setup]
        count = sum(not x.paused for x in own)
        if len(setup.first_rounds) < 2:
            setup.first_rounds.append(count)
        extra = max(count - max(setup.first_rounds), 0)
        setup.wasted += extra * setup.model.iteration(setup.method)
        worn_out = setup.wasted > _RENEWAL_COST + setup.model.setup(setup.method)
        changed = self._changes_method(matrix, setup, own, digits, digits)
        if worn_out and not changed and not self.is_for(matrix):
            self.renew(matrix)

    def _changes_method(
        self,
        matrix: Operator,
        setup: _Setup,
        rounds: list[RefinementPass],
        needed: float,
        gained: float,
    ) -> bool:
        if self._choice is None:
            return False
        cost = sum(x.cost for x in rounds) * max(needed, 0.01) / max(gained, 0.01)
        exact = self.is_for(matrix)
        method = self._choice.review(setup.model, setup.method, self.solves, cost, needed, exact)
        if method != setup.method:
            self.renew(matrix, method)
        return method != setup.method

    def _recover(self, matrix: Operator, setup: _Setup, error: DivergedError) -> None:
        if self.is_for(matrix):
            self._fall_back(matrix, setup.model, setup.method, error)
        else:
            self.renew(matrix)

    def _fall_back(
        self, matrix: Operator, model: CostModel, failed: Method, error: DivergedError
    ) -> _Setup:
        other = self._choice.after_failure(model, failed) if self._choice else None
        if other is None:
            raise error
        return self.renew(matrix, other)

    def forgive(self) -> None:
        """Failures so far came of a matrix that is now abandoned."""
        if self._choice:
            self._choice.forgive()

    def close(self) -> None:
        self._petsc.close()
