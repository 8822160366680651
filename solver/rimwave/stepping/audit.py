"""Holds every run to its energy budget: energy + dissipated − work stays as it starts."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rimwave.algebra.vectors import weighted_square
from rimwave.schemes.state import State
from rimwave.support.errors import ComputationError
from rimwave.support.parallel import total, warn
from rimwave.system.system import System

STEPS_BETWEEN_AUDITS = 100  # an energy can cost as much as a step
_LARGE = 0.05  # leapfrog's ripple (ω τ)²/4 is so large at 14 steps to a period
_GAIN = 0.2  # and so large at 7, where nothing of a wave is right


@dataclass(frozen=True)
class Ledger:
    """What an audit knows of the run so far. Checkpoints hold it."""

    initial_energy: float
    scale: float = 0.0  # the largest energy, work or loss
    imbalance: float = 0.0  # the largest in size, with its sign
    most_work: float = 0.0
    most_dissipated: float = 0.0
    energy_then: float = 0.0  # when that was reached
    peak: float = 0.0  # of the energy, where time.until_decay asks for it


class Audit:
    def __init__(self, system: System, ledger: Ledger, may_stop: bool) -> None:
        self.ledger, self._system, self._may_stop = ledger, system, may_stop
        self._least = self._most = 0.0  # of the work since the last audit
        self._has_warned_of_growth = False

    @property
    def imbalance(self) -> float:
        """The largest so far, as a share of the largest energy, work or loss."""
        return self.ledger.imbalance / self.ledger.scale if self.ledger.scale else 0.0

    def note(self, state: State) -> None:
        """Of each step, at no cost."""
        self._least, self._most = min(self._least, state.work), max(self._most, state.work)

    def decibels_below_peak(self, state: State) -> float:
        """Of the energy. It is 0 while there has been none."""
        self.ledger = replace(self.ledger, peak=max(self.ledger.peak, state.energy))
        share = state.energy / self.ledger.peak if self.ledger.peak else 1.0
        return 10 * math.log10(1 / max(share, 1e-30))

    def check(self, state: State, is_last: bool) -> None:
        system, ledger, energy = self._system, self.ledger, state.energy
        # Where u is nearly constant, rounding in K u is all the energy that there is.
        diagonal = system.physical_stiffness.diagonal()
        share = weighted_square(state.u, np.abs(diagonal, out=diagonal))
        rounding = 1e-12 * float(total(system.comm, share))
        kinetic = system.dot(system.physical(state.rough_v), state.momentum) / 2
        sizes = ledger.initial_energy, energy, kinetic, state.dissipated, self._least, self._most
        imbalance = (
            energy + state.dissipated + state.numerical_loss - state.work - ledger.initial_energy
        )
        self.ledger = ledger = replace(
            ledger,
            scale=max(ledger.scale, rounding, *map(abs, sizes)),
            imbalance=max(ledger.imbalance, imbalance, key=abs),
            most_work=max(ledger.most_work, self._most),
        )
        if state.dissipated >= ledger.most_dissipated:
            self.ledger = replace(ledger, most_dissipated=state.dissipated, energy_then=energy)
        self._check_growth(state, rounding)
        if is_last and abs(self.imbalance) > _LARGE:
            warn(
                system.comm,
                f"The energy budget does not close: energy + dissipated − work has strayed by "
                f"{self.imbalance:+.0%} of the largest of them. The step does not resolve all of "
                "the motion. Use a smaller time.step, or time.tolerance, and smooth data.",
            )

    def _check_growth(self, state: State, rounding: float) -> None:
        ledger = self.ledger
        first, fed = ledger.initial_energy, ledger.most_dissipated - state.dissipated
        is_driven = self._system.fixed_values_move or ledger.most_work > _GAIN / 2 * first
        is_free = first > rounding and not is_driven
        has_gained = is_free and state.energy - max(state.work, 0) > (1 + _GAIN) * first
        is_fed = fed > _GAIN * max(ledger.energy_then or first, _LARGE * ledger.scale)
        if is_fed and self._has_only_a_drift:
            self._warn_once(
                f"By t = {state.t:.6g} a drift has fed in an energy of {fed:.3g}, as it does where "
                "it enters through a free edge. That can make the mesh's shortest waves grow. "
                "Check the run on another mesh, or let the drift fade to 0 at the edge."
            )
        if not ((has_gained or is_fed) and self._is_passive):
            return
        cause = (
            "The layer of [pml] feeds a trapped or evanescent wave whose tail reaches it. Move the "
            "layer further out, make it thicker, or end sooner."
            if self._system.has_layer and fed > _LARGE * min(first, ledger.energy_then)
            else "The scheme is unstable here, or the data are too rough for its step. Use a "
            "smaller time.step, or gauss."
        )
        if has_gained:
            found = f"the energy grows from {first:.3g} to {state.energy:.3g} by t = {state.t:.6g}"
        else:
            found = (
                f"by t = {state.t:.6g} the solution gains an energy of {fed:.3g} from its damping"
            )
        message = f"{found}, though this problem can only lose energy. {cause}"
        if has_gained and self._may_stop:
            raise ComputationError(message)
        self._warn_once(message[0].upper() + message[1:])

    def _warn_once(self, message: str) -> None:
        if not self._has_warned_of_growth:
            self._has_warned_of_growth = True
            warn(self._system.comm, message)

    @cached_property
    def _has_only_a_drift(self) -> bool:
        return not self._is_passive and self._system.is_passive(but_for_drift=True)

    @cached_property
    def _is_passive(self) -> bool:
        return self._system.is_passive()
