from typing import Literal

from rimwave.physics.part import Site, Wall
from rimwave.physics.terms import Term, U, damping


class Absorbing(Wall):
    """√(ρ c) u_t + c ∂_ν u = 0"""

    type: Literal["absorbing"]

    def absorbed_share(self, frequency: float) -> float:
        return 0.9

    def terms(self, site: Site) -> list[Term]:
        key = f"the impedance of {site.place.entry}"
        return [damping(place, U, U, behind.impedance, key) for place, behind in site.pieces]
