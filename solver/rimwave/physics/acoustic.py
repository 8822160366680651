from typing import Literal

from rimwave.formula.expression import ZERO
from rimwave.keys.table import key
from rimwave.keys.values import WallSource
from rimwave.physics.medium import Medium
from rimwave.physics.part import Site, Wall
from rimwave.physics.sheet import one_sided
from rimwave.physics.terms import DynamicWall, Term, U, W, exchange


class Acoustic(Medium, Wall):
    """μ w_tt + (α + β·∇_Γ) w_t − ∇_Γ·(c_Γ ∇_Γ w) + k w + c u_t = f, and ∂_ν u = w_t"""

    sheet = "coupled"
    type: Literal["acoustic"]
    source: WallSource = key(0.0, "f(t, x, u, v, w, w_t).")

    def terms(self, site: Site) -> list[Term]:
        terms = self.wave_equation(site, W, "positive", "zero or positive")
        for place, behind in site.pieces:
            c, key = behind.normal_stiffness, behind.stiffness_key
            if far := site.far_side:
                beyond = far.materials[place]
                pull = ZERO - one_sided(beyond.normal_stiffness, 2)
                terms += exchange(place, W, far.u, pull, beyond.stiffness_key)
            terms += exchange(place, W, U, one_sided(c, 1) if far else c, key)
        return [*terms, DynamicWall(W, site.place)]
