"""What users' scripts may rely on. These lists may grow; no entry may go or change."""

import inspect
import re
from operator import attrgetter

import pytest

import rimwave
from rimwave.keys.table import Table
from support import ROOT, case_of, solved

# Arguments after "*" are passed by name, and those with "=" have a default.
CALLS = {
    "run": "case output= * overwrite= resume= wall_time= scheme= observers= comm=",
    "converge": "case refine_in= levels= * differences= output= overwrite= scheme= report= comm=",
    "sweep": "case over output= * overwrite= wall_time= report= comm=",
    "plot": "folder * format= animation= output= own_scales=",
    "modes": "case count= * near= time= output= overwrite= report= comm=",
    "response": "folder * pressure= thirds= comm=",
    "harmonic": "case frequencies output= * fields_at= tolerance= overwrite= report= comm=",
    "gradient": "case output= * overwrite= report= comm=",
    "optimize": "case output= * iterations= overwrite= resume= wall_time= report= comm=",
    "dry_run": "case comm=",
    "report": "folder output=",
    "export": "case output= * time= overwrite= comm=",
    "Simulation.at": "self points name=",
    "Case.load": "path settings=",
    "Case.from_dict": "content settings= * folder= name=",
    "Case.with_settings": "self settings",
    "Simulation": "case * scheme= comm= like= mesh= cell_tags= facet_tags=",
    "Simulation.from_forms": "u v * mass stiffness damping= load= t= bcs= time solver= scheme=",
    "Simulation.run": "self observers=",
    "Simulation.array": "self name=",
    "Simulation.function": "self name=",
    "Scheme": "system solver",
    "Scheme.step": "self state tau",
    "Scheme.prepare": "self tau",
    "Scheme.stability_limit": "self end",
    "State.advanced": "self tau u * v= momentum= elastic= load= force= budget= v_guess=",
}


def arguments_of(function):
    words = []
    for name, argument in inspect.signature(function).parameters.items():
        if argument.kind == argument.KEYWORD_ONLY and "*" not in words:
            words.append("*")
        words.append(name + "=" * (argument.default is not argument.empty))
    return " ".join(words)


@pytest.mark.parametrize("name", CALLS)
def test_calls_keep_their_arguments(name):
    assert arguments_of(attrgetter(name)(rimwave)) == CALLS[name]


def test_the_manual_names_all_that_looks_public():
    case = case_of()
    simulation = solved(case)
    exported = {name for name in rimwave.__all__ if getattr(rimwave, name)}
    holders = [
        simulation,
        simulation.state,
        rimwave.Scheme,
        rimwave.run(case, "run"),
        rimwave.converge(case, levels=3),
        rimwave.sweep(case, {"time.end": [0.01]}, "sweep"),
    ]
    names = {name for holder in holders for name in dir(holder)}
    names |= set(vars(rimwave.Case)) - set(dir(Table))
    page = (ROOT / "docs/python.md").read_text()
    code = " ".join(re.findall(r"`+([^`]+)`+", page))
    public = exported | {name for name in names if not name.startswith("_")}
    assert public - set(re.findall(r"\w+", code)) == set()
