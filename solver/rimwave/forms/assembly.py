"""Assembles a user's forms into blocks and vectors, over this rank's own cells."""

from collections.abc import Collection
from functools import cached_property
from typing import Any

import dolfinx
import numpy as np
import ufl
from scipy import sparse
from ufl.algorithms import expand_derivatives

from rimwave.algebra.blocks import Block, MatrixBlock, NodalBlock
from rimwave.algebra.halo import Halo
from rimwave.algebra.layout import Layout
from rimwave.algebra.operator import Share
from rimwave.fem.data import Datum
from rimwave.fem.jit import compile_form
from rimwave.formula.expression import ONE, ZERO, Expression, variable
from rimwave.support.arrays import Floats


class Workspace:
    """The layout of a space, and the t, u and v that the compiled forms read."""

    def __init__(self, space: Any) -> None:
        self.space, self.comm = space, space.mesh.comm
        self.t = dolfinx.fem.Constant(space.mesh, 0.0)
        self.solution = {name: dolfinx.fem.Function(space) for name in "uv"}
        halo = Halo.of(space.dofmap.index_map, self.comm, space.dofmap.index_map_bs)
        self.layout = Layout(halo, len(self.solution["u"].x.array), {})
        self.rows = self.layout.u.places

    def set(self, t: float, **local: Floats) -> None:
        self.t.value = t
        for name, values in local.items():
            self.solution[name].x.array[:] = values

    def block(self, matrix: Any) -> Block:
        """It is collective, as all ranks must agree on its structure."""
        size = np.abs(matrix.data).max(initial=0)
        found = [
            np.abs(x.data).max(initial=0) <= 1e-13 * size
            for x in (
                matrix - matrix.T,
                matrix - sparse.diags_array(matrix.diagonal(), shape=matrix.shape),
            )
        ]
        is_symmetric, is_diagonal = np.all(self.comm.allgather(found), axis=0).tolist()
        block: Block = (
            NodalBlock(matrix.diagonal(), self.rows, self.rows, symmetric=True)
            if is_diagonal
            else MatrixBlock(matrix, self.rows, self.rows, is_symmetric)
        )
        block.links = frozenset([(self.layout.u.name,) * 2])
        return block


class Compiled:
    """A form that is assembled with whatever the workspace holds."""

    def __init__(self, form: Any, workspace: Workspace) -> None:
        self._form, self._size = compile_form(form, workspace.comm), workspace.layout.local_size

    @cached_property
    def _storage(self) -> Any:
        return dolfinx.fem.create_matrix(self._form)

    def matrix(self) -> Any:
        self._storage.set_value(0.0)
        dolfinx.fem.assemble_matrix(self._storage, self._form)
        whole = sparse.csr_array(self._storage.to_scipy(ghosted=True), copy=True)
        whole.eliminate_zeros()
        return whole[: self._size, : self._size]

    def vector(self) -> Floats:
        result = np.zeros(self._size)
        dolfinx.fem.assemble_vector(result, self._form)
        return result


class FormSource:
    """g(t) times a linear form that holds u or v. Its Jacobians are UFL's."""

    is_conservative = False

    def __init__(
        self, pace: Expression, form: Any, workspace: Workspace, signals: list[Datum]
    ) -> None:
        self._workspace, self._pace = workspace, Datum("load", pace)
        self.rows, self.test = workspace.rows, workspace.layout.u.name
        self.data = [self._pace, *signals]
        functions = {name: x for name, x in workspace.solution.items() if x in form.coefficients()}
        points: dict[str, Floats] = {"x": np.zeros(workspace.layout.local_size)}
        self.source = Datum("load", sum(map(variable, functions), ZERO), points)  # for the names
        self._form = Compiled(form, workspace)
        self._slopes = {
            n: expand_derivatives(ufl.derivative(form, x)) for n, x in functions.items()
        }
        self._slopes = {name: x for name, x in self._slopes.items() if not x.empty()}
        held = {x for slope in self._slopes.values() for x in slope.coefficients()}
        self.is_linear = held.isdisjoint(functions.values())
        self.has_steady_slope = pace is ONE and workspace.t not in form.constants()

    def arguments(self, local: Floats, local_v: Floats | None = None) -> dict[str, Floats]:
        given = {"u": local, "v": local if local_v is None else local_v}
        return {name: x for name, x in given.items() if name in self.source.variables}

    def at(self, t: float, local: Floats, local_v: Floats | None = None) -> Share:
        self._workspace.set(t, **self.arguments(local, local_v))
        return self.rows, self._pace.at_time(t), self._form.vector()

    def write(self, out: Floats, t: float, local: Floats, local_v: Floats | None = None) -> None:
        np.multiply(*self.at(t, local, local_v)[1:], out=out)

    def share_of_potential(self, local: Floats) -> float:
        raise TypeError("a form is not known to have a potential")

    @cached_property
    def _jacobians(self) -> dict[str, Compiled]:
        return {name: Compiled(x, self._workspace) for name, x in self._slopes.items()}

    def _matrices(self, t: float, arguments: dict[str, Floats], names: Collection[str]) -> Any:
        self._workspace.set(t, **arguments)
        for name in sorted(self._slopes.keys() & names):
            matrix = self._pace.at_time(t) * self._jacobians[name].matrix()
            np.nan_to_num(matrix.data, copy=False, posinf=0, neginf=0)  # as at the cusp of √|u|
            yield name, matrix

    def jacobians(self, t: float, local: Floats, local_v: Floats | None = None) -> dict[str, Block]:
        found = self._matrices(t, self.arguments(local, local_v), "uv")
        return {name: self._workspace.block(matrix) for name, matrix in found}

    def steepness(
        self, t: float, arguments: dict[str, Floats], names: Collection[str], reach: float
    ) -> Share:
        diagonals = (np.abs(x.diagonal()) for _, x in self._matrices(t, arguments, names))
        return self.rows, 1.0, sum(diagonals, np.zeros(self._workspace.layout.local_size))
