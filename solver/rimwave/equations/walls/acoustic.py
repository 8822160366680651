"""μ w_tt + (α + β·∇_Γ) w_t − ∇_Γ·(c_Γ ∇_Γ w) + k w + c u_t = f, and ∂_ν u = w_t"""

from rimwave.case.tables import Acoustic
from rimwave.equations.builder import Builder
from rimwave.equations.manufactured import exact_velocity, force, force_medium
from rimwave.equations.parts import Placed


def add_acoustic(builder: Builder, part: Placed[Acoustic]) -> None:
    u, w = builder.u, builder.w
    builder.add_medium(part, w, mass="positive", stiffness="zero or positive")
    force_medium(builder, part, "w", w)
    for region, material in builder.materials_behind(part):
        key, c = material.stiffness.key, material.stiffness.expression
        # The coupling is skew, so it moves energy between bulk and wall and loses none.
        builder.add_damping(region, key, c, test=w, trial=u)
        builder.add_damping(region, key, -c, test=u, trial=w)
        force(builder, region, c * exact_velocity(builder, "u"), w)
        force(builder, region, -c * exact_velocity(builder, "w"), u)
