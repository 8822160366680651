"""Neumann, c ∂_ν u = f, and Robin, α u_t + k u + c ∂_ν u = f"""

from rimwave.case.tables import Neumann, Robin
from rimwave.equations.builder import Builder
from rimwave.equations.manufactured import exact_velocity, force
from rimwave.equations.parts import Placed
from rimwave.formula.expression import ZERO


def add_neumann(builder: Builder, part: Placed[Neumann]) -> None:
    builder.add_source(part.region, part.settings.source, builder.u)


def add_robin(builder: Builder, part: Placed[Robin]) -> None:
    region, u = part.region, builder.u
    damping, spring = part.settings.damping, part.settings.spring
    builder.add_damping(region, damping.key, damping.expression, u, u)
    builder.add_spring(region, spring, u)
    builder.add_source(region, part.settings.source, u)
    friction = damping.expression * exact_velocity(builder, "u")
    force(builder, region, friction + spring.expression * builder.manufactured.get("u", ZERO), u)
