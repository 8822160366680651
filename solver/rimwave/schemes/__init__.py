"""One file for each method of time stepping, named as a case names the method."""

from importlib import import_module

from rimwave.case.tables import Time
from rimwave.schemes.gauss import GaussAtExplicitSteps
from rimwave.schemes.leapfrog4 import Leapfrog4
from rimwave.schemes.scheme import Scheme
from rimwave.support.parallel import warn
from rimwave.system.system import System


def scheme_named(time: Time) -> type[Scheme]:
    """Where a file has a method at several orders, `time.order` picks one."""
    module = import_module(f"{__name__}.{time.scheme.replace('-', '_')}")
    family = [
        kind
        for kind in vars(module).values()
        if isinstance(kind, type)
        and kind.__module__ == module.__name__
        and issubclass(kind, Scheme)
        and hasattr(kind, "order")
    ]
    return next((x for x in family if x.order == time.order), family[0]).configured(time)


def scheme_for(time: Time, system: System) -> type[Scheme]:
    """The one that the case names, or else another and a warning."""
    kind = scheme_named(time)
    if kind is not Leapfrog4 or system.is_local:
        return kind
    cause, remedy = (
        ("a viscosity or a drift couples neighbours", "Use leapfrog")
        if system.mass.is_nodal
        else ("the mass is not lumped", "Set mesh.lumped = true")
    )
    warn(
        system.comm,
        f"time.scheme: leapfrog4 cannot be explicit, because {cause}. The run takes its steps by "
        f"gauss instead, at many times the cost. {remedy}, or name gauss with a longer step.",
    )
    return GaussAtExplicitSteps
