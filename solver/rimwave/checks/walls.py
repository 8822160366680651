"""A wall's own motion and its own waves, read from its terms.

Each wall is taken as flat and uniform, with the means of its coefficients, before a half-space of
the material behind it. For a wave number κ along it, that is a system of a few unknowns.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import expm

from rimwave.case.model import bound
from rimwave.checks.dispersion import Cells
from rimwave.checks.spectra import Shape, shape_spectrum
from rimwave.fem.data import Datum
from rimwave.fem.space import Region
from rimwave.formula.expression import ZERO, Expression
from rimwave.formula.matrices import mean_diagonal
from rimwave.physics.terms import Bilinear, Field, Place, U
from rimwave.support.arrays import Floats
from rimwave.support.parallel import largest, total
from rimwave.system.problem import Problem


@dataclass(frozen=True)
class FlatWall:
    key: str
    region: Region
    cells: Cells  # with the speed 1, so that their frequencies are wave numbers
    fields: list[Field]  # u is the first
    matrices: Floats  # [order in time, power of κ², test, trial]
    density: float  # of the material behind it
    stiffness: float
    node_mass: float  # what that material adds to the wall's nodes

    @classmethod
    def all_of(cls, problem: Problem) -> Iterator[Self]:
        """Those that have any term of M, B or K."""
        places, order = problem.places, problem.space.order
        for wall in places.boundaries:
            site = places.site(wall.key)
            terms = [x for x in problem.terms if isinstance(x, Bilinear) and _is_own(x, wall.key)]
            if not terms:
                continue
            fields = list(dict.fromkeys([U, *(x.test for x in terms)]))
            matrices = np.zeros((3, 2, len(fields), len(fields)))
            for x in terms:
                where = x.order, int(x.form == "diffusion"), *map(fields.index, (x.test, x.trial))
                matrices[where] += _mean(problem, x.place, mean_diagonal(x.coefficient), site.place)
            density = sum(_mean(problem, p, x.mass.expression, site.place) for p, x in site.pieces)
            stiffness = sum(
                _mean(problem, p, bound(problem.case, x.normal_stiffness), site.place)
                for p, x in site.pieces
            )
            cells = Cells.of_wall(wall.key, wall.region)
            sizes = (
                cells if wall.region.cell.dimension else Cells.of_wall("", problem.space.whole)
            ).sizes
            length, count = total(wall.region.comm, np.array([sizes.sum(), len(sizes)]))
            node_mass = density * length / count / (order * (order + 1))  # Lobatto's end weight
            yield cls(wall.key, wall.region, cells, fields, matrices, density, stiffness, node_mass)

    @property
    def bulk_speed(self) -> float:
        return math.sqrt(self.stiffness / self.density)

    def shape_of(self, formula: Expression) -> Shape | None:
        if formula is ZERO:
            return None
        if self.region.cell.dimension:
            return shape_spectrum(formula, 0.0, self.region, self.cells)
        return Shape(np.zeros(1), np.array([_peak(self.region, formula) ** 2]), np.zeros(1), 0, 0)

    def rates(self, kappa: float) -> Floats:
        """The matrix of its free motion (u, v)′. The half-space is a dashpot, or else a spring."""
        K, B, M = (x[0] + kappa**2 * x[1] for x in self.matrices)
        M[0, 0] += self.node_mass
        if np.abs(K.diagonal() / M.diagonal()).max() < (self.bulk_speed * kappa) ** 2:
            K[0, 0] += self.stiffness * kappa  # it is too slow to radiate
        else:
            B[0, 0] += self.density * self.bulk_speed
        return np.block([[0 * M, np.eye(len(M))], [-np.linalg.solve(M, np.hstack([K, B]))]])

    def speed_at(self, wavelength: float) -> float:
        """Roughly, of its fastest waves at the frequency of that wavelength in the material."""
        depth = wavelength / (2 * np.pi)  # of the material that moves with it
        K, B, M = (x.diagonal(axis1=1, axis2=2) for x in self.matrices)
        moved = np.r_[self.density, [self.stiffness] * (len(self.fields) - 1)] * depth
        return float(
            np.sqrt((K[1] + self.bulk_speed / depth * np.abs(B[1])) / (M[0] + moved)).max()
        )

    def wave_number(self, omega: float) -> float | None:
        """That of the shortest wave that runs along it at a frequency, if any outlasts a period."""
        kappas = omega / self.bulk_speed * np.geomspace(1.001, 1e4, 400)
        K, B, M = (x[0] + kappas[:, None, None] ** 2 * x[1] for x in self.matrices)
        lossless = K + 0.5j * omega * (B - B.swapaxes(1, 2)) - omega**2 * M
        lossless[:, 0, 0] += self.stiffness * np.sqrt(kappas**2 - (omega / self.bulk_speed) ** 2)
        roots = np.flatnonzero(np.diff(np.sign(np.linalg.det(lossless).real)))
        if not len(roots) or (B[roots[-1]].diagonal() > omega / np.pi * M[0].diagonal()).any():
            return None
        return float(kappas[roots[-1]])


@dataclass(frozen=True)
class Release:
    """A wall let go from the initial data, where those are largest."""

    rates: Floats
    start: Floats
    shown: Floats  # for each of u and v: 1 at the displacements that a user sees
    height: float  # of the initial displacement anywhere

    @classmethod
    def of(cls, problem: Problem, wall: FlatWall, height: float) -> Self | None:
        start, squares = np.zeros((2, len(wall.fields))), np.zeros(2)
        for index, field in enumerate(wall.fields):
            for order in (0, 1) if field in problem.named_fields else ():
                formula = problem.initial_formula(field, order)[1]
                if shape := wall.shape_of(formula):
                    start[order, index] = _peak(wall.region, formula)
                    squares += shape.powers @ shape.frequencies**2, shape.powers.sum()
            if field.starts_as in wall.fields:
                start[0, index] = start[0, wall.fields.index(field.starts_as)]
        if not (start.any() and squares[1]):
            return None
        shown = np.r_[[x in problem.named_fields for x in wall.fields], 0 * start[1]]
        return cls(wall.rates(math.sqrt(squares[0] / squares[1])), start.ravel(), shown, height)

    def error(self, tau: float, order: int, end: float) -> float:
        """Of steps that treat the wall as Gauss's rule of that order does, as all but rk4 do."""
        z, half = tau * self.rates, order // 2
        weights = [math.comb(half, k) / math.perm(order, k) for k in range(half + 1)]
        above, below = (
            sum(c * np.linalg.matrix_power(x, k) for k, c in enumerate(weights)) for x in (z, -z)
        )
        exact_step, step = expm(z), np.linalg.solve(below, above)
        counts = np.unique(np.geomspace(1, max(end / tau, 1), 40).astype(int))
        exact, found = (
            self.shown * np.array([np.linalg.matrix_power(x, n) @ self.start for n in counts])
            for x in (exact_step, step)
        )
        size = max(self.height, np.abs(exact).max(), np.abs(self.shown * self.start).max())
        return float(np.nan_to_num(np.abs(found - exact).max() / size))


def _is_own(term: Bilinear, entry: str) -> bool:
    is_plain = term.in_equation and not term.of_layer and term.form != "advection"
    is_near = not (term.test.is_far_side or term.trial.is_far_side)  # a sheet counts as a wall
    return term.place.entry == entry and is_plain and is_near


def _mean(problem: Problem, place: Place, formula: Expression, whole: Place) -> float:
    """Over a wall, of a formula that holds on a part of it."""
    places = problem.places
    points = places.sample(place)
    values = Datum("", formula, points)(t=problem.system.middle) + 0 * points["x"]
    values = values[np.isfinite(values)]
    sums = total(problem.space.comm, [values.sum(), len(values)])
    return float(sums[0] / sums[1]) * places.count(place) / places.count(whole)


def _peak(region: Region, formula: Expression) -> float:
    values = np.nan_to_num(Datum("", formula, region.points)(t=0.0))
    high, low = (largest(region.comm, float(np.max(x, initial=0))) for x in (values, -values))
    return high if high >= low else -low
