"""The one energy budget: the work of F and K′, and the loss by B, by a scheme's own quadrature.

Neither is worked out from the energy. So energy + dissipated − work is constant only if the
scheme is right, which is what the audit checks.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from rimwave.algebra.operator import Multiplied, Operator
from rimwave.algebra.vectors import Term
from rimwave.support.arrays import Floats
from rimwave.support.parallel import total
from rimwave.system.system import System


class Sample(NamedTuple):
    """A point of the quadrature. What few problems need is a function."""

    weight: float
    t: float
    v: Floats
    loads: Sequence[Term]  # they add up to F
    u: Callable[[], Floats]
    undamped_side: Callable[[], Floats]  # M a + K u
    lagging_force: Floats | None = None  # what the scheme's damping force has beyond B(t)'s
    damped: Multiplied | None = None  # the velocity on which B acts, if not v or if it has products


def budget(
    system: System, samples: Sequence[Sample], start: float | None = None
) -> tuple[float, float]:
    """The work and the dissipation. `start` is that of the step which the samples cover."""
    shares = np.sum([sample.weight * _powers(system, sample) for sample in samples], axis=0)
    if system.moving_stiffness_keys:
        for sample, rate in zip(samples, _stiffness_rates(system, samples, start), strict=True):
            shares[0] += sample.weight * rate.share_of_square(sample.u()) / 2
    work, dissipated = total(system.comm, shares).tolist()
    return work, dissipated


def _stiffness_rates(
    system: System, samples: Sequence[Sample], start: float | None
) -> list[Operator]:
    """K′ at each, corrected so that they add up to the step's change of K. That counts a jump."""
    tau, none = sum(sample.weight for sample in samples), Operator(system.layout)
    if start is None:
        return [system.physical_stiffness_rate(sample.t) for sample in samples]
    mean = (
        1 / tau * (system.physical_stiffness_at(start + tau) - system.physical_stiffness_at(start))
    )
    if len(samples) == 1:
        return [mean]
    rates = _stiffness_rates(system, samples, None)
    seen = sum((x.weight / tau * rate for x, rate in zip(samples, rates, strict=True)), none)
    return [rate + mean - seen for rate in rates]


def _powers(system: System, sample: Sample) -> Floats:
    """This rank's shares."""
    _, t, v, loads, u, undamped_side, lagging_force, damped = sample
    layout, work = system.layout, sum(factor * float(v @ load) for factor, load in loads)
    loss = 0.0 if lagging_force is None else float(v @ lagging_force)
    damping, stiffness = system.loss_damping(t), system.loss_stiffness
    if damping.terms or stiffness.terms:
        damped = damped or Multiplied(layout, v)
        local = damped.local if damped.vector is v else layout.with_ghosts(v)
        loss += damped.share_of_form(local, damping)
        if stiffness.terms:
            loss += Multiplied(layout, u()).share_of_form(local, stiffness)
    if system.fixed_values_move:  # then the force that holds them does work too
        fixed, damping_force = system.fixed, system.damping(t) @ (damped.vector if damped else v)
        reaction = undamped_side()[fixed] + damping_force[fixed]
        reaction -= sum(factor * load[fixed] for factor, load in loads)
        if lagging_force is not None:
            reaction += lagging_force[fixed]
        work += float(v[fixed] @ reaction)
    return np.array([work, loss])
