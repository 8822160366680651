"""u = value"""

from rimwave.case.tables import Dirichlet
from rimwave.equations.builder import Builder
from rimwave.equations.parts import Placed


def add_dirichlet(builder: Builder, part: Placed[Dirichlet]) -> None:
    if builder.manufactured:
        builder.prescribe(part.region, "exact.u", builder.manufactured["u"])
    else:
        builder.prescribe(part.region, part.settings.value.key, part.settings.value.expression)
