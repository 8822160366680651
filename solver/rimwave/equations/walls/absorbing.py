"""√(ρ c) u_t + c ∂_ν u = 0"""

from rimwave.case.tables import Absorbing
from rimwave.equations.builder import Builder
from rimwave.equations.manufactured import exact_velocity, force
from rimwave.equations.parts import Placed
from rimwave.formula.expression import call


def add_absorbing(builder: Builder, part: Placed[Absorbing]) -> None:
    for region, material in builder.materials_behind(part):
        impedance = call("sqrt", material.mass.expression * material.stiffness.expression)
        builder.add_damping(region, f"the impedance of {part.key}", impedance, builder.u, builder.u)
        force(builder, region, impedance * exact_velocity(builder, "u"), builder.u)
