"""μ u_tt + (α + β·∇_Γ) u_t − ∇_Γ·(c_Γ ∇_Γ u) + k u + c ∂_ν u = f"""

from rimwave.case.tables import Kinetic
from rimwave.equations.builder import Builder
from rimwave.equations.manufactured import force_medium
from rimwave.equations.parts import Placed


def add_kinetic(builder: Builder, part: Placed[Kinetic]) -> None:
    # The boundary shares u with the bulk, whose mass keeps M definite even if μ is 0.
    builder.add_medium(part, builder.u, mass="zero or positive", stiffness="zero or positive")
    force_medium(builder, part, "u", builder.u)
