"""Fits the perfectly matched layer to the mesh."""

import numpy as np

from rimwave.case.model import Case, bound
from rimwave.fem.data import Datum
from rimwave.fem.rules import Rule
from rimwave.fem.space import as_variables
from rimwave.formula.expression import Expression
from rimwave.formula.matrices import principal_values
from rimwave.formula.parser import SOLUTION
from rimwave.mesh.plain import bounding_box
from rimwave.physics.pml import Pml, Survey
from rimwave.physics.stretching import Stretching
from rimwave.physics.terms import Bilinear, Place, Term
from rimwave.support.arrays import Floats, Mask
from rimwave.support.errors import InputError
from rimwave.support.parallel import largest, total, warn
from rimwave.system.places import Places

_FEWEST_NODES = 6


class Layer:
    def __init__(self, settings: Pml, case: Case, places: Places, strength: float) -> None:
        self._settings, self._case, self._places = settings, case, places
        self._comm, domain = places.space.comm, places.space.domain
        for point in settings.inside or ([settings.centre] if settings.centre else []):
            if len(point) != domain.dimension:
                raise InputError(
                    f"pml: give {domain.dimension} coordinates for each point, as the mesh has."
                )
        self._survey = Survey(*bounding_box(self._comm, domain.nodes), 0.0, 0.0)
        places.in_layer = cells = self.holds(domain.nodes)[domain.cell_nodes].any(axis=1)
        if not 0 < self._comm.allreduce(int(cells.sum())) < self._comm.allreduce(len(cells)):
            raise InputError(
                "pml: the mesh must have cells both inside and beyond it. Change its size; "
                "'rimwave mesh' shows the extent."
            )
        turns = places.space.symmetry.power if places.space.symmetry else 0
        self._survey = Survey(*self._survey[:2], *self._speed_and_spacing(), strength, turns)
        self._profile = settings.profile(self._survey)
        self.speed, self.thickness = self._survey.speed, self._profile.thickness

    def holds(self, points: Floats) -> Mask:
        return self._settings.holds(points, self._survey.slack)

    def terms_for(self, terms: list[Term]) -> list[Bilinear]:
        """What it adds to the case's other terms."""
        survey, profile = self._survey, self._profile
        if (nodes := profile.thickness / survey.spacing) < _FEWEST_NODES:
            warn(
                self._comm,
                f"pml: the layer is only {nodes:.2g} nodes thick, and will reflect. Make it a "
                "wavelength thick, and three cells at least.",
            )
        stretching = Stretching(
            profile, survey.speed / survey.spacing / 10, self._case.time.first, self
        )
        added = stretching.terms_for(terms)
        for key, reason in stretching.unmatched.items():
            warn(
                self._comm,
                f"{key} reaches into the layer of [pml], which is not matched to it, because "
                f"{reason}. Waves will reflect there as far as this term matters to them. Let it "
                "fade to 0 before the layer, or move the layer further out.",
            )
        return added

    def bound(self, formula: Expression) -> Expression:
        return bound(self._case, formula)

    def peak(self, place: Place, formula: Expression) -> float:
        if not self._places.count(place):
            return 0.0
        if (formula := self.bound(formula)).value is not None:
            return abs(formula.value)
        points = Rule(self._places.region(place), 2).points
        beyond = self.holds(np.stack([points[x] for x in "xyz"[: len(self._survey.low)]], -1))
        datum, times = Datum("pml", formula, points), [1.0]
        if "t" in formula.variables:
            times = (
                self._case.time.first + self._case.time.duration * (np.arange(8) + 0.37) / 8
            ).tolist()
        some_solution = dict.fromkeys(SOLUTION, 0.37)
        sizes = [np.abs(np.nan_to_num(datum(t=t, **some_solution))) * beyond for t in times]
        return largest(self._comm, max(x.max(initial=0) for x in sizes))

    def _speed_and_spacing(self) -> tuple[float, float]:
        space, speed, sums = self._places.space, 0.0, np.zeros(2)
        for material in self._places.materials:
            bulk = material.settings
            cells = self._places.entities(Place(material.key, is_wall=False, in_layer=True))
            corners = space.whole.cell_coordinates(cells, vertices_only=True)
            centres, t = as_variables(corners.mean(1)), self._case.time.first
            squares = [
                np.nan_to_num(Datum("pml", x.expression / bulk.mass.expression, centres)(t=t))
                for x in bulk.stiffness_entries
            ]
            speed = max(speed, float(principal_values(squares).max(initial=0)) ** 0.5)
            edges = np.linalg.norm(np.diff(corners[:, space.domain.cell.edges], axis=2), axis=-1)
            sums += np.array([edges.sum(), edges.size])
        length, count = total(space.comm, sums)
        return largest(space.comm, speed), float(f"{length / count / space.order:.6g}")
