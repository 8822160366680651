from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
from pydantic import model_validator

from rimwave.formula.expression import Expression
from rimwave.keys.table import NotNegative, Positive, Table, key
from rimwave.keys.values import symbolic
from rimwave.physics.admittance import absorbed, admittance
from rimwave.physics.part import Site, Wall
from rimwave.physics.sheet import on_the_jump
from rimwave.physics.terms import Bilinear, Field, Place, Term, U, damping, exchange, mass, spring
from rimwave.support.errors import InputError

_WAYS = ("impedance", "branches", "table", "absorption")


class Branch(Table):
    """One oscillator of the wall, with the impedance mass s + damping + spring / s."""

    mass: NotNegative = key(0.0, "m.")
    damping: NotNegative = key(0.0, "d.")
    spring: NotNegative = key(0.0, "k.")

    @model_validator(mode="after")
    def _resists(self) -> Self:
        if not (self.mass or self.damping or self.spring):
            raise ValueError("a branch needs a mass, damping or spring. For none, use dirichlet")
        return self

    def terms(self, place: Place, z: Field, medium: Expression, key: str) -> list[Bilinear]:
        """`medium` is the impedance of the material behind the wall."""
        m, d, k = map(symbolic, (self.mass, self.damping, self.spring))
        if self.mass:  # m z″ + d z′ + k z = u′, and the flux is −z′
            return [
                mass(place, z, m * medium, key),
                damping(place, z, z, d * medium, key),
                spring(place, z, k * medium, key),
                *exchange(place, U, z, medium, key),
            ]
        if self.damping and self.spring:  # M must stay regular: a mass 1/k on a dashpot 1/d
            dashpot = [
                damping(place, test, trial, (1 if test is trial else -1) / d * medium, key)
                for test in (U, z)
                for trial in (U, z)
            ]
            return [mass(place, z, 1 / k * medium, key), *dashpot]
        if self.damping:
            return [damping(place, U, U, 1 / d * medium, key)]
        return [mass(place, U, 1 / k * medium, key)]


class Impedance(Wall):
    """c ∂_ν u = −√(ρ c) Y(∂_t) u_t, where Y is the sum of the branches' admittances"""

    sheet = "coupled"
    type: Literal["impedance"]
    impedance: Positive | None = key(None, "Real, over that of the material behind the wall.")
    branches: list[Branch] | None = key(
        None, "Oscillators in parallel, as `{mass = m, damping = d, spring = k}`.", min_length=1
    )
    table: str | None = key(None, "A file with the columns frequency, real, imag; exp(+iωt).")
    absorption: dict[str, NotNegative] | NotNegative | None = key(
        None, "At random incidence: one number, or by band as `{125 = 0.1, 250 = 0.3}`."
    )

    @model_validator(mode="before")
    @classmethod
    def _bands_as_text(cls, given: Any) -> Any:
        """TOML reads the key 31.5 as a table 31 with a key 5."""
        if not isinstance(given, dict) or not isinstance(given.get("absorption"), dict):
            return given
        bands: dict[str, Any] = {}
        for band, value in given["absorption"].items():
            inner = value if isinstance(value, dict) else {None: value}
            bands |= {f"{band}{'' if x is None else f'.{x}'}": y for x, y in inner.items()}
        return given | {"absorption": bands}

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        if sum(getattr(self, name) is not None for name in _WAYS) != 1:
            raise ValueError(f"give exactly one of {', '.join(_WAYS)}")
        return self

    def settled(self, key: str, find: Callable[[str], Path]) -> tuple[Self, dict[str, Any]]:
        report: dict[str, Any] = {}
        branches = self.branches or []
        if self.impedance:
            branches = [Branch(damping=1).model_copy(update={"damping": self.impedance})]
        elif not branches:
            # SciPy's optimisers are slow to import.
            from rimwave.physics.absorption_fit import from_absorption
            from rimwave.physics.impedance_fit import from_table

            if self.table:
                rows, report = from_table(f"{key}.table", find(self.table))
            else:
                rows, report = from_absorption(f"{key}.absorption", self.absorption or 0)
            branches = [Branch(mass=m, damping=d, spring=k) for m, d, k in rows.tolist()]
        report = {
            "on": self.label,
            "branches": [branch.model_dump() for branch in branches],
        } | report
        return self.model_copy(update={"branches": branches}), report

    def absorbed_share(self, frequency: float) -> float:
        branches = np.array([[x.mass, x.damping, x.spring] for x in self.branches or []])
        return float(absorbed(admittance(branches, np.array([frequency])))[0])

    def terms(self, site: Site) -> list[Term]:
        key, far = site.place.entry, site.far_side
        if far and far.is_another_medium:
            raise InputError(
                f"{key}: an impedance is relative to one medium, but this sheet lies between two. "
                "Use type = 'acoustic' with stiffness = 0, which has a mass, damping and spring."
            )
        terms = [
            term
            for place, behind in site.pieces
            for index, branch in enumerate(self.branches or [])
            for term in branch.terms(place, Field(f"{key}.branch{index}"), behind.impedance, key)
        ]
        return [x for term in terms for x in (on_the_jump(term, far.u) if far else [term])]
