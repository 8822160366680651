from typing import Literal

from rimwave.keys import values
from rimwave.keys.table import key
from rimwave.physics.part import Site, Wall
from rimwave.physics.terms import Source, Term, U, damping, spring


class Neumann(Wall):
    """c ∂_ν u = f"""

    sheet = "apart"
    type: Literal["neumann"]
    source: values.Source = key(0.0, "f(t, x, u, v).")

    def terms(self, site: Site) -> list[Term]:
        return [Source(U, site.place, self.source.symbolic, self.source.key)]


class Robin(Wall):
    """α u_t + k u + c ∂_ν u = f"""

    type: Literal["robin"]
    spring: values.OfSpaceTime = key(0.0, "k, the factor of the displacement.")
    damping: values.OfSpaceTime = key(0.0, "α(t, x), the factor of the velocity.")
    source: values.Source = key(0.0, "f(t, x, u, v).")

    def terms(self, site: Site) -> list[Term]:
        return [
            damping(site.place, U, U, self.damping.symbolic, self.damping.key),
            spring(site.place, U, self.spring.symbolic, self.spring.key),
            Source(U, site.place, self.source.symbolic, self.source.key),
        ]
