"""Tells from the coefficients whether a medium can only lose energy."""

from mpi4py import MPI

import numpy as np

from rimwave.formula.intervals import enclosures
from rimwave.physics.terms import Bilinear
from rimwave.system.places import Places

_PIECES = 32  # of the run; bounds over a shorter time are closer


def is_passive(
    terms: list[Bilinear], places: Places, start: float, end: float, but_for_drift: bool = False
) -> bool:
    """True only if it is certain: no spring or damping is negative, there is no drift, and K
    is steady.

    A file in physics/ answers for its couplings between fields, and a layer stands for open space.
    """
    is_certain = not any("t" in a.variables for x in terms if not x.order for a in x.coefficient)
    for term in terms:
        if term.test != term.trial or term.of_layer or not term.counts_as or term.sign != "any":
            continue
        if term.form == "advection":
            is_certain &= but_for_drift
            continue
        formula, edges = (
            term.coefficient[0],
            np.linspace(start + 1e-9 * (end - start), end, _PIECES + 1),
        )
        box = {name: (x, x) for name, x in places.sample(term.place).items()}
        for span in zip(edges, edges[1:] if "t" in formula.variables else [end], strict=False):
            with np.errstate(all="ignore"):
                lowest = enclosures(formula, box | {"t": span})[formula][0]
            is_certain &= bool(np.all(lowest >= 0))
    return bool(places.space.comm.allreduce(is_certain, MPI.LAND))
