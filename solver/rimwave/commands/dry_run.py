"""What a run will take. It is set up and stepped for a moment, and the rest is extrapolated."""

import math
import resource
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from rimwave.case.model import Case
from rimwave.commands.mesh import highest_frequencies
from rimwave.commands.run import run_in
from rimwave.output.folder import claimed
from rimwave.planning import choices_for
from rimwave.planning.survey import Survey
from rimwave.simulation import Simulation, engine_of
from rimwave.support.errors import BlowUpError
from rimwave.support.interruption import Interruption
from rimwave.support.machine import peak_memory
from rimwave.support.parallel import WORLD, Comm, largest, warn

_FEWEST_STEPS, _SECONDS = 30, 2.0  # of stepping; the first steps set the solver up
_SECONDS_WITH_TOLERANCE = 15.0  # its steps change as it goes
_SECONDS_WHILE_SHRINKING = 90.0  # then nothing can be extrapolated, and a blow-up may soon end it
_SHRINKING = 0.8  # the last quarter's steps, over those of the quarter before
_SETTLING = 5  # steps


@dataclass(frozen=True)
class Estimate:
    dofs: int
    ranks: int
    steps: int
    end: float  # the time at which the run is expected to end
    memory: int  # bytes, over all ranks
    memory_of_a_rank: int
    seconds: float
    chosen: dict[str, Any]
    warnings: list[str]


class _Clock:
    """Notes when each step ends, and stops the run once it has seen enough."""

    def __init__(self, interruption: Interruption) -> None:
        self._interruption, self.clock, self.times = interruption, list[float](), list[float]()
        self.simulation: Simulation

    def __call__(self, simulation: Simulation) -> None:
        self.simulation = simulation
        if simulation.steps == _SETTLING // 2:
            _try_a_cut_step(simulation)
        compilers = resource.getrusage(resource.RUSAGE_CHILDREN)  # their work is kept for the run
        self.clock.append(time.monotonic() - compilers.ru_utime - compilers.ru_stime)
        self.times.append(simulation.t)
        enough = _SECONDS_WITH_TOLERANCE if simulation.case.time.tolerance else _SECONDS
        spent = self.clock[-1] - self.clock[0]
        has_seen_enough = len(self.clock) >= _FEWEST_STEPS and spent > enough
        if has_seen_enough and (spent > _SECONDS_WHILE_SHRINKING or not self.steps_shrink):
            self._interruption.request()

    @property
    def steps_shrink(self) -> bool:
        quarter = len(self.times) // 4
        earlier, later = np.diff(self.times[-1 - 2 * quarter :: quarter])
        return bool(later < _SHRINKING * earlier)


def _try_a_cut_step(simulation: Simulation) -> None:
    """An explicit run takes most memory in the short step to its end or to a time for fields."""
    stepper, case, step = engine_of(simulation).stepper, simulation.case, simulation.step_size
    rests = [(t - case.time.first) % step for t in (case.time.end, *case.output.fields_at)]
    rests = [x for x in rests if 1e-3 * step < x < (1 - 1e-3) * step]
    is_early = simulation.t + step < case.time.end
    if rests and is_early and math.isfinite(stepper.limit) and not case.time.tolerance:
        stepper.step(stop=simulation.t + min(rests))
        stepper.steps -= 1  # the run does not take it


def dry_run(case: Case, comm: Comm = WORLD) -> Estimate:
    """What `rimwave run --dry-run` does. Its scratch files are gone when it returns."""
    started, interruption = time.monotonic(), Interruption()
    clock, chosen = _Clock(interruption), choices_for(case, comm)
    case = case.with_settings(chosen)
    if times := case.output.fields_at:  # writing takes memory, and the first may come late
        case = case.with_settings({"output.fields_at": sorted({case.time.first, *times})})
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(comm.bcast(scratch), "run")
        with claimed(comm, path, case.name, "run", overwrite=False, resume=False) as folder:
            try:
                summary = run_in(folder, case, False, interruption, [clock], comm).summary
                warnings, is_over = summary["warnings"], summary["status"] == "completed"
            except BlowUpError as error:
                if not clock.times:
                    raise
                warnings, is_over = [str(error)], True
                warn(comm, str(error))
        comm.barrier()
    simulation, seconds = clock.simulation, time.monotonic() - started
    end, steps = simulation.t, simulation.steps
    if not is_over:
        end, half = _expected_end(simulation), len(clock.times) // 2
        left = (
            max(end - simulation.t, 0)
            * (len(clock.times) - 1 - half)
            / (clock.times[-1] - clock.times[half])
        )
        steps += math.ceil(left - 1e-6)
        seconds += left * float(np.mean(np.diff(clock.clock[_SETTLING:])))
        if clock.steps_shrink:
            warnings.append("The steps are getting shorter, so the run may take far longer.")
            warn(comm, warnings[-1])
    peak = peak_memory()
    memory = comm.allreduce(peak), int(largest(comm, peak))
    return Estimate(
        simulation.dofs, comm.size, steps, end, *memory, largest(comm, seconds), chosen, warnings
    )


def _expected_end(simulation: Simulation) -> float:
    case, problem = simulation.case, engine_of(simulation).problem
    if not case.time.until_decay:
        return case.time.end
    top = case.mesh.frequency or min(
        x for x, _ in highest_frequencies(problem.space, case).values()
    )
    return min(case.time.first + Survey.of(problem).decay_time(case, top), case.time.end)
