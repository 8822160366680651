"""The paper's error E = ‖u − u_h‖_V + ‖u_t − v_h‖_H, by quadrature and with unit weights."""

import math

import dolfinx
import numpy as np
from ufl import dot, grad

from rimwave.elements.data import Datum
from rimwave.elements.forms import Quadrature
from rimwave.elements.jit import compile_form
from rimwave.elements.space import Region
from rimwave.equations.weak_form import tangential_gradient
from rimwave.formula.calculus import derivative
from rimwave.formula.expression import Expression
from rimwave.support.arrays import Floats
from rimwave.support.parallel import together


class Distance:
    """From a formula to a discrete function and its velocity, over one region."""

    def __init__(self, region: Region, key: str, exact: Expression) -> None:
        self._rule = rule = Quadrature(region, 2 * region.cell.order + 2)
        self._function = dolfinx.fem.Function(region.function_space)
        self._with_gradient = dolfinx.fem.Constant(region.mesh, 1.0)
        error, slope = self._function - rule.scalar, grad(self._function) - rule.vector
        square = (error**2 + self._with_gradient * dot(slope, slope)) * rule.dx
        self._form = compile_form(square, region.comm)
        displacement = [exact, *tangential_gradient(exact, region)]
        self._displacement = [Datum(key, x, rule.points) for x in displacement]
        self._velocity = [Datum(key, derivative(exact, "t"), rule.points)]

    def squares(self, t: float, u: Floats, v: Floats) -> Floats:
        """The squared H¹ error of u and the squared L² error of v."""
        return np.array(
            [self._square(t, u, self._displacement), self._square(t, v, self._velocity)]
        )

    def _square(self, t: float, values: Floats, exact: list[Datum]) -> float:
        comm = self._rule.region.comm
        with together(comm):
            self._rule.fill([datum.checked(t=t) for datum in exact])
        self._function.x.array[:] = values
        self._with_gradient.value = len(exact) > 1
        return math.fsum(comm.allgather(dolfinx.fem.assemble_scalar(self._form)))
