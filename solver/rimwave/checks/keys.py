"""Finds keys that the rest of a case leaves with nothing to do."""

from collections.abc import Iterator

from rimwave.case.model import Case
from rimwave.schemes.gauss import Gauss, GaussAtExplicitSteps
from rimwave.schemes.generalized_alpha import GeneralizedAlpha
from rimwave.schemes.scheme import ExplicitScheme, Scheme
from rimwave.support.parallel import warn


def warn_of_idle_keys(case: Case, scheme: Scheme) -> None:
    for key, reason in _idle_keys(case, scheme):
        warn(scheme.system.comm, f"{key} has no effect: {reason}. Remove it.")


def _idle_keys(case: Case, scheme: Scheme) -> Iterator[tuple[str, str]]:
    time, output, solver = case.time, case.output, case.solver
    # A case that rimwave has written out holds every default, and nobody has asked for those.
    is_written_out = {"method", "petsc"} <= solver.model_fields_set and time.order == 4
    takes_order = isinstance(scheme, Gauss) and not isinstance(scheme, GaussAtExplicitSteps)
    if "order" in time.model_fields_set and not (takes_order or is_written_out):
        yield "time.order", f"it chooses among the gauss schemes, and this has order {scheme.order}"
    if time.spectral_radius is not None and not isinstance(scheme, GeneralizedAlpha):
        yield "time.spectral_radius", "only generalized-alpha has one"
    if time.step and time.max_step:
        yield "time.max_step", "time.step fixes the step"
    if isinstance(scheme, ExplicitScheme) and scheme.system.is_local:
        given = {"method": solver.method != "auto", "petsc": solver.petsc}
        for name in filter(given.get, given):
            yield f"solver.{name}", f"{time.scheme} solves node by node on lumped cells"
    if output.probe_velocities and not case.probes:
        yield "output.probe_velocities", "the case has no [probes]"
    if case.exact and case.exact.manufacture:
        for name, formula in case.initial:
            if formula and name != "mode_near":
                yield f"initial.{name}", "exact.manufacture sets the initial data"
