"""Steps a user's forms, and keeps the user's Functions up to date."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, Self

import numpy as np

from rimwave.case.model import Case
from rimwave.checks.keys import warn_of_idle_keys
from rimwave.forms.problem import FormProblem, Forms
from rimwave.schemes import scheme_for
from rimwave.schemes.scheme import Scheme
from rimwave.solvers.settings import SolverSettings
from rimwave.stepping.stepper import Stepper
from rimwave.stepping.time_loop import TimeLoop
from rimwave.support.arrays import Floats
from rimwave.support.errors import InputError
from rimwave.support.parallel import together


class FormSimulation(TimeLoop):
    """What `Simulation.from_forms` gives."""

    def __init__(self, forms: Forms, case: Case, scheme: type[Scheme] | None) -> None:
        """`case` has only [time] and [solver]."""
        forms.check()
        super().__init__(forms.u.function_space.mesh.comm)
        self._forms, self._case, self._kind = forms, case, scheme
        self._start()
        warn_of_idle_keys(case, self.scheme)
        self._publish()

    def _start(self) -> None:
        forms, case = self._forms, self._case
        self.system = system = FormProblem(forms, case.time).system
        u, v = (x.x.array[: system.layout.size].copy() for x in (forms.u, forms.v))
        with together(self.comm):
            if not np.isfinite([u, v]).all():
                raise InputError("u or v is not finite. Give the initial state in them.")
        u[system.fixed], v[system.fixed] = system.prescribed(system.start), 0
        system.check_data(u, system.start, [system.middle], v)
        kind = self._kind or scheme_for(case.time, system)
        settings = SolverSettings.of(case, system.cells.dimension, kind.solves_per_step)
        self._stepper = Stepper(system, kind, case.time, settings, u, v)
        self.scheme = self._stepper.scheme
        self._inputs = [np.array(x) for x in forms.inputs()]
        self._fixed_values = forms.fixed_values()

    def _publish(self) -> None:
        state, forms = self.state, self._forms
        self._published = [np.array(self.system.layout.with_ghosts(x)) for x in (state.u, state.v)]
        forms.u.x.array[:], forms.v.x.array[:] = self._published
        if forms.t is not None:
            forms.t.value = state.t

    def _differ(self, first: list[Floats], second: list[Floats]) -> bool:
        pairs = zip(first, second, strict=True)
        return not all(self.comm.allgather(all(np.array_equal(*x, equal_nan=True) for x in pairs)))

    def _follow_changes(self) -> None:
        """Goes on from what the user has made of u, v or a coefficient since the last step."""
        forms = self._forms
        if forms.bcs and self._differ([self._fixed_values], [forms.fixed_values()]):
            raise InputError(
                "bcs: a value has changed, and they must be steady. Subtract g(t) times a Function "
                "with those values from u, and put what that gives into load."
            )
        present = [forms.u.x.array, forms.v.x.array, *forms.inputs()]
        if not self.finished and self._differ(self._published + self._inputs, present):
            earlier = self._stepper
            self._start()
            earlier.close()
            state = self.state
            progress = replace(earlier.progress, step=min(earlier.step_size, self.step_size))
            self._stepper.restore(state.u, state.v, progress, None, None)

    def _advance(self) -> None:
        self._stepper.step(stop=self.system.end)

    def step(self) -> None:
        self._follow_changes()
        try:
            super().step()
        finally:
            self._publish()

    def run(self, observers: Iterable[Callable[[Any], object]] = ()) -> Self:
        if observers := list(observers):
            return super().run(observers)
        self._follow_changes()
        try:
            while not self.finished:  # v can cost a solve, and nobody is there to see it
                self._advance()
        finally:
            self._publish()
        return self
