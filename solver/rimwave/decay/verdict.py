"""Names the law of a run's late decay with its rate, or says why it cannot."""

from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rimwave.decay.fit import (
    FEWEST_ROWS,
    Estimate,
    late_windows,
    line,
    power_rate,
    rate_on_clock,
    shifted_line,
)
from rimwave.decay.resolution import Resolution
from rimwave.decay.theory import STEADY, Law, Theory
from rimwave.support.arrays import Floats, Indices

_LEAST_DROP = 0.005
_ROUNDING = 1e-11  # of the peak; an energy that stays below that has reached the solvers' noise
_UNRESOLVED = 0.04  # the error of a rate, from which the waves count as the mesh's own
_SETTLED = 0.15  # the largest uncertainty that a rate is given with
_MOST_ROWS = 4000
_OVER_A_DECADE = (1, 0.6, 0.4, 0.25)  # ends of windows; a few modes can imitate a shorter power law

_TOO_SHORT = "the run is too short for its rate to settle. Use a later time.end"
_FEW_ROWS = "history.csv has too few rows. Use a shorter output.history_every, or a later time.end"
_OWN_LOSS = "too much of the loss is the scheme's own. Use a smaller time.step"
_COARSE = (
    "the energy is in waves that are too fine for the mesh. Refine it, or use smoother data",
    "the energy is in waves that are too fast for the step. Use a smaller one, or smoother data",
)


class _Decay(NamedTuple):
    """The rows from the peak on."""

    t: Floats
    levels: Floats  # log E
    unexplained: Floats  # the energy that the budget does not account for
    errors: Floats  # of the rate, by the mesh and by the step

    def until(self, t: float) -> "_Decay":
        return _Decay(*(x[..., : self.t.searchsorted(t, side="right")] for x in self))

    @property
    def has_enough_rows(self) -> bool:
        windows = late_windows(self.t) if len(self.t) >= FEWEST_ROWS else []
        return min((len(self.t[x]) for x in windows), default=0) >= FEWEST_ROWS // 3


class _Finding(NamedTuple):
    law: Law | None
    estimate: Estimate | None = None

    @property
    def doubt(self) -> float:
        rate, uncertainty = self.estimate or (0, 0)
        return uncertainty / rate if rate > 0 else np.inf


def whole_energy(history: dict[str, Floats]) -> Floats:
    return history["energy"] + history.get("potential", 0)


def has_decayed(history: dict[str, Floats]) -> bool:
    """False if the energy does not fall, or falls by the scheme's own loss alone."""
    if not {"energy", "dissipated", "work"} <= history.keys() or len(history["t"]) < 8:
        return False
    if len(rows := _rows_from_peak(history)) < 6:
        return False
    t, energy, lost = (x[rows] for x in (history["t"], whole_energy(history), _lost(history)))
    drop = energy[0] - energy[t >= (t[0] + t[-1]) / 2].max()
    return bool(drop >= _LEAST_DROP * energy[0] and lost[-1] - lost[0] >= drop / 2)


def _rows_from_peak(history: dict[str, Floats]) -> Indices:
    energy = np.nan_to_num(whole_energy(history))
    rows = np.flatnonzero((np.arange(len(energy)) >= energy.argmax()) & (energy > 1e-290))
    return rows[:: 1 + len(rows) // _MOST_ROWS]


def _lost(history: dict[str, Floats]) -> Floats:
    return history["dissipated"] - history["work"] - history.get("potential", 0)


def decay_summary(
    history: dict[str, Floats], theory: Theory, resolution: Resolution
) -> dict[str, Any]:
    """Of a run that `has_decayed`."""
    whole = _decay_in(history, resolution)
    decay, cause = _resolved_part(whole)
    if theory.law == "none":
        return _summary(whole, _Finding("none"), theory, None)
    if not decay.has_enough_rows:
        return _summary(whole, _Finding(None), theory, cause or _FEW_ROWS)
    # What is not resolved creeps in before it shows, so an earlier end may be the better one.
    is_cut = len(decay.t) < len(whole.t)
    ends = decay.t[0] + np.ptp(decay.t) * np.linspace(1, 0.6, 9 if is_cut else 1)
    parts = [part for part in map(decay.until, ends * (1 + 1e-12)) if part.has_enough_rows]
    decay, found = min(
        ((x, _finding(x, theory, resolution)) for x in parts), key=lambda x: x[1].doubt
    )
    if found.doubt <= _SETTLED:
        return _summary(decay, found, theory, cause and f"after t = {decay.t[-1]:.3g} {cause}")
    if not cause and _has_levelled_off(decay):
        return _summary(decay, _Finding("none"), theory, None)
    if _numerical_share(decay) > _SETTLED / 2:
        cause = cause or _OWN_LOSS
    return _summary(decay, _Finding(None), theory, cause or _TOO_SHORT)


def _decay_in(history: dict[str, Floats], resolution: Resolution) -> _Decay:
    rows = _rows_from_peak(history)
    t, energy, lost = (x[rows] for x in (history["t"], whole_energy(history), _lost(history)))
    # An earlier release's history has no frequencies. Where v passes through 0, they are noise.
    frequencies = np.nan_to_num(history.get("omega", 0 * history["t"])[rows])
    reach = max(2, len(t) // 40)
    padded = np.pad(frequencies, reach, mode="reflect")
    frequencies = np.median(sliding_window_view(padded, 2 * reach + 1), axis=1)
    return _Decay(t, np.log(energy), energy + lost, np.array(resolution.errors(t, frequencies)))


def _resolved_part(decay: _Decay) -> tuple[_Decay, str | None]:
    """Up to where the mesh, the step or rounding take over for good. Also the cause."""
    resolved = decay.t[decay.errors.sum(axis=0) <= _UNRESOLVED]
    part = decay.until(float(resolved.max(initial=-np.inf)))
    cause = _COARSE[decay.errors[:, len(part.t)].argmax()] if len(part.t) < len(decay.t) else None
    if len(part.t) and part.levels[-1] < part.levels[0] + np.log(_ROUNDING):
        late = part.levels[len(part.t) * 9 // 10 :]
        if late[0] - late[-1] < 0.01 * np.ptp(part.levels) or part.t[-1] < decay.t[-1]:
            above = part.levels > late.max() + np.log(1e3)
            return (part.until(part.t[above].max()) if above.any() else part), None
    return part, cause


def _finding(decay: _Decay, theory: Theory, resolution: Resolution) -> _Finding:
    t, levels = decay.t, decay.levels
    has_fallen_far = levels[0] - levels[-1] > np.log(1e3)
    if np.ptp(t) < 3 * resolution.domain_crossing and not has_fallen_far:
        return _Finding(None)  # the waves have not yet met all that damps them
    found = []
    if clock := theory.clock if theory.law else STEADY:
        found.append(_Finding(clock.law, rate_on_clock(t, levels, clock)))
    elif theory.law == "power":
        found.append(_Finding("power", power_rate(t, levels)))
    # Endless modes with ever smaller rates give a power, as do an open space and a fading source.
    if theory.law != "power" and not found[0].doubt <= _SETTLED and len(t) > 4 * FEWEST_ROWS:
        rate, uncertainty = power_rate(t, levels, _OVER_A_DECADE)
        slope = line(*(x[len(t) // 2 :] for x in (t, np.log(np.abs(t) + 1e-300), levels))).rate
        if theory.law != "stretched":
            found.append(_Finding("power", Estimate(rate, max(uncertainty, abs(rate - slope)))))
    law, estimate = min(found, key=lambda x: x.doubt)
    rate, uncertainty = estimate or (0, 0)
    return _Finding(law, Estimate(rate, float(uncertainty + abs(rate) * _numerical_share(decay))))


def _numerical_share(decay: _Decay) -> float:
    """Of the rate: the errors of mesh and step, and the loss that is the scheme's own."""
    window = late_windows(decay.t)[0]
    share = 1.5 * float(np.median(decay.errors.sum(axis=0)[window]))
    # The budget adds up from the start, so it has no digits left for a much smaller energy.
    known = decay.until(decay.t[decay.levels > decay.levels[0] + np.log(1e-6)].max())
    if len(known.t) >= FEWEST_ROWS:
        t, levels, unexplained = (x[late_windows(known.t)[0]] for x in known[:3])
        share += abs(line(t, np.exp(levels - levels[0]), unexplained).rate) / np.exp(levels[0])
    return share + 2e-3


def _has_levelled_off(decay: _Decay) -> bool:
    """Whether a long fall has ended, at an energy that is no rounding."""
    half = decay.levels[decay.t.searchsorted((decay.t[0] + decay.t[-1]) / 2) :]
    return bool(np.ptp(half) < 1e-4 * min(float(np.ptp(decay.levels)), 1))


def _summary(decay: _Decay, found: _Finding, theory: Theory, note: str | None) -> dict[str, Any]:
    """Release d149887 gave both plain fits for any law, so they stay."""
    window = late_windows(decay.t)[0] if decay.has_enough_rows else slice(None)
    t, levels = decay.t[window], decay.levels[window]
    rate, uncertainty = found.estimate or (None, None)
    clock = theory.clock if found.law == "stretched" else None
    summary = {
        "law": found.law,
        "rate": rate,
        "uncertainty": uncertainty,
        "exponent": clock and round(1 - clock.slowing, 9),
        "theory": theory.law,
        "note": note,
        "window": [float(t[0]), float(t[-1])],
        "exponential_rate": line(t, t, levels).rate,
        "power_rate": shifted_line(t, levels).rate,
    }
    return summary | ({f"{found.law}_rate": rate} if rate else {})
