"""A problem's `System` on a tape: its matrices, loads and Dirichlet values take variables."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, cached_property
from typing import Any

import numpy as np

from rimwave.adjoint.operators import Part, SmallCells, TapedOperator, Terms, Transposes, solution
from rimwave.adjoint.pullback import Totals
from rimwave.adjoint.sensitivities import FormSensitivity, LoadSensitivity, load_sensitivities
from rimwave.adjoint.solvers import TransposedSolver
from rimwave.adjoint.tape import Tape, Variable
from rimwave.algebra.operator import Multiplied, Operator
from rimwave.case.model import bound
from rimwave.formula.calculus import derivative
from rimwave.physics.terms import Bilinear, Prescribed, Term
from rimwave.solvers.linear import LinearSolver
from rimwave.solvers.small_cells import LocallyImplicitNodes
from rimwave.support.arrays import Floats
from rimwave.system.operators import uses_of
from rimwave.system.problem import Problem
from rimwave.system.split import PARTS, Split


class TapedSystem:
    """What it lacks comes from the system. A term whose parameter is 0 is there all the same."""

    keeps_its_energy = True  # so that no scheme keeps a budget

    def __init__(
        self, problem: Problem, terms: list[Term], totals: Totals, solver: LinearSolver
    ) -> None:
        """`terms` are symbolic, and `solver` is the scheme's."""
        self.system = system = problem.system
        self.problem, self.solver, self.tape = problem, solver, Tape(system.layout, system.fixed)
        self.transposes, self._solvers = Transposes(), list[LinearSolver]()
        bilinear = [x for x in terms if isinstance(x, Bilinear)]
        values = (tuple(bound(problem.case, a) for a in x.coefficient) for x in bilinear)
        uses = uses_of([replace(x, coefficient=a) for x, a in zip(bilinear, values, strict=True)])
        self._forms = [
            (term, use, FormSensitivity(term, problem, totals))
            for term, use in zip(bilinear, uses, strict=True)
            if (use.in_equation or (use.order, use.counts_as) == (0, "energy"))
            and totals.matters(*term.coefficient)
        ]
        self._on_small_cells: list[FormSensitivity] = []
        self._chosen = cache(self._choose)
        self._loads = [x for term in terms for x in load_sensitivities(term, problem, totals)]
        self._dirichlet = []
        held = (x for x in terms if isinstance(x, Prescribed))
        for term, own in zip(held, system.dirichlet_values, strict=True):
            if totals.matters(term.formula):
                rates = [term.formula, rate := derivative(term.formula, "t"), derivative(rate, "t")]
                pullbacks = [totals.pullback(term.key, x, own.data[0].points) for x in rates]
                self._dirichlet.append((own.places, pullbacks))

        timed = {x.order for x, *_ in self._forms if any("t" in a.variables for a in x.coefficient)}
        self.has_moving_ends = bool(self._dirichlet)
        self.fixed_values_move = system.fixed_values_move or self.has_moving_ends
        self.has_steady_damping = system.has_steady_damping and 1 not in timed
        self.moving_stiffness_keys = bool(system.moving_stiffness_keys) or 0 in timed
        self.nonlinear_dampings = bool(system.nonlinear_dampings) or any(
            x.holds_velocity for x in self._loads
        )
        self.load_depends_on_solution = system.load_depends_on_solution or any(
            x.holds_solution for x in self._loads
        )
        self.has_load = system.has_load or bool(self._loads)

        t = system.stiffest_time
        self.mass, self.stiffness = self.taped(system.mass, t, order=2), self.stiffness_at(t)
        parts = {x: self.taped(getattr(system.split, x), t, **PARTS[x]) for x in PARTS}
        self.split = Split(**parts)
        self._mass_solver = self.new_solver(for_mass=True)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.system, name)

    def _choose(self, **wanted: object) -> tuple[FormSensitivity, ...]:
        return tuple(x for _, use, x in self._forms if use.has(**wanted))

    def taped(self, operator: Operator, t: float, **wanted: object) -> TapedOperator:
        """The system's sum at t of the terms with such a `Use`."""
        return self._made_of(operator, self._chosen(**wanted), t)

    def taped_by(self, operator: Operator, is_in: Callable[[Bilinear], bool]) -> TapedOperator:
        chosen = tuple(x for term, _, x in self._forms if is_in(term))
        return self._made_of(operator, chosen, self.system.stiffest_time)

    def _made_of(
        self, operator: Operator, chosen: tuple[FormSensitivity, ...], t: float
    ) -> TapedOperator:
        return self.with_part(operator, Terms(chosen, t) if chosen else None)

    def with_part(self, operator: Operator, part: Part | None) -> TapedOperator:
        return TapedOperator(operator, {part: 1.0} if part else {}, self.transposes)

    def damping(self, t: float) -> TapedOperator:
        return self.taped(self.system.damping(t), t, order=1, in_equation=True)

    def stiffness_at(self, t: float) -> TapedOperator:
        return self.taped(self.system.stiffness_at(t), t, order=0, in_equation=True)

    def physical_stiffness_at(self, t: float) -> TapedOperator:
        return self.taped(self.system.physical_stiffness_at(t), t, order=0, counts_as="energy")

    def stiffness_rate(self, t: float) -> TapedOperator:
        rates = tuple(x.rate for x in self._chosen(order=0, in_equation=True))
        return self._made_of(self.system.stiffness_rate(t), rates, t)

    def small_cells_for(self, tau: float, stable_angle: float) -> TapedOperator:
        """As the spectrum's."""
        operator = self.solver.spectrum.small_cells_for(tau, stable_angle)
        return self.with_part(operator, self._small_cells if operator.terms else None)

    @cached_property
    def _small_cells(self) -> SmallCells | None:
        (block,), layout = self.solver.spectrum.small_cells.terms, self.system.layout
        assert isinstance(block, LocallyImplicitNodes)
        support, found = layout.with_ghosts(1.0 * block.chosen) > 0, []
        for wanted in ({"order": 2}, PARTS["explicit"]):
            alike = (
                x for term, use, x in self._forms if term.test == term.trial and use.has(**wanted)
            )
            found.append(tuple(x.within(support) for x in alike))
            self._on_small_cells += found[-1]
        M, K = (self._made_of(Operator(layout), x, self.system.stiffest_time) for x in found)
        return SmallCells(block, M, K) if M.parts or K.parts else None

    def load(self, t: float, u: Variable) -> Variable:
        system, chosen = self.system, [x for x in self._loads if not x.holds_velocity]

        def backward(factor: float, adjoint: Floats) -> None:
            if system.sources and u.is_active:
                u.add_adjoint(factor, system.load_jacobian(t, u.value).transposed() @ adjoint)
            self._pull_loads(chosen, factor, t, adjoint, u)

        is_active = bool(chosen or system.sources)
        return Variable(self.tape, lambda: system.load(t, u.value), backward, is_active)

    def drag(self, t: float, u: Variable, v: Variable) -> Variable:
        system, chosen = self.system, [x for x in self._loads if x.holds_velocity]

        def backward(factor: float, adjoint: Floats) -> None:
            for x, by in ((u, (1, 0)), (v, (0, 1))):
                if x.is_active:
                    slope = system.nonlinear_damping_jacobian(t, u.value, v.value, *by)
                    x.add_adjoint(factor, slope.transposed() @ adjoint)
            self._pull_loads(chosen, factor, t, adjoint, u, v)

        return Variable(
            self.tape, lambda: system.drag(t, u.value, v.value), backward, self.nonlinear_dampings
        )

    def whole_load(self, t: float, u: Variable, v: Variable) -> Variable:
        return self.load(t, u) + self.drag(t, u, v) if self.nonlinear_dampings else self.load(t, u)

    def _pull_loads(
        self,
        chosen: list[LoadSensitivity],
        factor: float,
        t: float,
        adjoint: Floats,
        *state: Variable,
    ) -> None:
        if not chosen:
            return
        left = Multiplied(self.system.layout, adjoint)
        for load in chosen:
            load.add(factor, t, left, *(x.local for x in state if load.holds_solution))

    def prescribed(self, t: float, derivative: int = 0) -> Variable:
        def value() -> Floats:
            result = np.zeros(self.system.layout.size)
            result[self.system.fixed] = self.system.prescribed(t, derivative)
            return result

        def backward(factor: float, adjoint: Floats) -> None:
            for places, pullbacks in self._dirichlet:
                pullbacks[derivative].add(factor * adjoint[places], t)

        return Variable(self.tape, value, backward, self.has_moving_ends)

    def by_mass(self, momentum: Variable, fixed_values: Variable) -> Variable:
        """M⁻¹ momentum."""
        solver, fixed = self._mass_solver, self.system.fixed

        def solve(M: Operator, rhs: Floats, values: Floats) -> Floats:
            guess = np.zeros(len(rhs))
            guess[fixed] = values
            return solver.improve(M, rhs, guess, 1e-12)

        def solve_transposed(M: TapedOperator, rhs: Floats) -> Floats:
            return solver.improve(M.plain, rhs, None, 1e-11)

        return solution(
            self.mass, momentum, fixed_values, solve, solve_transposed, self.has_moving_ends
        )

    def new_solver(self, for_mass: bool = False) -> LinearSolver:
        settings = self.solver.settings.for_mass_matrix() if for_mass else self.solver.settings
        self._solvers.append(LinearSolver(self.system, settings, self.solver.spectrum))
        return self._solvers[-1]

    def new_transposed_solver(self) -> TransposedSolver:
        return TransposedSolver(self.system, self.solver, self.new_solver, self.transposes)

    def finish(self) -> None:
        """Passes on what the terms have summed up."""
        for sensitivity in (*(x for *_, x in self._forms), *self._on_small_cells, *self._loads):
            sensitivity.finish()

    def close(self) -> None:
        while self._solvers:
            self._solvers.pop().close()
