"""Runs a case forwards for its objective, and then backwards for the gradient."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from rimwave.adjoint.checkpoints import Checkpoints
from rimwave.adjoint.gauss import GaussTwin
from rimwave.adjoint.leapfrog4 import Leapfrog4Twin
from rimwave.adjoint.objective import Objective
from rimwave.adjoint.parameters import differentiable_terms, numeric_parameters
from rimwave.adjoint.pullback import Totals
from rimwave.adjoint.revised_imex import RevisedImexTwin
from rimwave.adjoint.start import initial_variables
from rimwave.adjoint.system import TapedSystem
from rimwave.adjoint.twin import Record, TapedState, Twin
from rimwave.case.model import Case, samples_of
from rimwave.engine import Engine
from rimwave.formula.expression import symbol_name
from rimwave.schemes.gauss import Gauss
from rimwave.schemes.leapfrog4 import Leapfrog4
from rimwave.schemes.state import Step, start_trail
from rimwave.support.arrays import Floats
from rimwave.support.errors import InputError
from rimwave.support.parallel import total, total_memory

_SCHEMES = ("revised-imex", "gauss", "leapfrog", "leapfrog4")
# The checkpoints may take a little more than a run: so many bytes, and so many for each unknown.
_BASE, _FOR_EXPLICIT, _FOR_IMPLICIT = 330e6, 700, 3200

type Watcher = Callable[[str, float], None]  # it gets the direction, and the share that is done


@dataclass(frozen=True)
class Derivatives:
    parts: dict[str, float]  # of the objective
    gradient: dict[str, float | None]
    refused: dict[str, str]  # why an entry is None
    data: dict[str, Floats]
    steps: int
    replayed: int


def check_case(case: Case) -> None:
    """Before anything is meshed."""
    if not (case.objective and any(x is not None for _, x in case.objective)):
        raise InputError("objective: the case has none. Add [objective], as with energy = 1.")
    if case.time.until_decay:
        raise InputError("time.until_decay would move the objective's end. Remove it.")
    if case.time.scheme not in _SCHEMES:
        raise InputError(
            f"time.scheme: {case.time.scheme} has no adjoint. Use one of {', '.join(_SCHEMES)}."
        )


class Differentiation:
    """Of an engine that has taken no step. `close` frees the adjoint's solvers."""

    def __init__(self, engine: Engine, with_data: bool, only: Collection[str] | None) -> None:
        """`only` names the parameters that are wanted, if not all are."""
        self._stepper, problem, scheme = engine.stepper, engine.problem, engine.stepper.scheme
        self._case, self._comm, self._with_data = problem.case, problem.layout.comm, with_data
        self._names = [x for x in numeric_parameters(problem.case) if only is None or x in only]
        self._totals = Totals(problem.case, self._names, with_data)
        self._objective = Objective(problem, engine.probes, self._totals)
        terms, self._refused = differentiable_terms(problem, self._names)
        self._system = TapedSystem(problem, terms, self._totals, scheme.solver)
        kind: type[Twin] = RevisedImexTwin
        kind = (
            GaussTwin
            if isinstance(scheme, Gauss)
            else Leapfrog4Twin
            if isinstance(scheme, Leapfrog4)
            else kind
        )
        self._twin = kind(self._system, scheme)
        self._record = partial(self._twin.record, with_velocity=self._objective.needs_velocity)
        self._checkpoints = Checkpoints(self._capacity(), self._record(self._stepper.state))
        self._steps: list[Step] = []
        self._sample_after = {0: 0}  # a step that rimwave divides is sampled only at its end

    def _capacity(self) -> int:
        layout, comm = self._system.layout, self._comm
        each = _FOR_EXPLICIT if self._system.is_local else _FOR_IMPLICIT
        room = min(comm.size * _BASE + each * layout.global_size, total_memory(comm) / 4)
        return max(
            int(
                room
                / (
                    8 * layout.global_size * self._twin.vectors(self._objective.needs_velocity)
                    + 2000 * comm.size
                )
            ),
            16,
        )

    def run(self, watcher: Watcher) -> Derivatives:
        parts = self._forwards(watcher)
        if self._case.time.tolerance:  # the solver has aimed only at the error of its last step
            self._stepper.scheme.solver.aim_at(1e-11)
        with np.errstate(all="ignore"):
            if self._names or self._with_data:
                self._backwards(watcher)
            for summed in (self._twin, self._system, self._totals):
                summed.finish()
        gradient, refused = self._gradient()
        counts = len(self._steps), self._checkpoints.replayed
        return Derivatives(parts, gradient, refused, self._data(), *counts)

    def _forwards(self, watcher: Watcher) -> dict[str, float]:
        stepper, time = self._stepper, self._case.time
        self._objective.see(stepper.state)
        start_trail(stepper.state)
        while not stepper.finished:
            stepper.step(time.end)
            state = stepper.state
            self._steps += start_trail(state)
            self._sample_after[len(self._steps)] = len(self._objective.times)
            self._objective.see(state)
            self._checkpoints.offer(
                len(self._steps), partial(self._record, state), stepper.finished
            )
            watcher("forwards", (state.t - time.first) / time.duration)
        return self._objective.parts(stepper.state, stepper.scheme.order)

    def _replay(self, record: Record, start: int, end: int) -> Iterator[Callable[[], Record]]:
        state = record.state
        for step in self._steps[start:end]:
            state = self._stepper.scheme.step(state, step.tau)
            state.t = step.end
            yield partial(self._record, state)

    def _backwards(self, watcher: Watcher) -> None:
        twin, system = self._twin, self._system
        later: TapedState | None = None  # the inputs of the step that was retraced last
        for index, before, after in self._checkpoints.backwards(self._replay):
            if index:
                inputs = twin.leaves(before)
            else:
                inputs = twin.first(
                    system.start, *initial_variables(system, self._totals, before.state)
                )
                self._objective.pull(0, inputs, system)
            outputs = twin.step(inputs, self._steps[index], after)
            for output, leaf in zip(outputs.carried, later.carried, strict=True) if later else ():
                for term in leaf.adjoint:
                    output.add_adjoint(*term)
            if index + 1 in self._sample_after:
                self._objective.pull(self._sample_after[index + 1], outputs, system)
            system.tape.backward()
            later = inputs
            watcher("backwards", 1 - index / len(self._steps))

    def _gradient(self) -> tuple[dict[str, float | None], dict[str, str]]:
        names, refused = self._names, dict(self._refused)
        values = total(self._comm, [self._totals.numbers[symbol_name(x)] for x in names]).tolist()
        jumps = {
            x: key for found in self._comm.allgather(self._totals.jumps) for x, key in found.items()
        }
        for name, value in zip(names, values, strict=True):
            if key := jumps.get(symbol_name(name)):
                refused.setdefault(name, f"it moves a jump in {key}, which tanh could smooth")
            elif not np.isfinite(value):
                refused.setdefault(name, "its derivative is not finite")
        return {x: None if x in refused else y for x, y in zip(names, values, strict=True)}, refused

    def _data(self) -> dict[str, Floats]:
        found = samples_of(self._case).items() if self._with_data else ()
        return {x: total(self._comm, self._totals.data.get(x, 0 * y.values)) for x, y in found}

    def close(self) -> None:
        self._system.close()
