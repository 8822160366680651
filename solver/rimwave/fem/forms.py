"""The UFL forms, and their assembly over one rank's share of a region.

Coefficients enter as values at quadrature points. The forms therefore depend on the kind of cell
alone, and no change to a formula compiles anything.
"""

from collections.abc import Callable, Sequence
from typing import Any

import basix.ufl
import dolfinx
import numpy as np
import ufl
from scipy import sparse
from ufl import dot, grad

from rimwave.fem.jit import compile_form
from rimwave.fem.rules import Rule, Values
from rimwave.formula.matrices import rows_of
from rimwave.support.arrays import Floats

type Integrand = Callable[[Any, Any, list[Any]], Any]  # of trial, test and a coefficient's entries


def product(u: Any, phi: Any, a: list[Any]) -> Any:
    return a[0] * u * phi


def diffusion(u: Any, phi: Any, a: list[Any]) -> Any:
    """`a` is a number, or a symmetric matrix."""
    return dot((a[0] if len(a) == 1 else ufl.as_matrix(rows_of(a))) * grad(u), grad(phi))


def advection(u: Any, phi: Any, a: list[Any]) -> Any:
    return dot(ufl.as_vector(a), grad(u)) * phi


def _load(_: Any, phi: Any, a: list[Any]) -> Any:
    return a[0] * phi + dot(ufl.as_vector(a[1:]), grad(phi))


class Assembler:
    """Integrates over this rank's cells only. Operators add up the ranks' shares when applied.

    It compiles and allocates nothing before it is asked to, and each method is collective.
    """

    def __init__(self, rule: Rule) -> None:
        self.rule, self._region = rule, rule.region
        self._forms: dict[tuple[Integrand, int], Any] = {}
        self._data: dict[int, Any] = {}
        self._storage: Any = None

    def matrix(self, integrand: Integrand, components: Sequence[Values]) -> Any:
        form = self._form(integrand, components)
        storage = self._storage = self._storage or dolfinx.fem.create_matrix(form)
        storage.set_value(0.0)
        dolfinx.fem.assemble_matrix(storage, form)
        return _without_zeros(storage.data, storage.indices, storage.indptr, self._region.size)

    def vector(self, components: Sequence[Values]) -> Floats:
        """The integral of scalar φ + vector·∇φ."""
        if not self._region.cell.dimension:
            return self.rule.lumped(components[0])
        result = np.zeros(self._region.size)
        dolfinx.fem.assemble_vector(result, self._form(_load, components))
        return result

    def _filled(self, components: Sequence[Values]) -> Any:
        """A function that has them at each quadrature point."""
        region, rule, count = self._region, self.rule, len(components)
        if count not in self._data:
            element = basix.ufl.quadrature_element(
                region.cell.name, (count,), points=rule.reference, weights=rule.weights
            )
            self._data[count] = dolfinx.fem.Function(
                dolfinx.fem.functionspace(region.mesh, element)
            )
        function = self._data[count]
        data, places = function.x.array.reshape(-1, count), function.function_space.dofmap.list
        for column, values in enumerate(map(rule.weighted, components)):
            data[places if np.ndim(values) else slice(None), column] = values
        return function

    def _form(self, integrand: Integrand, components: Sequence[Values]) -> Any:
        data, space = self._filled(components), self._region.function_space
        if (name := (integrand, len(components))) not in self._forms:
            entries = [data[k] for k in range(len(components))]
            term = integrand(ufl.TrialFunction(space), ufl.TestFunction(space), entries)
            self._forms[name] = compile_form(term * ufl.dx(domain=space.mesh), self._region.comm)
        return self._forms[name]


def _without_zeros(data: Floats, columns: Any, starts: Any, size: int) -> Any:
    """Drop what is zero but for rounding: a third of a P2 mass matrix on straight triangles."""
    magnitudes = np.abs(data)
    row_maxima = np.maximum.reduceat(magnitudes, starts[:-1]) if size else magnitudes
    kept = ~(magnitudes <= np.repeat(1e-12 * row_maxima, np.diff(starts)))
    starts = np.r_[0, np.cumsum(kept)][starts].astype(np.int32)
    return sparse.csr_array((data[kept], columns[kept], starts), shape=(size, size))
