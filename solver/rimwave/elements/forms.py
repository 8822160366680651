"""The UFL forms, and their assembly over one rank's share of a region.

Coefficients enter as values at quadrature points. The forms therefore depend on the kind of cell
alone, and no change to a formula compiles anything.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import basix.ufl
import dolfinx
import numpy as np
import ufl
from scipy import sparse
from ufl import dot, grad

from rimwave.elements.jit import compile_form
from rimwave.elements.space import Points, Region, as_variables
from rimwave.mesh.reference import normals
from rimwave.support.arrays import Floats

type Values = Floats | float
type Integrand = Callable[[Any, Any, Any, Any], Any]  # of trial, test, a scalar and a vector


def product(u: Any, phi: Any, scalar: Any, vector: Any) -> Any:
    return scalar * u * phi


def diffusion(u: Any, phi: Any, scalar: Any, vector: Any) -> Any:
    return scalar * dot(grad(u), grad(phi))


def advection(u: Any, phi: Any, scalar: Any, vector: Any) -> Any:
    return dot(vector, grad(u)) * phi


class Quadrature:
    """A rule on a region, with room for a scalar and a vector at each of its points."""

    def __init__(self, region: Region, degree: int | None) -> None:
        """With no degree, it is the rule whose points are the nodes."""
        self.region = region
        points, weights = region.cell.quadrature(degree) if degree else region.nodal_rule
        # A coefficient that jumps at a cell's side must be read on the inside.
        self._reference_points = points if degree else points + 1e-7 * (points.mean(0) - points)
        dimension = region.mesh.geometry.dim
        element = basix.ufl.quadrature_element(
            region.cell.name, (1 + dimension,), points=points, weights=weights
        )
        self._data = dolfinx.fem.Function(dolfinx.fem.functionspace(region.mesh, element))
        self.scalar = self._data[0]
        self.vector = ufl.as_vector([self._data[1 + axis] for axis in range(dimension)])
        self.dx = ufl.dx(domain=region.mesh)

    @cached_property
    def points(self) -> Points:
        """x, y and z as [cell, point]. On a boundary also a unit normal: nx, ny and nz."""
        cell, coordinates = self.region.cell, self.region.cell_coordinates()
        points = as_variables(cell.positions(coordinates, self._reference_points))
        if cell.dimension < coordinates.shape[-1]:
            normal = normals(cell.tangents(coordinates, self._reference_points))
            normal /= np.linalg.norm(normal, axis=-1, keepdims=True)
            points |= {f"n{axis}": values for axis, values in as_variables(normal).items()}
        return points

    def fill(self, components: Sequence[Values]) -> None:
        """Set the scalar and then the vector's components. Those left out are 0."""
        space = self._data.function_space
        data = self._data.x.array.reshape(-1, space.dofmap.bs)
        data[:] = 0
        for column, values in enumerate(components):
            data[space.dofmap.list if np.ndim(values) else slice(None), column] = values


class Assembler:
    """Integrates over this rank's cells only. Operators add up the ranks' shares when applied."""

    def __init__(self, region: Region) -> None:
        self.region = region
        self.rule = rule = Quadrature(region, 2 * region.cell.order)
        u, phi = ufl.TrialFunction(region.function_space), ufl.TestFunction(region.function_space)
        self._forms: dict[Integrand, Any] = {
            form: compile_form(form(u, phi, rule.scalar, rule.vector) * rule.dx, region.comm)
            for form in (product, diffusion, advection)
        }
        self._load = (rule.scalar * phi + dot(rule.vector, grad(phi))) * rule.dx
        self._storage = dolfinx.fem.create_matrix(self._forms[product])

    def matrix(self, integrand: Integrand, components: Sequence[Values]) -> Any:
        self.rule.fill(components)
        storage, size = self._storage, self.region.size
        storage.set_value(0.0)
        dolfinx.fem.assemble_matrix(storage, self._forms[integrand])
        return _without_zeros(storage.data, storage.indices, storage.indptr, size)

    def vector(self, components: Sequence[Values]) -> Floats:
        """The integral of scalar φ + vector·∇φ."""
        self.rule.fill(components)
        result = np.zeros(self.region.size)
        dolfinx.fem.assemble_vector(result, self._compiled_load)
        return result

    @cached_property
    def _compiled_load(self) -> Any:
        return compile_form(self._load, self.region.comm)


class Lumper:
    """Integrates scalar u φ by the rule at the nodes, which makes its matrix diagonal.

    The weights are positive, so each entry has the sign of the coefficient. Row sums would not.
    """

    def __init__(self, region: Region) -> None:
        self.region = region
        self.rule = rule = Quadrature(region, None)
        phi = ufl.TestFunction(region.function_space)
        self._form = compile_form(rule.scalar * phi * rule.dx, region.comm)

    def matrix(self, integrand: Integrand, components: Sequence[Values]) -> Any:
        self.rule.fill(components)
        diagonal = np.zeros(self.region.size)
        dolfinx.fem.assemble_vector(diagonal, self._form)
        return sparse.csr_array(sparse.diags_array(diagonal, shape=(len(diagonal),) * 2))


def _without_zeros(data: Floats, columns: Any, starts: Any, size: int) -> Any:
    """Drop what is zero but for rounding: a third of a P2 mass matrix on straight triangles."""
    magnitudes = np.abs(data)
    row_maxima = np.maximum.reduceat(magnitudes, starts[:-1]) if size else magnitudes
    kept = ~(magnitudes <= np.repeat(1e-12 * row_maxima, np.diff(starts)))
    starts = np.r_[0, np.cumsum(kept)][starts].astype(np.int32)
    return sparse.csr_array((data[kept], columns[kept], starts), shape=(size, size))
