"""The perfectly matched layer: its keys, and how strongly it stretches each direction.

Along each of some directions, lengths are stretched by 1 + σ/s, where s stands for ∂_t.
stretching.py turns that into terms.
"""

from typing import NamedTuple, Self

import numpy as np
from pydantic import model_validator

from rimwave.formula.expression import ZERO, Expression, call, number, variable
from rimwave.keys.table import Point, Positive, Table, key
from rimwave.support.arrays import Floats, Mask
from rimwave.support.errors import InputError


class Direction(NamedTuple):
    vector: list[Expression]
    own: Expression  # σ along it
    others: tuple[Expression, Expression]
    leads_out: bool = True  # or else it runs round the centre


class Survey(NamedTuple):
    """What the layer must know of the mesh."""

    low: Floats  # the corners of its bounding box
    high: Floats
    speed: float  # the highest in the layer
    spacing: float  # the mean distance of nodes there
    strength: float = 1.0  # over the usual one
    turns: int = 0  # the directions that a symmetry adds, which run round x = 0

    @property
    def slack(self) -> float:
        return 1e-9 * float((self.high - self.low).max())

    def peak_rate(self, thickness: float) -> float:
        """For σ ∝ depth², a wave comes back weakened by exp(−A), where A = ⅔ σ thickness/speed.

        The more nodes lie across the layer, the larger A can be before the mesh itself reflects.
        docs/methods.md has the echo at other strengths than this one.
        """
        exponent = self.strength * min(3 + 0.6 * thickness / self.spacing, 20)
        return 1.5 * exponent * self.speed / thickness


class Profile(NamedTuple):
    rates: list[Expression]  # σ in three directions
    directions: list[Direction]
    thickness: float  # where it is thinnest


class Pml(Table):
    """A perfectly matched layer: the mesh beyond a box or a radius stands for open space."""

    inside: list[Point] | None = key(
        None, "Two opposite corners of the box.", min_length=2, max_length=2
    )
    radius: Positive | None = key(None, "In place of inside: that of a disc or ball.")
    centre: Point | None = key(None, "Of the disc or ball. Default: 0.")

    @model_validator(mode="after")
    def _one_shape(self) -> Self:
        if (self.inside is None) == (self.radius is None) or (self.inside and self.centre):
            raise ValueError("give either 'inside', or 'radius' and perhaps 'centre'")
        return self

    def holds(self, points: Floats, slack: float = 0.0) -> Mask:
        """Whether points lie in the layer."""
        axes = slice(points.shape[-1])
        if self.inside:
            low, high = np.sort([[*corner, 0.0][axes] for corner in self.inside], axis=0)
            return ((points < low - slack) | (points > high + slack)).any(axis=-1)
        centre = [*(self.centre or [0.0] * 3), 0.0][axes]
        return np.linalg.norm(points - centre, axis=-1) > (self.radius or 0) + slack

    def profile(self, survey: Survey) -> Profile:
        if not self.radius:
            return self._box(survey, *np.sort(self.inside or [], axis=0))
        if len(survey.low) > 1:
            return self._round(survey)
        centre = np.array(self.centre or [0.0])
        return self._box(survey, centre - self.radius, centre + self.radius)

    def _box(self, survey: Survey, low: Floats, high: Floats) -> Profile:
        rates, thinnest = [ZERO] * 3, np.inf
        for axis, x in enumerate(map(variable, "xyz"[: len(low)])):
            sides = (
                (low[axis] - survey.low[axis], float(low[axis]) - x),
                (survey.high[axis] - high[axis], x - float(high[axis])),
            )
            for thickness, depth in sides:
                if thickness > survey.slack:  # or else it meets a wall there
                    share = call("max", depth, 0) / thickness
                    rates[axis] += share**2 * survey.peak_rate(thickness)
                    thinnest = min(thinnest, thickness)
        if survey.turns and low[0] - survey.low[0] > survey.slack:
            raise InputError(
                "pml: with mesh.symmetry, no layer can face the axis. Enlarge the box."
            )
        if survey.turns and (thickness := float(survey.high[0] - high[0])) > survey.slack:
            x = call("max", variable("x"), float(high[0]))
            mean = ((x - float(high[0])) / thickness) ** 3 * (thickness / 3) / x  # of σ, up to x
            rates[3 - survey.turns :] = [mean * survey.peak_rate(thickness)] * survey.turns
        directions = [
            Direction(list(map(number, axis)), rates[j], (rates[j - 1], rates[j - 2]))
            for j, axis in enumerate(np.eye(len(low)))
        ]
        return Profile(rates, directions, thinnest)

    def _round(self, survey: Survey) -> Profile:
        radius, centre = self.radius or 0.0, np.array(self.centre or [0.0] * len(survey.low))
        reaches = np.r_[survey.high - centre, centre - survey.low] - radius
        if reaches.max() <= survey.slack:
            raise InputError("pml.radius leaves no layer along the axes. Make it smaller.")
        thickness = float(reaches[reaches > 0.2 * reaches.max()].min())
        offsets = [variable(x) - float(c) for x, c in zip("xyz", centre, strict=False)]
        r = call("max", call("sqrt", sum((x**2 for x in offsets), ZERO)), 1e-6 * radius)
        depth, peak = call("max", r - radius, 0) / thickness, survey.peak_rate(thickness)
        within = call("min", depth, 1)  # in the corners of a square mesh σ grows no further
        along = peak * within**2
        across = peak * thickness * (within**3 / 3 + depth - within) / r  # the mean of σ up to r
        outward = [x / r for x in offsets]
        if survey.turns and centre[0]:
            raise InputError("pml.centre must lie on the axis of mesh.symmetry. Move it to x = 0.")
        if len(centre) == 2:
            rates = [along, across, across if survey.turns else ZERO]
            tangents = [[-outward[1], outward[0]]]
        else:  # the axes' shadows on the sphere serve as well as two tangents, and have no pole
            rates = [along, across, across]
            tangents = [
                [float(i == j) - a * b for j, b in enumerate(outward)]
                for i, a in enumerate(outward)
            ]
        directions = [
            Direction(outward, along, (across, rates[2])),
            *(
                Direction(tangent, across, (along, rates[2]), leads_out=False)
                for tangent in tangents
            ),
        ]
        return Profile(rates, directions, thickness)
