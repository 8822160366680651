"""The parts of B(t) and F(t, u) that change in time, and the Dirichlet values."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Protocol

import numpy as np

from rimwave.algebra.blocks import Block, NodalBlock, ScaledColumns
from rimwave.algebra.layout import Layout, Selection
from rimwave.algebra.operator import Multiplied, Share
from rimwave.fem.data import Datum
from rimwave.fem.space import Points
from rimwave.formula.calculus import derivative
from rimwave.formula.expression import ZERO, Expression, substitute, variable
from rimwave.formula.parser import FIELD_OF, SOLUTION, VELOCITIES
from rimwave.kernels.formulas import CompiledFormula
from rimwave.kernels.pointwise import picked
from rimwave.support.arrays import Floats, Indices

_WORTH_COMPILING = 20_000  # nodes


class MatrixTerm(Protocol):
    @property
    def data(self) -> list[Datum]: ...

    @property
    def rate(self) -> "MatrixTerm": ...

    def at(self, t: float) -> tuple[Block, float]: ...


class LoadTerm(Protocol):
    @property
    def rows(self) -> Selection: ...

    @property
    def data(self) -> list[Datum]: ...

    def at(self, t: float, local: Floats) -> Share: ...


class SolutionSource(Protocol):
    """A part of F that holds the solution. `NodalSource` says what its methods mean."""

    source: Datum
    test: str

    @property
    def rows(self) -> Selection: ...

    @property
    def data(self) -> list[Datum]: ...

    @property
    def is_linear(self) -> bool: ...

    @property
    def has_steady_slope(self) -> bool: ...

    @property
    def is_conservative(self) -> bool: ...

    def share_of_potential(self, local: Floats) -> float: ...

    def arguments(self, local: Floats, local_v: Floats | None = None) -> dict[str, Floats]: ...

    def at(self, t: float, local: Floats, local_v: Floats | None = None) -> Share: ...

    def write(self, out: Floats, t: float, local: Floats) -> None: ...

    def jacobians(
        self, t: float, local: Floats, local_v: Floats | None = None
    ) -> dict[str, Block]: ...

    def steepness(
        self, t: float, arguments: dict[str, Floats], names: Collection[str], reach: float
    ) -> Share: ...


@dataclass
class ScaledBlock:
    """g(t) times a matrix that was assembled once."""

    factor: Datum
    block: Block

    @property
    def data(self) -> list[Datum]:
        return [self.factor]

    @cached_property
    def rate(self) -> "ScaledBlock":
        return ScaledBlock(self.factor.part(derivative(self.factor.expression, "t")), self.block)

    def at(self, t: float) -> tuple[Block, float]:
        return self.block, self.factor.at_time(t if self.factor.variables else 1.0)


class ReassembledBlock:
    """A matrix whose coefficient is no sum of products g(t) a(x)."""

    def __init__(self, data: list[Datum], assemble: Callable[[list[Floats]], Block]) -> None:
        self.data, self._assemble = data, assemble
        # A step returns to a few times: its stages, and the end of the step before.
        self._block = lru_cache(maxsize=4)(lambda t: assemble([datum(t=t) for datum in data]))

    @cached_property
    def rate(self) -> "ReassembledBlock":
        data = [datum.part(derivative(datum.expression, "t")) for datum in self.data]
        return ReassembledBlock(data, self._assemble)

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
    """A source interpolated at a region's nodes, times the region's mass matrix."""

    def __init__(
        self,
        key: str,
        source: Expression,
        points: Points,
        layout: Layout,
        mass: Block,
        fields: dict[str, Selection],
        test: str,
    ) -> None:
        """`fields` places its arguments, and `test` names the field of its equation."""
        self.test, self._own = test, {name for name in fields if FIELD_OF[name] == test}
        self.source = Datum(key, source, points)
        self.data: list[Datum] = [] if source.variables & fields.keys() else [self.source]
        self._definition = key, source, points
        self.mass, self.rows, self._layout = mass, mass.rows, layout
        self._fields = {name: fields[name] for name in fields if name in source.variables}

    @property
    def is_linear(self) -> bool:
        return not any(slope.variables & SOLUTION for slope in self._slopes.values())

    @property
    def has_steady_slope(self) -> bool:
        return not any("t" in slope.variables for slope in self._slopes.values())

    @property
    def is_conservative(self) -> bool:
        return "t" not in self.source.variables and self._fields.keys() <= self._own

    def share_of_potential(self, local: Floats) -> float:
        ((name, values),) = self.arguments(local).items()
        if self.mass.size < _WORTH_COMPILING:
            integrals = self._integral[0](**{name: values})
        else:
            integrals = self._integral[1].write(np.empty(len(values)), 1.0, **{name: values})
        return -float(self.mass.product(integrals).sum())

    @cached_property
    def _integral(self) -> tuple[Datum, CompiledFormula]:
        """Of the source from 0 to its one argument, by Gauss's rule."""
        (key, source, points), (name,) = self._definition, self._fields
        rule, x = np.transpose(np.polynomial.legendre.leggauss(8)).tolist(), variable(name)
        mean = sum((w / 2 * substitute(source, {name: (1 + s) / 2 * x}) for s, w in rule), ZERO)
        return Datum(key, x * mean, points), CompiledFormula(x * mean, points, [name])

    def arguments(self, local: Floats, local_v: Floats | None = None) -> dict[str, Floats]:
        return {
            name: (local_v if name in VELOCITIES and local_v is not None else local)[places]
            for name, places in self._fields.items()
        }

    def at(self, t: float, local: Floats, local_v: Floats | None = None) -> Share:
        out = self._layout.new_local()[: self.mass.size]
        self.write(out, t, local, local_v)
        return self.mass.rows, 1.0, out

    def write(self, out: Floats, t: float, local: Floats, local_v: Floats | None = None) -> None:
        """Its share, at the rows of its mass."""
        mass = self.mass
        if mass.size < _WORTH_COMPILING or t == 0:  # there a formula may have only a limit
            mass.set_product(1.0, self.source(t=t, **self.arguments(local, local_v)), out)
            return
        given = {
            name: picked(local_v if name in VELOCITIES and local_v is not None else local, places)
            for name, places in self._fields.items()
        }
        if isinstance(mass, NodalBlock):
            self._compiled.write(out, mass.entries, t=t, **given)
        else:
            values = self._compiled.write(self._layout.new_local()[: mass.size], 1.0, t=t, **given)
            mass.set_product(1.0, values, out)

    def weights(self, test: Multiplied) -> Floats:
        """What the source at each of its points adds to this rank's share of testᵀ F."""
        return test.product(self.mass)

    def read_transposed(self, name: str, weights: Floats) -> Share:
        """The derivative of Σ weights × an argument, with respect to the local vector."""
        return self._fields[name], 1.0, weights

    @cached_property
    def _compiled(self) -> CompiledFormula:
        return CompiledFormula(*self._definition[1:], self._fields)

    def jacobians(self, t: float, local: Floats, local_v: Floats | None = None) -> dict[str, Block]:
        """With respect to each of its arguments."""
        blocks: dict[str, Block] = {}
        for name, slope in self._slopes.items():
            # At a cusp, as sqrt(abs(u)) has at 0, Newton does better with no slope than with NaN.
            slopes = slope(t=t, **self.arguments(local, local_v))
            if not np.isfinite(slopes).all():
                slopes = np.nan_to_num(slopes, posinf=0, neginf=0)
            blocks[name] = self._jacobian(name, slopes)
            blocks[name].links = frozenset([(self.test, FIELD_OF[name])])
        return blocks

    def _jacobian(self, name: str, slopes: Floats) -> Block:
        mass, columns = self.mass, self._fields[name]
        if isinstance(mass, NodalBlock):
            return NodalBlock(mass.entries * slopes, mass.rows, columns, name in self._own)
        return ScaledColumns(mass, slopes, columns)

    def _on_diagonal(self, slopes: Floats) -> Floats:
        return slopes * self.mass.main_diagonal

    def steepness(
        self, t: float, arguments: dict[str, Floats], names: Collection[str], reach: float
    ) -> Share:
        """The size of its Jacobian's diagonal in some arguments. With a `reach`, by secants."""
        result = np.zeros(len(self.source.points["x"]))
        slopes: Floats
        for name in self._slopes.keys() & names:
            if reach:
                shifted = ({name: arguments[name] + x} for x in (reach, -reach))
                above, below = (self.source(t=t, **arguments | x) for x in shifted)
                with np.errstate(all="ignore"):
                    slopes = (above - below) / (2 * reach)
            else:
                slopes = self._slopes[name](t=t, **arguments)
            np.add(result, np.abs(slopes), out=result, where=np.isfinite(slopes))
        return self.rows, 1.0, self._on_diagonal(result)

    @cached_property
    def _slopes(self) -> dict[str, Datum]:
        key, source, points = self._definition
        return {x: Datum(key, derivative(source, x, smoothed=False), points) for x in self._fields}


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
