"""The waves that a case's initial data and sources will set off. Times count from the start."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from rimwave.case.model import since_start
from rimwave.checks.dispersion import Cells
from rimwave.checks.probes import spreading
from rimwave.checks.spectra import Shape, Signal, shape_spectrum, signal_spectrum
from rimwave.checks.walls import FlatWall
from rimwave.fem.data import Datum
from rimwave.formula.expression import ZERO, substitute
from rimwave.formula.parser import SOLUTION
from rimwave.physics.terms import Prescribed, Source, U
from rimwave.support.arrays import Floats
from rimwave.support.parallel import largest
from rimwave.system.problem import Problem

_BANDS = 400  # into which a signal's spectrum is pooled


@dataclass(frozen=True)
class Waves:
    key: str
    in_space: Floats  # wave numbers times the speed
    in_time: Floats  # angular frequencies
    powers: Floats  # of u
    lifetimes: Floats  # 0 for a motion that only follows its source
    centre: Floats | None = None
    radius: float = 0.0
    signal: Signal | None = None
    along: Cells | None = None  # the wall to which they keep
    share: float = 1.0  # of the solution's size
    slowing: float = 1.0  # of their frequencies, by masses other than the bulk's


def waves_of(problem: Problem, cells: list[Cells]) -> Iterator[Waves]:
    case, comm, end = problem.case, problem.space.comm, problem.case.time.duration
    dimension, is_manufactured = (
        problem.space.domain.dimension,
        bool(case.exact and case.exact.manufacture),
    )
    for material, own in zip(problem.places.materials, cells, strict=True):
        initial = [problem.initial_formula(U, order) for order in (0, 1)]
        shapes = [
            None if x is ZERO else shape_spectrum(x, 0.0, material.region, own) for _, x in initial
        ]
        if any(shapes):
            yield _released([key for key, _ in initial], shapes, end, 0 if is_manufactured else end)
    if is_manufactured:
        return
    at_rest = dict.fromkeys(SOLUTION, ZERO)
    for material, own in zip(problem.places.materials, cells, strict=True):
        key, formula = (
            material.settings.source.key,
            since_start(case, substitute(material.settings.source.expression, at_rest)),
        )
        if "t" in formula.variables and (
            signal := signal_spectrum(Datum(key, formula, material.region.points), comm, end)
        ):
            loudest = float(signal.times[signal.strengths.argmax()])
            if shape := shape_spectrum(formula, loudest, material.region, own):
                yield _driven(key, signal, shape, end)
    for term in problem.terms:
        if isinstance(term, Source | Prescribed) and term.place.is_wall:
            formula = since_start(case, substitute(term.formula, at_rest))
            region = problem.places.region(term.place)
            if "t" in formula.variables and (
                signal := signal_spectrum(Datum(term.key, formula, region.points), comm, end)
            ):
                yield _radiated(term.key, signal, -2 if isinstance(term, Source) else 0, end, None)
    for source in case.point_source:
        datum = Datum(source.signal.key, since_start(case, source.signal.expression))
        if signal := signal_spectrum(datum, comm, end):
            at = np.array(source.at[:dimension])
            yield _radiated(source.signal.key, signal, spreading(case, at) - 3, end, at)


def wall_waves(problem: Problem, wall: FlatWall, driven: list[Waves]) -> Iterator[Waves]:
    """Those of its own initial data, and the short ones that a source on or near it sets off."""
    end, comm, cells = problem.case.time.duration, problem.space.comm, wall.cells
    if not wall.region.cell.dimension:  # nothing runs along a point
        return
    for field in (x for x in wall.fields[1:] if x in problem.named_fields):
        for key, formula in (problem.initial_formula(field, order) for order in (0, 1)):
            if shape := wall.shape_of(formula):
                kappa = upper_frequency(shape.frequencies, shape.powers + 1e-300)
                roots = np.linalg.eigvals(wall.rates(kappa))
                root = roots[np.argmax(roots.imag / (1 / end + np.abs(roots.real)))]
                speed = max(root.imag, 1 / end) / kappa
                life = 0 if problem.is_manufactured else 1 / (1 / end + abs(root.real))
                along = replace(cells, speeds=speed * cells.speeds)
                frequencies = speed * shape.frequencies
                yield Waves(
                    key, frequencies, 0 * frequencies, shape.powers, np.array(life), along=along
                )
    for waves in driven:
        omega = upper_frequency(waves.in_time, waves.powers)
        if not (omega > 0 and (kappa := wall.wave_number(omega) or 0.0)):
            continue
        if waves.centre is None:
            gap = 0.0 if waves.key.startswith(f"{wall.key}.") else np.inf
        else:
            gaps = np.linalg.norm(cells.centres - waves.centre, axis=1) - cells.sizes / 2
            gap = max(-largest(comm, -gaps.min(initial=np.inf)) - waves.radius, 0)
        # Such a wave dies away from the wall at this rate, and a source must reach it.
        share = float(np.exp(-gap * np.sqrt(kappa**2 - (omega / wall.bulk_speed) ** 2)))
        along = replace(cells, speeds=omega / kappa * cells.speeds)
        yield replace(
            waves,
            in_space=waves.in_time,
            in_time=0 * waves.in_time,
            along=along,
            share=share,
            signal=None,
        )


def upper_frequency(frequencies: Floats, powers: Floats) -> float:
    """That below which nearly all the power lies."""
    order = np.argsort(frequencies)
    cumulated = np.cumsum(powers[order] * (frequencies[order] > 0))
    return float(frequencies[order][np.searchsorted(cumulated, 0.98 * cumulated[-1])])


def _oblique(shape: Shape) -> Floats:
    """The frequencies of a shape's waves, which cross the edges aslant more often than not."""
    return np.sqrt(len(shape.centre) ** 0.5 * shape.frequencies**2 + shape.pitch)


def _stiff(shape: Shape, least: float) -> Floats:
    """The frequencies that resist a push. A wave seems slow along an edge that it meets head on."""
    own, powers = _oblique(shape), shape.powers + 1e-300
    typical = float(np.average(own[1:] ** 2, weights=powers[1:])) ** 0.5
    return np.maximum(own, max(0.8 * typical, least))


def _released(keys: list[str], shapes: list[Shape | None], end: float, lifetime: float) -> Waves:
    parts = []
    for order, (key, shape) in enumerate(zip(keys, shapes, strict=True)):
        if shape:
            powers = shape.powers / _stiff(shape, 1 / end) ** (2 * order)
            powers[0] *= shape.pitch > 0  # a constant offset must not drown the waves
            parts.append((powers, key, shape))
    _, key, main = max(parts, key=lambda part: part[0].sum())
    return Waves(
        key,
        np.concatenate([shape.frequencies for *_, shape in parts]),
        np.concatenate([_oblique(shape) for *_, shape in parts]),
        np.concatenate([powers for powers, *_ in parts]),
        np.array(lifetime),
        main.centre,
        main.radius,
    )


def _time_left(signal: Signal, end: float) -> float:
    return end - float(np.average(signal.times, weights=signal.strengths))


def _pooled(signal: Signal) -> tuple[Floats, Floats]:
    """Fewer frequencies, evenly spaced in their logarithm, and the power of each."""
    bands = np.unique(np.geomspace(1, len(signal.powers), _BANDS).astype(int)) - 1
    powers = np.add.reduceat(signal.powers, bands) + 1e-300
    return np.add.reduceat(signal.powers * signal.frequencies, bands) / powers, powers


def _radiated(key: str, signal: Signal, exponent: int, end: float, at: Floats | None) -> Waves:
    """From a point or a wall. The power of u is that of the signal, times ω to the exponent."""
    frequencies, powers = _pooled(signal)
    lowest = max(2 * np.pi / end, 0.3 * float(np.average(frequencies, weights=powers)))
    powers = powers * np.maximum(frequencies / lowest, 1) ** exponent
    return Waves(
        key, frequencies, frequencies, powers, np.array(_time_left(signal, end)), at, 0, signal
    )


def _driven(key: str, signal: Signal, shape: Shape, end: float) -> Waves:
    """By Duhamel's formula, each wave in a source rings as loudly as the signal has its pitch."""
    own, peak = _oblique(shape), signal.strengths.max()
    cumulated = np.cumsum(signal.powers)
    low, high = (np.searchsorted(signal.frequencies[:-1], x * own) for x in (0.93, 1.07))
    heard = (cumulated[high] - cumulated[low] + signal.powers[low]) / (high - low + 1)
    ringing = shape.powers * heard / peak / _stiff(shape, 1 / _time_left(signal, end)) ** 2
    frequencies, powers = _pooled(signal)
    typical = float(np.average(frequencies, weights=powers))
    following = shape.powers / _stiff(shape, max(typical, 1 / end)) ** 4
    following *= signal.strengths.mean() / peak * np.ptp(signal.times) / end
    return Waves(
        key,
        np.tile(shape.frequencies, 2),
        np.r_[own, np.full(len(own), typical)],
        np.r_[ringing, following],
        np.repeat([_time_left(signal, end), 0], len(own)),
        shape.centre,
        shape.radius,
        signal,
    )
