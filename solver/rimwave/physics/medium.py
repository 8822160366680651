"""The wave equation that the bulk and the dynamic walls have in common."""

from typing import Annotated

import pydantic

from rimwave.formula.expression import ONE, ZERO, Expression
from rimwave.formula.matrices import entry_pairs
from rimwave.keys.table import key
from rimwave.keys.values import Formula, OfSpace, OfSpaceTime, Sign, Tensor, symbolic
from rimwave.keys.values import Source as SourceFormula
from rimwave.physics.part import Part, Site
from rimwave.physics.relaxation import Relaxation, relaxation_terms
from rimwave.physics.terms import Bilinear, Field, Source, Term, damping, mass, spring
from rimwave.support.errors import InputError

Drift = Annotated[list[OfSpaceTime], pydantic.Field(min_length=1, max_length=3)]


class Medium(Part):
    mass: OfSpace = key(1.0, "ρ or μ, the factor of the acceleration.")
    stiffness: Tensor = key(1.0, "c or c_Γ, the squared wave speed if the mass is 1; or a matrix.")
    spring: OfSpaceTime = key(0.0, "k, the factor of the displacement.")
    damping: OfSpaceTime = key(0.0, "α(t, x), the factor of the velocity.")
    drift: Drift | None = key(None, "β, one formula for each direction.")
    viscosity: OfSpaceTime | None = key(None, "ν, which adds −∇·(ν ∇u_t), on a wall along it.")
    relaxation: list[Relaxation] | None = key(
        None, "Memory in the stiffness, as a list of `{strength = s, time = T}`."
    )
    source: SourceFormula = key(0.0, "f(t, x, u, v, ∇u).")

    @property
    def stiffness_entries(self) -> list[Formula]:
        """As formula/matrices.py orders them."""
        c = self.stiffness
        return [c[a][b] for a, b in entry_pairs(len(c))] if isinstance(c, list) else [c]

    @property
    def stiffness_key(self) -> str:
        return self.stiffness_entries[0].key.partition(".stiffness")[0] + ".stiffness"

    @property
    def static_share(self) -> Expression:
        """Of `stiffness`, what is left at the frequency 0."""
        return ONE

    @property
    def relaxations(self) -> dict[str, tuple[Expression, Expression]]:
        return {
            f"relaxation[{index}]": (symbolic(x.strength), symbolic(x.time))
            for index, x in enumerate(self.relaxation or [])
        }

    def wave_equation(self, site: Site, f: Field, mass_sign: Sign, c_sign: Sign) -> list[Term]:
        """m f_tt + (α + β·∇) f_t − ∇·(c ∇f + ν ∇f_t) + k f = source."""
        place, c = site.place, tuple(x.symbolic * self.static_share for x in self.stiffness_entries)
        if isinstance(self.stiffness, list) and len(self.stiffness) != site.dimension:
            size = site.dimension
            raise InputError(f"{self.stiffness_key}: give {size} rows of {size}, as the mesh has.")
        terms: list[Term] = [
            mass(place, f, self.mass.symbolic, self.mass.key, mass_sign),
            Bilinear(0, "diffusion", f, f, place, c, self.stiffness_key, "energy", c_sign),
            spring(place, f, self.spring.symbolic, self.spring.key),
            damping(place, f, f, self.damping.symbolic, self.damping.key),
        ]
        if nu := self.viscosity:
            if (nu.expression.value or 0) < 0:
                raise InputError(
                    f"{nu.key} is negative, which no step can follow. Correct its sign."
                )
            terms.append(Bilinear(1, "diffusion", f, f, place, (nu.symbolic,), nu.key, "loss"))
        if self.drift:
            key, count = f"{place.entry}.drift", site.dimension
            if len(self.drift) < count or any(x.expression is not ZERO for x in self.drift[count:]):
                raise InputError(f"{key}: give {count} components, as the mesh has.")
            beta = tuple(x.symbolic for x in self.drift[:count])
            terms.append(Bilinear(1, "advection", f, f, place, beta, key, "loss"))
        terms += relaxation_terms(self.relaxations, place, f, self.mass, c)
        return [*terms, Source(f, place, self.source.symbolic, self.source.key)]
