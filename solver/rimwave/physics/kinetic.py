from typing import Literal

from rimwave.physics.medium import Medium
from rimwave.physics.part import Site, Wall
from rimwave.physics.terms import DynamicWall, Term, U


class Kinetic(Medium, Wall):
    """μ u_tt + (α + β·∇_Γ) u_t − ∇_Γ·(c_Γ ∇_Γ u) + k u + c ∂_ν u = f"""

    sheet = "continuous"
    type: Literal["kinetic"]

    def terms(self, site: Site) -> list[Term]:
        # The boundary shares u with the bulk, whose mass keeps M definite even if μ is 0.
        terms = self.wave_equation(site, U, "zero or positive", "zero or positive")
        return [*terms, DynamicWall(U, site.place)]
