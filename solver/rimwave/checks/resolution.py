"""Predicts the error that mesh and step make in a case's waves, and says if it is large."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from rimwave.checks.dispersion import ALARM, LOST, cells_of, shape_error, speed_error
from rimwave.checks.inertia import as_they_move
from rimwave.checks.sabine import MARGIN, SHARES, sabine_rate
from rimwave.checks.walls import FlatWall, Release
from rimwave.checks.waves import Waves, upper_frequency, wall_waves, waves_of
from rimwave.physics.terms import Bilinear
from rimwave.stepping.estimate import phase_constant
from rimwave.stepping.stepper import Stepper
from rimwave.support.arrays import Floats
from rimwave.support.parallel import largest, warn
from rimwave.system.problem import Problem

_GOOD = 0.015  # the predicted error at the size or step that a warning advises
_FASTEST_WALL = 4  # the layer's exponent falls by this factor: an echo of 1e-5 becomes 5%
_WALL_ALARM = ALARM / 2  # a model of one point is good to a factor 2


def warn_of_coarseness(problem: Problem, stepper: Stepper) -> None:
    for message in dict.fromkeys(Forecast(problem, stepper).warnings()):
        warn(problem.space.comm, message)


class Forecast:
    def __init__(self, problem: Problem, stepper: Stepper) -> None:
        self._problem, self._case, self._comm = problem, problem.case, problem.space.comm
        self._scheme, self._step = (
            stepper.scheme,
            min(stepper.step_size, problem.case.time.duration),
        )
        self._order = problem.space.order
        self._cells = cells_of(problem.case, problem.places.materials)
        self._walls, self._start = list(FlatWall.all_of(problem)), stepper.state
        speeds = [x.speeds[np.isfinite(x.speeds)].max(initial=0) for x in self._cells]
        self._top_speed = max(self._comm.allgather(max(speeds)))

    def errors(self) -> Iterator[tuple[Waves, Floats, float, float]]:
        """For each set of waves: the cells that it meets, and its errors in space and in time."""
        found = list(waves_of(self._problem, self._cells))
        # Initial data that are faint in one material do not matter there.
        released = sum(waves.powers.sum() for waves in found if waves.signal is None)
        driven = [waves for waves in found if waves.signal]
        found += [x for wall in self._walls for x in wall_waves(self._problem, wall, driven)]
        for waves in found:
            if not 0 < waves.powers.sum() < math.inf:
                continue
            census = self._census(waves)
            is_released = not (waves.signal or waves.along)
            share = math.sqrt(waves.powers.sum() / released) if is_released else 1.0
            parts = [waves]
            if max(self._in_space(waves, census, 1), self._in_time(waves, 1)) > ALARM / 2:
                parts = [replace(waves, lifetimes=np.minimum(waves.lifetimes, self._longest_life))]
                if is_released:
                    parts = as_they_move(self._problem, self._start, *parts)
            for part in parts:
                errors = self._in_space(part, census, 1), self._in_time(part, 1)
                yield part, census, share * part.share * errors[0], share * part.share * errors[1]

    def combined(self, in_space: float, in_time: float) -> float:
        """A consistent mass makes waves too quick, and most schemes too slow."""
        opposed = self._case.mesh.lumped == ((self._scheme.phase_error or 1) < 0)
        return math.sqrt(in_space**2 + in_time**2 + (-1.3 if opposed else 1) * in_space * in_time)

    def warnings(self) -> Iterator[str]:
        for waves, census, in_space, in_time in self.errors():
            is_large = self.combined(in_space, in_time) > ALARM
            if is_large and in_space > ALARM / 2:
                yield self._too_coarse(waves, census, in_space)
            if in_time > ALARM / 2:
                yield self._too_long(waves, in_time)
        yield from self._too_fast_for_the_layer()
        if not (self._case.time.tolerance or self._problem.is_manufactured):
            yield from self._too_long_for_walls()

    def _too_fast_for_the_layer(self) -> Iterator[str]:
        layer, terms = self._problem.layer, self._problem.terms
        stretched = {x.place.entry for x in terms if isinstance(x, Bilinear) and x.form == "flux"}
        for wall in self._walls:
            if not (layer and wall.key in stretched):
                continue
            if (ratio := wall.speed_at(layer.thickness) / layer.speed) > _FASTEST_WALL:
                yield (
                    f"{wall.key} runs into the layer of [pml], which is not matched to waves "
                    f"{ratio:.0f} times as fast as the bulk's. They will come back, and may grow. "
                    "End the wall before the layer, or move the layer further out."
                )

    def _too_long_for_walls(self) -> Iterator[str]:
        problem, step, end = self._problem, self._step, self._case.time.duration
        order = self._scheme.order_at(step)
        height = largest(self._comm, np.abs(problem.nodal(self._start.u)).max(initial=0))
        for wall in self._walls:
            if not (release := Release.of(problem, wall, height)):
                continue
            if (error := release.error(step, order, end)) > _WALL_ALARM:
                good = _scale_that_does(partial(release.error, order=order, end=end), step)
                yield (
                    f"{wall.key} is too fast for the step {step:g}: the initial data set off its "
                    f"own motion, which the step does not follow. Expect {_percent(error)} "
                    f"there. Use time.step = {good:.2g} or less, time.tolerance, or initial data "
                    "that agree with the wall."
                )

    def _census(self, waves: Waves) -> Floats:
        """As `Cells.census`, of all ranks, with the number of each row's material."""
        reach = waves.radius + self._top_speed * float(waves.lifetimes.max())
        homes = [waves.along] if waves.along else self._cells
        own = [np.insert(x.census(waves.centre, reach), 3, k, 1) for k, x in enumerate(homes)]
        return np.vstack(self._comm.allgather(np.vstack(own)))

    @cached_property
    def _longest_life(self) -> float:
        """Until the damping has taken a wave away. It may have to cross the domain to meet that."""
        system, end = self._problem.system, self._case.time.duration
        ones = self._problem.vector(u=np.ones(self._problem.space.whole.size))
        losses = [
            system.dot(ones, system.damping(system.start + x * end) @ ones) for x in (0.1, 0.5)
        ]
        decay = min(losses) / 2 / system.dot(ones, system.mass @ ones)
        if top := self._case.mesh.frequency:  # that loss leaves out what branches take
            least = min(x.speeds.min(initial=np.inf) for x in self._cells)
            speed = -largest(self._comm, -float(least))
            rates = [sabine_rate(self._problem, x * top, speed) for x in SHARES]
            decay = max(decay, min(rates) / MARGIN)
        corners = [
            x.centres[f(x.centres, axis=0)]
            for x in self._cells
            if len(x.centres)
            for f in (np.argmin, np.argmax)
        ]
        extent = np.ptp(np.vstack([y for x in self._comm.allgather(corners) for y in x]), axis=0)
        return max(1 / decay, extent.max() / 2 / self._top_speed) if decay > 0 else math.inf

    def _by_cell(self, waves: Waves, census: Floats, scale: float) -> tuple[Floats, Floats]:
        """The squared error of shape and the lag of phase that each row of cells adds to a wave."""
        angles, stays = np.outer(waves.in_space, scale * census[:, 0]), census[:, 1]
        shape = np.minimum(shape_error(angles, self._order), 1) ** 2
        travel = (
            waves.lifetimes * waves.in_space**2 / np.maximum(waves.in_time, waves.in_space + 1e-300)
        )
        if waves.signal is None:  # frequencies as seen along the edges, which is what counts here
            travel = travel * 1.2
        lag = np.minimum(speed_error(angles, self._order, self._case.mesh.lumped), 1)
        return shape * stays / stays.sum(), waves.slowing * travel[
            :, None
        ] * lag * stays / stays.sum()

    def _in_space(self, waves: Waves, census: Floats, scale: float) -> float:
        shape, lag = (x.sum(axis=1) for x in self._by_cell(waves, census, scale))
        return _overall(np.sqrt(shape + lag**2), waves)

    def _in_time(self, waves: Waves, scale: float) -> float:
        if self._case.time.tolerance:
            return 0.0
        scheme, step, omega = self._scheme, scale * self._step, waves.slowing * waves.in_time
        drift = (
            abs(scheme.phase_error or phase_constant(scheme.order)) * (omega * step) ** scheme.order
        )
        error = _overall(drift * np.hypot(omega * waves.lifetimes, 2), waves)
        return max(
            error,
            _sampling_error(waves, step / max(scheme.order // 2, 1), self._case.time.duration),
        )

    def _too_coarse(self, waves: Waves, census: Floats, error: float) -> str:
        shape, lag = self._by_cell(waves, census, 1)
        crossing, _, size, material = census[(waves.powers @ (np.sqrt(shape) + lag)).argmax()]
        frequency = upper_frequency(waves.in_space, waves.powers)
        where = f" in {self._cells[int(material)].key}" if len(self._cells) > 1 else ""
        where = f" along {waves.along.key}" if waves.along else where
        scale = _scale_that_does(lambda x: self._in_space(waves, census, x))
        mesh = self._case.mesh
        remedy = (
            f"mesh.size = {scale * mesh.size:.2g}"
            if mesh.size
            else f"cells of size {scale * size:.2g}"
        )
        return (
            f"{waves.key} is too fine for the mesh{where}: its shorter waves get "
            f"{2 * math.pi * self._order / (frequency * crossing):.2g} points for each wavelength. "
            f"Expect {_percent(error)}. Use {remedy} or less, or a higher mesh.order."
        )

    def _too_long(self, waves: Waves, error: float) -> str:
        frequency = waves.slowing * upper_frequency(waves.in_time, waves.powers)
        if (
            waves.signal
            and _sampling_error(waves, self._step, self._case.time.duration) > 0.9 * error
        ):
            frequency = upper_frequency(waves.signal.frequencies, waves.signal.powers)
        scale = _scale_that_does(lambda x: self._in_time(waves, x))
        return (
            f"{waves.key} is too fast for the step {self._step:g}: its faster waves get "
            f"{2 * math.pi / (frequency * self._step):.2g} steps for each period. Expect "
            f"{_percent(error)}. Use time.step = {scale * self._step:.2g} or less, time.tolerance, "
            "or a scheme of higher order."
        )


def _overall(errors: Floats, waves: Waves) -> float:
    return math.sqrt(np.average(np.minimum(errors, LOST) ** 2, weights=waves.powers))


def _sampling_error(waves: Waves, step: float, end: float) -> float:
    """In the impulse that a signal gives, which steps may miss or count twice."""
    if waves.signal is None or step < 4 * np.diff(waves.signal.times[:2])[0]:
        return 0.0
    times, values = waves.signal.times, waves.signal.values
    values = values[np.abs(values).sum(axis=1).argmax()]
    spacing = times[1] - times[0]
    first, last = math.floor(times[0] / step), math.ceil(times[-1] / step)
    seen = np.minimum(step * np.arange(first, last + 1), end)
    heard = (times[0] - spacing < seen) & (seen < times[-1] + spacing)
    given = np.trapezoid(np.interp(seen, times, values) * heard, seen)
    true = np.cumsum(values) * spacing
    return float(min(abs(given - true[-1]) / np.abs(true).max(), LOST))


def _scale_that_does(error: Callable[[float], float], whole: float = 1.0) -> float:
    scales = (whole * 0.85**k for k in range(1, 200))
    return next((x for x in scales if max(error(x), error(0.9 * x)) < _GOOD), 1e-14)


def _percent(error: float) -> str:
    return f"an error of about {error:.0%}" if error < 0.7 else "an error as large as the solution"
