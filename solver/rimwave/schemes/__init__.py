"""One file for each method of time stepping, named as a case names the method."""

from importlib import import_module
from inspect import getmembers, isclass

from rimwave.case.tables import Time
from rimwave.schemes.scheme import Scheme


def scheme_for(time: Time) -> type[Scheme]:
    """Where a file has a method at several orders, `time.order` picks one."""
    module = import_module(f"{__name__}.{time.scheme.replace('-', '_')}")
    family = [
        kind
        for _, kind in getmembers(module, isclass)
        if kind.__module__ == module.__name__
        and issubclass(kind, Scheme)
        and hasattr(kind, "order")
    ]
    return next((scheme for scheme in family if scheme.order == time.order), family[0])
