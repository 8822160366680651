"""What a case asks of its linear solver."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

from rimwave.case.model import Case
from rimwave.solvers.choice import Method
from rimwave.support.errors import InputError

_TYPICAL_STEPS = 20  # when the case does not fix their number
_WORTH_OWN_FACTOR = 3000  # unknowns


@dataclass(frozen=True)
class SolverSettings:
    method: Method | None  # None chooses
    tolerance: float | None  # None ties it to the error of time stepping
    petsc: dict[str, Any]
    dimension: int  # these two guide the choice
    expected_solves: float
    operators: str | None = None
    needs_only_products: bool = False

    @classmethod
    def of(cls, case: Case, dimension: int, solves_per_step: int) -> Self:
        solver, time = case.solver, case.time
        petsc = {name.lstrip("-").lower(): value for name, value in solver.petsc.items()}
        try:
            tolerance = float(petsc.pop("ksp_rtol", 0)) or solver.tolerance
        except ValueError:
            tolerance = math.nan
        if tolerance is not None and not 0 < tolerance < 1:
            raise InputError("solver.petsc.ksp_rtol must be a number between 0 and 1.")
        for name in (name for name in petsc if name.endswith("pc_factor_in_place") and petsc[name]):
            raise InputError(
                f"solver.petsc.{name} would overwrite a matrix that is still needed. Remove it."
            )
        steps = time.duration / time.step if time.step else _TYPICAL_STEPS
        method = None if solver.method == "auto" else solver.method
        operators = "matrices" if dimension == 1 else solver.operators
        return cls(method, tolerance, petsc, max(dimension, 2), solves_per_step * steps, operators)

    def wants_own_factor(self, unknowns: int) -> bool:
        """Whether an incomplete factor is to be that of incomplete.py, and not PETSc's."""
        is_quicker = self.operators != "matrices" and unknowns > _WORTH_OWN_FACTOR
        return not self.petsc and (is_quicker or self.operators == "kernels")

    def for_mass_matrix(self) -> Self:
        """For the occasional solve with M, where memory counts for more than speed."""
        lean = {"ksp_type": "cg", "ksp_norm_type": "natural", "pc_type": "jacobi"}
        return replace(self, method="krylov", petsc=lean, needs_only_products=True)

    def for_error_estimates(self) -> Self:
        return replace(self, method=None, petsc={}, expected_solves=2 * _TYPICAL_STEPS)
