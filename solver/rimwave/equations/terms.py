"""The parts of B(t) and F(t, u) that change in time, and the Dirichlet values."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Protocol

import numpy as np
from scipy import sparse

from rimwave.algebra.layout import Selection
from rimwave.algebra.operator import Block, Share
from rimwave.elements.data import Datum
from rimwave.elements.space import Points
from rimwave.formula.calculus import derivative
from rimwave.formula.expression import Expression
from rimwave.formula.parser import SOLUTION
from rimwave.support.arrays import Floats, Indices


class DampingTerm(Protocol):
    @property
    def data(self) -> list[Datum]: ...

    def at(self, t: float) -> tuple[Block, float]: ...


class LoadTerm(Protocol):
    @property
    def data(self) -> list[Datum]: ...

    def at(self, t: float, local: Floats) -> Share: ...


@dataclass
class ScaledBlock:
    """g(t) times a matrix that was assembled once."""

    factor: Datum
    block: Block

    @property
    def data(self) -> list[Datum]:
        return [self.factor]

    def at(self, t: float) -> tuple[Block, float]:
        return self.block, self.factor.at_time(t)


class ReassembledBlock:
    """A matrix whose coefficient is no sum of products g(t) a(x)."""

    def __init__(self, data: list[Datum], assemble: Callable[[list[Floats]], Block]) -> None:
        self.data = data
        # A step returns to a few times: its stages, and the end of the step before.
        self._block = lru_cache(maxsize=4)(lambda t: assemble([datum(t=t) for datum in data]))

    def at(self, t: float) -> tuple[Block, float]:
        return self._block(t), 1.0


@dataclass
class ScaledVector:
    """g(t) times a load vector that was assembled once."""

    factor: Datum
    rows: Selection
    values: Floats

    @property
    def data(self) -> list[Datum]:
        return [self.factor]

    def at(self, t: float, local: Floats) -> Share:
        return self.rows, self.factor.at_time(t), self.values


@dataclass
class IntegratedLoad:
    """A load that is integrated by quadrature at each time."""

    data: list[Datum]
    rows: Selection
    assemble: Callable[[list[Floats]], Floats]

    def at(self, t: float, local: Floats) -> Share:
        return self.rows, 1.0, self.assemble([datum(t=t) for datum in self.data])


class NodalSource:
    """f(t, x, u, w) interpolated at a region's nodes, times the region's mass matrix."""

    def __init__(
        self,
        key: str,
        source: Expression,
        points: Points,
        mass: Block,
        fields: dict[str, Selection],
    ) -> None:
        self.source = Datum(key, source, points)
        self.data: list[Datum] = [] if source.variables & fields.keys() else [self.source]
        self._definition = key, source, points
        self.mass = mass
        self._fields = {name: fields[name] for name in fields if name in source.variables}

    @property
    def depends_on_solution(self) -> bool:
        return bool(self._fields)

    @property
    def is_linear(self) -> bool:
        return not any(slope.variables & SOLUTION for slope in self._slopes.values())

    def arguments(self, local: Floats) -> dict[str, Floats]:
        return {name: local[places] for name, places in self._fields.items()}

    def at(self, t: float, local: Floats) -> Share:
        values = self.source(t=t, **self.arguments(local))
        return self.mass.rows, 1.0, self.mass.product(values)

    def jacobians(self, t: float, local: Floats) -> list[Block]:
        blocks = []
        for name, slope in self._slopes.items():
            # At a cusp, as sqrt(abs(u)) has at 0, Newton does better with no slope than with NaN.
            slopes = np.nan_to_num(slope(t=t, **self.arguments(local)), posinf=0, neginf=0)
            mass = self.mass.matrix
            scaled = mass.data * slopes[mass.indices], mass.indices, mass.indptr
            matrix = sparse.csr_array(scaled, shape=mass.shape)
            blocks.append(Block(matrix, self.mass.rows, self._fields[name]))
        return blocks

    def steepest_slope(self, t: float, local: Floats, reach: float) -> float:
        """Of this rank's nodes, summed over the fields. With a `reach`, that of a secant."""
        arguments, result = self.arguments(local), 0.0
        slopes: Floats
        for name, slope in self._slopes.items():
            if reach:
                shifted = ({name: arguments[name] + x} for x in (reach, -reach))
                above, below = (self.source(t=t, **arguments | x) for x in shifted)
                with np.errstate(all="ignore"):
                    slopes = (above - below) / (2 * reach)
            else:
                slopes = slope(t=t, **arguments)
            result += float(np.max(np.abs(slopes), where=np.isfinite(slopes), initial=0))
        return result

    @cached_property
    def _slopes(self) -> dict[str, Datum]:
        key, source, points = self._definition
        return {name: Datum(key, derivative(source, name), points) for name in self._fields}


class PrescribedValues:
    """Dirichlet values at some of this rank's own unknowns, with two derivatives in time."""

    def __init__(self, key: str, value: Expression, places: Indices, points: Points) -> None:
        self.places = places
        velocity = derivative(value, "t")
        self.data = [
            Datum(key, value, points),
            Datum(f"the time derivative of {key}", velocity, points),
            Datum(f"the second time derivative of {key}", derivative(velocity, "t"), points),
        ]
