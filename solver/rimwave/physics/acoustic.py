from typing import Literal

from rimwave.keys.table import key
from rimwave.keys.values import WallSource
from rimwave.physics.medium import Medium
from rimwave.physics.part import Site, Wall
from rimwave.physics.terms import DynamicWall, Term, U, W, exchange


class Acoustic(Medium, Wall):
    """μ w_tt + (α + β·∇_Γ) w_t − ∇_Γ·(c_Γ ∇_Γ w) + k w + c u_t = f, and ∂_ν u = w_t"""

    type: Literal["acoustic"]
    source: WallSource = key(0.0, "f(t, x, u, v, w, w_t).")

    def terms(self, site: Site) -> list[Term]:
        terms = self.wave_equation(site, W, "positive", "zero or positive")
        for place, behind in site.pieces:
            terms += exchange(place, W, U, behind.normal_stiffness, behind.stiffness_key)
        return [*terms, DynamicWall(W, site.place)]
