"""The error that a mesh makes in a wave."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from rimwave.case.model import Case
from rimwave.fem.data import Datum
from rimwave.fem.space import Region, as_variables
from rimwave.formula.calculus import derivative
from rimwave.formula.expression import ZERO, Expression, substitute
from rimwave.formula.matrices import principal_values
from rimwave.formula.parser import SOLUTION
from rimwave.physics.bulk import Bulk
from rimwave.support.arrays import Floats
from rimwave.support.parallel import Comm
from rimwave.system.places import Placed

ALARM = 0.08  # the predicted relative error at which rimwave speaks
LOST = math.sqrt(2)  # the error of a wave whose phase is lost
_BINS = 16  # to an octave


def shape_error(angle: Floats, order: int) -> Floats:
    """Of interpolating a wave whose phase advances by `angle` across a cell."""
    double_factorial = math.prod(range(1, 2 * order + 2, 2))
    return 1.4 * (angle / 2) ** (order + 1) / double_factorial / math.sqrt(2 * order + 3)


def speed_error(angle: Floats, order: int, lumped: bool) -> Floats:
    """Ainsworth's leading term (Phil. Trans. R. Soc. A 362, 2004), eased to fit coarse meshes."""
    constant = (math.factorial(order) / math.factorial(2 * order)) ** 2 / (4 * order + 2)
    leading = constant * angle ** (2 * order) / (order if lumped else 1)
    return leading / (1 + (angle / (order + 2)) ** 2)


def points_needed(order: int, periods: float, lumped: bool = False) -> float:
    """The nodes to a wavelength below which a wave that lasts so long raises the alarm."""
    angles = np.geomspace(1e-3, 20, 4000)
    drift = 2 * np.pi * periods * speed_error(angles, order, lumped)
    return float(
        2 * np.pi * order / np.interp(ALARM, np.hypot(drift, shape_error(angles, order)), angles)
    )


@dataclass(frozen=True)
class Cells:
    """This rank's cells of one material or wall, as a wave sees them."""

    key: str
    centres: Floats
    sizes: Floats
    speeds: Floats
    pitches: Floats  # the squared frequency of a uniform motion, from spring and source

    @classmethod
    def of(cls, material: Placed[Bulk], t: float) -> Self:
        bulk, (centres, sizes) = material.settings, _centres_and_sizes(material.region)

        def values(formula: Expression) -> Floats:
            return np.nan_to_num(Datum("", formula, as_variables(centres))(t=t), posinf=0, neginf=0)

        slope = substitute(derivative(bulk.source.expression, "u"), dict.fromkeys(SOLUTION, ZERO))
        entries = [values(x.expression / bulk.mass.expression) for x in bulk.stiffness_entries]
        speeds = np.sqrt(np.maximum(principal_values(entries)[:, 0], 0))  # in the slowest direction
        pitches = values((bulk.spring.expression - slope) / bulk.mass.expression)
        return cls(material.key, centres, sizes, np.where(speeds > 0, speeds, np.inf), pitches)

    @classmethod
    def of_wall(cls, key: str, region: Region) -> Self:
        """With the speed 1."""
        centres, sizes = _centres_and_sizes(region)
        return cls(key, centres, sizes, np.ones(len(sizes)), np.zeros(len(sizes)))

    def census(self, centre: Floats | None, reach: float) -> Floats:
        """Rows of a time to cross a cell, the stay of a wave in such cells, and their size."""
        near = np.isfinite(self.speeds)
        if centre is not None:
            near &= np.linalg.norm(self.centres - centre, axis=1) <= reach + self.sizes
        crossings = self.sizes[near] / self.speeds[near]
        bins, which = np.unique(np.rint(_BINS * np.log2(crossings)), return_inverse=True)
        stays = np.bincount(which, crossings ** self.centres.shape[1])
        sizes = np.bincount(which, self.sizes[near]) / np.bincount(which)
        return np.column_stack([2 ** (bins / _BINS), stays, sizes])


def cells_of(case: Case, materials: list[Placed[Bulk]]) -> list[Cells]:
    """As they are at the start."""
    with np.errstate(all="ignore"):
        return [Cells.of(material, case.time.first) for material in materials]


def _centres_and_sizes(region: Region) -> tuple[Floats, Floats]:
    cell, corners = region.cell, region.cell_coordinates(vertices_only=True)
    if not cell.dimension:
        return corners[:, 0], np.zeros(len(corners))
    edges = np.array([np.linalg.norm(corners[:, a] - corners[:, b], axis=1) for a, b in cell.edges])
    # A simplex has more nodes than a box with edges as long, and so acts as a smaller one.
    sizes = 0.85 ** (cell.dimension - 1) * edges.mean(0) if cell.is_simplex else edges.max(axis=0)
    return corners.mean(axis=1), sizes


def census_of(comm: Comm, cells: list[Cells]) -> Floats:
    """That of all ranks."""
    return np.vstack(comm.allgather(np.vstack([x.census(None, 0) for x in cells])))


def typical_crossing(census: Floats, order: int) -> float:
    """The time to cross a cell, in a mesh of equal cells that is as good for a wave."""
    crossings, stays, _ = census.T
    mean = np.average((crossings / crossings.max()) ** (2 * order), weights=stays)
    return float(crossings.max() * mean ** (0.5 / order))


def highest_frequency(census: Floats, order: int, lumped: bool) -> float:
    """That of the wave which these cells carry for ten periods before the alarm."""
    return order / points_needed(order, 10, lumped) / typical_crossing(census, order)
