"""Chooses what a case with mesh.frequency leaves open: the cheapest way to carry that frequency."""

from typing import Any

from rimwave.case.model import Case, open_keys, written_tables
from rimwave.case.tables import SCHEMES
from rimwave.planning.accuracy import Demand, two_digits
from rimwave.planning.candidates import cheapest
from rimwave.planning.cost import MANY_THIN_CELLS, Method
from rimwave.planning.survey import Survey, pilot_problem
from rimwave.support.errors import collecting_warnings
from rimwave.support.parallel import Comm

_CHOSEN_WITH = {
    "size": [("mesh", "sizes")],
    "order": [("solver", "method")],
    "scheme": [("time", "order")],
    "step": [("time", "max_step")],
}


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
        time = case.time
        may_be_explicit = case.mesh.lumped and survey.can_lump(case.mesh.order)
        may_be_explicit &= survey.problem.system.is_local and not (time.step or time.tolerance)
        schemes = (
            ["leapfrog4", "gauss"][not may_be_explicit :] if "scheme" in left else [time.scheme]
        )
        found = []
        for scheme in schemes:
            method, settings = _method(case, left, scheme, survey, demand)
            found.append(
                (best := cheapest(case, left, method, survey, demand), best.settings | settings)
            )
            if best.thin_share < MANY_THIN_CELLS:
                break
    return dict(comm.bcast(min(found, key=lambda x: x[0].rank)[1]))


def choices_in(stored: dict[str, Any], case: Case) -> dict[str, Any]:
    """Those that an earlier run made, from its case's tables."""
    keys = open_keys(case)
    keys += [x for key in keys for x in _CHOSEN_WITH.get(key[1], [])]
    given, values = written_tables(case), [stored.get(table, {}).get(name) for table, name in keys]
    return {
        f"{table}.{name}": value
        for (table, name), value in zip(keys, values, strict=True)
        if value is not None and name not in given.get(table, {})
    }


def _method(
    case: Case, left: set[str], scheme: str, survey: Survey, demand: Demand
) -> tuple[Method, dict[str, Any]]:
    """Also the settings that ask for it."""
    settings: dict[str, Any] = {}
    lumped, order, step = case.mesh.lumped, case.time.order, case.time.step
    if "scheme" in left:
        settings["time.scheme"] = scheme
        if scheme == "gauss" and "step" in left and "order" not in case.time.model_fields_set:
            order = settings["time.order"] = 6
    if "lumped" in left:
        is_wanted = SCHEMES[scheme] or (case.mesh.order or 0) > 4
        lumped = settings["mesh.lumped"] = is_wanted and survey.can_lump(case.mesh.order)
    if "step" in left:
        step = two_digits(demand.longest_step(scheme, order, survey.is_damped or bool(case.pml)))
        step = min(step, case.time.max_step or step)
        settings["time.max_step" if SCHEMES[scheme] else "time.step"] = step
    duration = case.time.duration
    if case.time.until_decay:
        duration = min(duration, survey.decay_time(case, demand.frequency))
    return Method(SCHEMES[scheme], lumped, step or 1 / demand.omega, duration), settings
