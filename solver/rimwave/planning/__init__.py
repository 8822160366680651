"""Chooses what a case with mesh.frequency leaves open: the cheapest way to carry that frequency."""

from typing import Any

from rimwave.case.model import Case, open_keys
from rimwave.case.tables import SCHEMES
from rimwave.planning.accuracy import Demand, two_digits
from rimwave.planning.candidates import Candidates
from rimwave.planning.survey import Survey, pilot_problem
from rimwave.support.errors import collecting_warnings
from rimwave.support.parallel import Comm


def with_choices(case: Case, comm: Comm) -> Case:
    return case.with_settings(choices) if (choices := choices_for(case, comm)) else case


def choices_for(case: Case, comm: Comm) -> dict[str, Any]:
    """As settings. There are none for a case that has them already."""
    left = {name for _, name in open_keys(case)}
    if not left:
        return {}
    with collecting_warnings(is_shown=False):  # the run gives its own
        survey = Survey.of(pilot_problem(case, comm))
        demand = Demand(case.mesh.frequency or 0, survey.ringing_time(case))
        choices: dict[str, Any] = {}
        scheme, lumped = case.time.scheme, case.mesh.lumped
        if "scheme" in left:
            is_explicit = lumped and survey.can_lump(case.mesh.order)
            is_explicit = is_explicit and not (case.time.step or case.time.tolerance)
            scheme = choices["time.scheme"] = survey.explicit_scheme if is_explicit else "gauss"
        if "lumped" in left:
            is_wanted = SCHEMES[scheme] or (case.mesh.order or 0) > 4
            lumped = choices["mesh.lumped"] = is_wanted and survey.can_lump(case.mesh.order)
        if "step" in left:
            step = two_digits(
                demand.longest_step(scheme, case.time.order, survey.is_damped or bool(case.pml))
            )
            name = "max_step" if SCHEMES[scheme] else "step"
            choices[f"time.{name}"] = min(step, case.time.max_step or step)
        if left & {"size", "refine", "order"}:
            longest = choices.get("time.max_step") or choices.get("time.step") or case.time.step
            candidates = Candidates(case, comm, survey, demand, lumped, SCHEMES[scheme], longest)
            choices = candidates.cheapest(left) | choices
    return dict(comm.bcast(choices))
