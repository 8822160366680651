"""One file for each kind of boundary. Each adds its terms to a builder.

Green's formula leaves −∫ c ∂_ν u φ on the boundary. Each condition says what to put in its place.
"""

from collections.abc import Callable
from typing import Any

from rimwave.equations.builder import Builder
from rimwave.equations.parts import Placed
from rimwave.equations.walls.absorbing import add_absorbing
from rimwave.equations.walls.acoustic import add_acoustic
from rimwave.equations.walls.dirichlet import add_dirichlet
from rimwave.equations.walls.flux import add_neumann, add_robin
from rimwave.equations.walls.kinetic import add_kinetic

BOUNDARIES: dict[str, Callable[[Builder, Placed[Any]], None]] = {
    "kinetic": add_kinetic,
    "acoustic": add_acoustic,
    "dirichlet": add_dirichlet,
    "neumann": add_neumann,
    "robin": add_robin,
    "absorbing": add_absorbing,
}
