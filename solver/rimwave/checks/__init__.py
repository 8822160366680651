"""Says, before the first step, where the answer cannot be trusted."""

import numpy as np

from rimwave.checks.cells import warn_of_small_cells
from rimwave.checks.dirichlet import warn_of_jumps_in_dirichlet_data
from rimwave.checks.effect import warn_of_idle_data
from rimwave.checks.keys import warn_of_idle_keys
from rimwave.checks.probes import warn_of_probes_on_sources
from rimwave.checks.resolution import warn_of_coarseness
from rimwave.formula.parser import VELOCITIES
from rimwave.stepping.poles import jump_in_sources
from rimwave.stepping.stepper import Stepper
from rimwave.support.parallel import warn
from rimwave.system.problem import Problem


def warn_of_doubts(problem: Problem, stepper: Stepper) -> None:
    with np.errstate(all="ignore"):
        warn_of_idle_keys(problem.case, stepper.scheme)
        warn_of_idle_data(problem)
        warn_of_jumps_in_dirichlet_data(problem, stepper.state.u)
        warn_of_probes_on_sources(problem)
        warn_of_coarseness(problem, stepper)
        if jump := jump_in_sources(problem.system, stepper.state, VELOCITIES):
            warn(problem.space.comm, jump)
        warn_of_small_cells(problem, stepper)
