"""One file for each kind of boundary. Each adds its terms to a builder.

Green's formula leaves −∫ c ∂_ν u φ on the boundary. Each condition says what to put in its place.
"""

from collections.abc import Callable
from typing import Any

from rimwave.system.boundaries.absorbing import add_absorbing
from rimwave.system.boundaries.acoustic import add_acoustic
from rimwave.system.boundaries.dirichlet import add_dirichlet
from rimwave.system.boundaries.flux import add_neumann, add_robin
from rimwave.system.boundaries.kinetic import add_kinetic
from rimwave.system.builder import Builder
from rimwave.system.parts import Placed

BOUNDARIES: dict[str, Callable[[Builder, Placed[Any]], None]] = {
    "kinetic": add_kinetic,
    "acoustic": add_acoustic,
    "dirichlet": add_dirichlet,
    "neumann": add_neumann,
    "robin": add_robin,
    "absorbing": add_absorbing,
}
