"""Which frequencies a formula holds: in time for a signal, and along the cells for a shape."""

from functools import cache
from typing import NamedTuple

import numpy as np

from rimwave.checks.dispersion import Cells
from rimwave.fem.data import Datum
from rimwave.fem.space import Region, as_variables
from rimwave.formula.evaluation import Evaluator
from rimwave.formula.expression import Expression
from rimwave.support.arrays import Floats
from rimwave.support.parallel import Comm, total

_MOST_CELLS = 1500  # on each rank
_MOST_SAMPLES = 2**19
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(20)
_TO_LEGENDRE = (np.polynomial.legendre.legvander(_NODES, 15) * _WEIGHTS[:, None] / 2) * np.sqrt(
    2 * np.arange(16) + 1
)
_HALF_ANGLES = np.r_[0, np.geomspace(0.02, 24, 64)]  # of a wave's phase along an edge


class Shape(NamedTuple):
    frequencies: Floats  # wave numbers times the speed; the first is 0, for the mean
    powers: Floats
    centre: Floats
    radius: float
    pitch: float  # as in `Cells`


class Signal(NamedTuple):
    frequencies: Floats
    powers: Floats  # the squared Fourier transform
    times: Floats
    values: Floats  # [point, time]

    @property
    def strengths(self) -> Floats:
        return (self.values**2).sum(axis=0)


def shape_spectrum(formula: Expression, t: float, region: Region, cells: Cells) -> Shape | None:
    """The mix of plane waves whose Legendre series along the edges falls off as the formula's."""
    cell, comm = region.cell, region.comm
    heights = np.nan_to_num(Datum("", formula, as_variables(cells.centres))(t=t)) ** 2
    chances = np.minimum(_MOST_CELLS * _shares(_shares(heights) + 0.3 / max(len(heights), 1)), 1)
    chances = chances if len(chances) > _MOST_CELLS else np.ones(len(chances))
    chosen = np.flatnonzero(np.diff(np.floor(np.r_[0, np.cumsum(chances)] + 0.5)))
    ends = cell.straight.nodes[cell.edges]
    lines = ends[:, :1] + (_NODES[:, None] + 1) / 2 * (ends[:, 1:] - ends[:, :1])
    if region.inward is not None:  # an edge on a sheet must read its own side
        lines += 0.05 * (cell.nodes.mean(axis=0) - lines)
    points = cell.positions(region.cell_coordinates(chosen), lines.reshape(-1, cell.dimension))
    points = points.reshape(len(chosen), *lines.shape[:2], points.shape[-1])
    values = np.nan_to_num(Datum("", formula, as_variables(points))(t=t), posinf=0, neginf=0)
    if not (height := max(comm.allgather(np.abs(values).max(initial=0)))):
        return None

    series = values / height @ _TO_LEGENDRE
    lengths = np.linalg.norm(points[:, :, -1] - points[:, :, 0], axis=-1) / _NODES[-1]
    weights = (cells.sizes[chosen] ** cell.dimension / chances[chosen])[:, None] + 0 * lengths
    volume, level = total(comm, [weights.sum(), (weights * series[..., 0]).sum()])
    series[..., 0] -= level / volume
    squares = weights[..., None] * series**2
    decay = total(comm, squares.sum(axis=(0, 1)))
    content = squares.sum(axis=2) + 1e-20 * weights

    def mean(quantity: Floats, by: Floats = content) -> float:
        above, below = total(comm, [(by * quantity).sum(), by.sum()])
        return float(above / below)

    detail = squares[..., region.order + 1 :].sum(axis=2) + 1e-20 * content
    half_crossing = mean(lengths / 2 / cells.speeds[chosen, None], by=detail)
    centres = cells.centres[chosen]
    centre = np.array([mean(axis[:, None]) for axis in centres.T])
    radius = mean(((centres - centre) ** 2).sum(axis=1, keepdims=True)) ** 0.5
    powers = _mixture(decay) if decay.sum() > 1e-20 * volume else 0 * _HALF_ANGLES
    pitch = max(mean(cells.pitches[chosen, None]), 0)
    powers = height**2 * np.r_[level**2 / volume, powers] / len(ends)
    return Shape(np.r_[0, _HALF_ANGLES] / half_crossing, powers, centre, 2 * radius, pitch)


def _shares(weights: Floats) -> Floats:
    return weights / (weights.sum() or 1)


@cache
def _plane_waves() -> Floats:
    """The squared Legendre coefficients of each, as [degree, wave]."""
    return np.abs(np.exp(1j * np.outer(_HALF_ANGLES, _NODES)) @ _TO_LEGENDRE).T ** 2


def _mixture(decay: Floats) -> Floats:
    """Positive weights of the plane waves that fit each degree alike, by multiplicative updates."""
    waves, floor = _plane_waves(), 1e-10 * decay.sum()
    # Neighbouring degrees are pooled, as a symmetric shape can lack every other one.
    waves, decay = waves[:-1] + waves[1:], decay[:-1] + decay[1:] + floor
    powers = (decay[:, None] / (waves + 1e-300)).min(axis=0) / 8
    for _ in range(150):
        fit = waves @ powers + floor
        powers *= (decay / fit**2) @ waves / ((1 / fit) @ waves)
    return powers


def signal_spectrum(datum: Datum, comm: Comm, end: float) -> Signal | None:
    """Over the span of time in which it is heard, and summed over a few points."""
    lines = datum.timelines(comm, end, 1e-4)
    spans = [line.edges[[loud[0], loud[-1] + 1]] for line in lines
             if len(loud := np.flatnonzero(line.peaks > 1e-3 * line.peaks.max()))]  # fmt: skip
    if not spans:
        return None
    start, stop = np.min(spans), np.max(spans)
    finest = min(np.median(x.widths[x.peaks >= 0.3 * x.peaks.max()]) for x in lines)
    points = datum.telling_points(comm, datum.expression, end, most=64)
    count = int(min(max(24 * (stop - start) / finest, 512), _MOST_SAMPLES / len(points["x"])))
    times = start + (stop - start) * (np.arange(count) + 0.5) / count
    spread = {name: np.repeat(x[:, None], count, axis=1) for name, x in points.items()}
    values = np.nan_to_num(Evaluator(datum.expression, spread)(t=times), posinf=0, neginf=0)
    if not np.abs(values).max(initial=0):
        return None
    whole = values
    if stop == end:  # what the run's end cuts off is no jump, so let it die away smoothly
        fading = np.cos(np.pi / 2 * np.arange(count) / count) ** 2
        whole = np.hstack([values, (2 * values[:, -1:] - values[:, ::-1]) * fading])
    size, spacing = 2 ** (3 * count).bit_length(), (stop - start) / count
    powers = (np.abs(spacing * np.fft.rfft(whole, size)) ** 2).sum(axis=0)
    return Signal(2 * np.pi * np.fft.rfftfreq(size, spacing), powers, times, values)
