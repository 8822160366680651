"""A case with all that steps it. `Simulation` puts the public names on this."""

from contextlib import closing
from functools import partial
from typing import Any

import numpy as np

from rimwave.case.model import Case
from rimwave.checks import warn_of_doubts
from rimwave.mesh.borrowed import Borrowed
from rimwave.mesh.build import build_domain, demands_on_mesh
from rimwave.output.drawing import cells_across
from rimwave.output.probes import Probes
from rimwave.output.schedule import Schedule
from rimwave.physics.terms import Field
from rimwave.schemes import scheme_for
from rimwave.schemes.scheme import Scheme
from rimwave.solvers.linear import LinearSolver
from rimwave.solvers.modes import state_of_mode
from rimwave.solvers.settings import SolverSettings
from rimwave.stepping.stepper import Stepper
from rimwave.support.arrays import Floats
from rimwave.support.errors import InputError
from rimwave.support.parallel import Comm
from rimwave.system.problem import Problem
from rimwave.system.transfer import function_on


class Engine:
    def __init__(
        self,
        case: Case,
        scheme: type[Scheme] | None,
        comm: Comm,
        lender: "Engine | None",
        borrowed: Borrowed | None = None,
    ) -> None:
        self.borrowed = borrowed
        if lender and not borrowed and lender.has_mesh_for(case, comm):
            domain, self.borrowed = lender.problem.space.domain, lender.borrowed
        else:
            domain = build_domain(case, comm, borrowed)
        self.problem: Problem = Problem(case, domain)
        if case.output.fields_on and domain.dimension == 1:
            raise InputError("output.fields_on would leave a point of an interval. Use [probes].")
        if case.output.fields_on not in (None, "walls"):
            cells_across(domain, str(case.output.fields_on))  # now, before any result is touched
        self.probes = Probes(self.problem, case.probes)
        system, (u, v) = self.problem.system, initial_state(self.problem)
        later = system.start + case.time.duration * (np.arange(8) + 0.5) / 8
        system.check_data(u, system.start, later.tolist(), v)

        self._stops = _stops(case)
        kind = scheme or scheme_for(case.time, system)
        settings = SolverSettings.of(case, domain.dimension, kind.solves_per_step)
        self._stepper_from = partial(Stepper, system, kind, case.time, settings)
        self.stepper = self._stepper_from(u, v)
        system.layout.pool.release()
        warn_of_doubts(self.problem, self.stepper)

    def start_again(self, u: Floats, v: Floats, changed: list[Field]) -> None:
        self.problem.complete_start(u, v, changed)
        stepper = self._stepper_from(u, v)
        self.stepper.close()
        self.stepper = stepper

    def has_mesh_for(self, case: Case, comm: Comm) -> bool:
        alike = demands_on_mesh(case) == demands_on_mesh(self.problem.case)
        return alike and comm == self.problem.space.comm

    def function(self, name: str, nodal: Floats) -> Any:
        if self.borrowed:
            return function_on(self.borrowed, self.problem.space, name, nodal)
        return self.problem.function(name, nodal)

    def step(self) -> None:
        t = self.stepper.state.t
        self.stepper.step(stop=min(schedule.after(t) for schedule in self._stops))


def initial_state(problem: Problem) -> tuple[Floats, Floats]:
    u, v = problem.initial_values()
    if (impulse := problem.wall_impulse(v)) is not None:  # the projection that keeps the momentum
        system = problem.system
        settings = SolverSettings.of(problem.case, system.cells.dimension, 1).for_mass_matrix()
        with closing(LinearSolver(system, settings)) as solver:
            v = v + solver.improve(system.mass, impulse, None, 1e-12)
    if near := problem.case.initial.mode_near:
        shape, rate = state_of_mode(problem.system, near, u, v)
        return u + shape, v + rate
    return u, v


def _stops(case: Case) -> list[Schedule]:
    """The times on which a step must end."""
    output, start = case.output, case.time.first
    stops = [Schedule(start, output.fields_every, output.fields_at)]
    if case.time.tolerance:
        stops += [Schedule(start, x) for x in (output.history_every, output.checkpoint_every)]
    return stops
