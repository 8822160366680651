"""The spectra of a run's signal and traces, and the band in which their quotient holds."""

from typing import Any, NamedTuple

import numpy as np
from scipy import fft, interpolate

from rimwave.case.model import Case, since_start
from rimwave.checks.dispersion import shape_error, speed_error
from rimwave.formula.evaluation import Evaluator
from rimwave.schemes import scheme_named
from rimwave.stepping.estimate import force_error, phase_constant
from rimwave.support.arrays import Floats, Mask

WEAKEST = 0.01  # of the signal's spectrum, over its peak
ALLOWED = 0.02  # the predicted error in a third of an octave; the manual promises 3%
_MOST_SAMPLES = 2**21


class Discretisation(NamedTuple):
    census: Floats  # of the cells
    order_in_space: int
    order_in_time: int  # that the run's steps showed, which stiff walls can lower


class Signal(NamedTuple):
    spectrum: Any
    doubt: Any  # how much that changes if only the ends of the steps are known
    peak: float
    sent_at: float


class Spectra:
    """Fourier transforms of values at uneven steps, by way of a finer and even grid."""

    def __init__(self, case: Case, times: Floats) -> None:
        self._case, self.times, steps = case, times, np.diff(times)
        # A short one of those that a tolerance chose, or a fixed one that no output has cut.
        self.step = float(np.quantile(steps, 0.1 if case.time.tolerance else 0.9))
        self._parts = int(np.clip(_MOST_SAMPLES * self.step / times[-1], 1, 4))
        self.spacing = max(self.step / self._parts, times[-1] / _MOST_SAMPLES / 4)
        self.t = self.spacing * np.arange(int(times[-1] / self.spacing + 1e-6) + 1)
        self.length = fft.next_fast_len(4 * len(self.t), real=True)
        frequencies = fft.rfftfreq(self.length, self.spacing)[1:]
        self.frequencies = frequencies[frequencies <= 0.5 / self.step]

    def of(self, values: Floats, every: int = 1) -> Any:
        """By the trapezoidal rule on some values. The last is taken to stay, and makes no jump."""
        changes, spacing = np.zeros(len(values)), every * self.spacing
        changes[::every] = np.diff(values[::every], prepend=0)
        sums = fft.rfft(changes, self.length)[1 : 1 + len(self.frequencies)]
        delay = np.exp(-2j * np.pi * self.frequencies * spacing)
        return spacing * (sums / (1 - delay) - values[0] / 2)

    def of_trace(self, values: Floats, fade: float = 0.1) -> Any:
        """Its changes fade out over a last share of the run, as a cut would leak into all bands."""
        fading = np.sin(np.pi / 2 * np.clip((1 - self.t / self.t[-1]) / fade, 0, 1)) ** 2
        return self.of(np.cumsum(np.diff(values, prepend=0) * fading))

    def resampled(self, values: Floats, degree: int = 5) -> Floats:
        is_apart = np.diff(self.times, prepend=-np.inf) > 1e-3 * self.step
        return interpolate.make_interp_spline(self.times[is_apart], values[is_apart], degree)(
            self.t
        )

    def signal(self) -> Signal:
        time = self._case.time
        formula = since_start(self._case, self._case.point_source[0].signal.expression)
        values, at_steps = (
            np.nan_to_num(Evaluator(formula, {"t": t, "x": t})()) for t in (self.t, self.times)
        )
        if scheme_named(time).order == 2 and not time.tolerance:  # it sees only the steps' ends
            spectrum = seen = self.of(values, every=self._parts)
        else:
            spectrum, seen = self.of(values), self.of(self.resampled(at_steps))
        peak = float(np.abs(spectrum[self.frequencies >= 1 / self.t[-1]]).max())
        sent_at = np.average(self.t, weights=np.diff(values, prepend=0) ** 2 + 1e-300)
        return Signal(spectrum, seen - spectrum, peak, float(sent_at))


def third_octave_sums(frequencies: Floats, values: Any) -> Floats:
    """Of the squares, round each frequency."""
    sums = np.r_[0, np.cumsum(np.abs(values) ** 2)]
    low, high = (frequencies.searchsorted(frequencies * 2 ** (x / 6), "right") for x in (-1, 1))
    return np.maximum(sums[high] - sums[low], 0) + 1e-13 * sums[high]  # rounding in the sums


def predicted_errors(
    case: Case, spectra: Spectra, run: Discretisation, trace: Floats, signal: Signal
) -> tuple[Floats, Floats]:
    """In L² over a third of an octave: by mesh and step, and by the end of the run."""
    f, t = spectra.frequencies, spectra.t
    omega, y = 2 * np.pi * f, spectra.resampled(trace)
    output = spectra.of_trace(y)
    strength = np.maximum(np.abs(signal.spectrum), WEAKEST / 3 * signal.peak)

    def relative(change: Any) -> Floats:
        above, below = (third_octave_sums(f, x / strength) for x in (change, output))
        return np.sqrt(above / (below + 1e-300))

    def lagged(clock: Floats) -> Any:
        """The change for each unit of ω that a wave loses on a clock, from when it is sent."""
        sent = np.interp(signal.sent_at, t, clock)
        return spectra.of_trace(np.cumsum(np.diff(y, prepend=0) * (clock - sent)))

    by_mesh, of_shape = _mesh_errors(omega, run, case.mesh.lumped)
    scheme, steps = scheme_named(case.time), np.full(len(t), spectra.step)
    if case.time.tolerance:  # it takes two halves; long ones come when little is left to lag
        steps = np.minimum(np.interp(t, spectra.times[1:], np.diff(spectra.times)) / 2, 2 * steps)
    phase_error = abs(scheme.phase_error or phase_constant(scheme.order))
    clock = np.cumsum(phase_error * (steps / spectra.step) ** scheme.order) * spectra.spacing
    angles = omega * spectra.step
    lag = relative(omega * by_mesh * lagged(t)) + relative(
        omega * angles**scheme.order * lagged(clock)
    )
    # The scheme also errs in how strongly the source and the walls act.
    constant, power = force_error(run.order_in_time)
    of_forces = constant * (angles / (2 if case.time.tolerance else 1)) ** power
    velocities = np.abs(omega * output)  # a tolerance refers to the peak of the energy
    loudest = omega[velocities.argmax()]
    others = [
        of_shape + of_forces,
        relative(output * signal.doubt / strength),
        relative(spectra.of_trace(spectra.resampled(trace, 3)) - output) / 3,
        relative(np.full(len(f), _aliased(spectra, output) * signal.doubt.any())),
        relative((case.time.tolerance or 0) * velocities.max() / np.maximum(omega, loudest)),
    ]
    cut_off = spectra.of_trace(y, fade=0.3) - output
    return np.sqrt(lag**2 + np.square(others).sum(axis=0)), relative(cut_off)


def _aliased(spectra: Spectra, output: Any) -> float:
    """What is too fast for the steps folds back, in proportion to what is almost so."""
    return float(np.std(output[spectra.frequencies > 0.3 / spectra.step])) / 3


def _mesh_errors(omega: Floats, run: Discretisation, lumped: bool) -> tuple[Floats, Floats]:
    """In a wave's speed, and in its value at the source and at the probe."""
    crossings, stays = run.census[:, 0], run.census[:, 1] / run.census[:, 1].sum()
    some = np.geomspace(omega[0], omega[-1], 400)
    angles, order = np.outer(some, crossings), run.order_in_space
    errors = (
        speed_error(angles, order, lumped) @ stays,
        2 * (shape_error(angles, order) ** 2 @ stays) ** 0.5,
    )
    return np.interp(omega, some, errors[0]), np.interp(omega, some, errors[1])


def widest_stretch(is_good: Mask) -> slice:
    """The longest run of true entries."""
    starts, stops = np.flatnonzero(np.diff(is_good, prepend=False, append=False)).reshape(-1, 2).T
    widest = (stops - starts).argmax() if len(starts) else None
    return slice(0, 0) if widest is None else slice(int(starts[widest]), int(stops[widest]))
