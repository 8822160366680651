"""Keeps a few small or badly shaped cells from setting the explicit step.

Let S be their stiffest nodes. K is split into K_E + K_I, with K_I = K_:S (γ M + K_SS)⁻¹ K_S:. Both
parts are positive semidefinite, and K_E has no squared frequency much above γ on S. The schemes
take K_I by the trapezoidal rule, which adds τ²/4 K_I to the mass and changes no force. That is a
locally implicit step (Hochbruck and Sturm, SIAM J. Numer. Anal. 54, 2016): it is of order 2 on S,
and sees every term there.
"""

import math
from typing import Any

import numpy as np
from scipy import sparse

from rimwave.algebra.blocks import Block
from rimwave.algebra.operator import Operator
from rimwave.solvers.factor import ClusterFactor
from rimwave.solvers.matrices import own_rows
from rimwave.support.arrays import Floats, Mask
from rimwave.support.parallel import largest, total
from rimwave.system.system import System

_WORTH_IT = 0.85  # the cost of the run over that without them; the model is good to some 15%
_STIFFER = 1.1  # γ, over the largest K/M on the diagonal that is left: the next of `bounds` below


class LocallyImplicitNodes(Block):
    """K_I. Its products are collective, and it has no matrix.

    The rank's own unknowns at the nodes that S reaches are `near`. `reach` is K on those rows, and
    on the columns of S that they meet.
    """

    def __init__(self, system: System, stiffness: Operator, chosen: Mask, gamma: float) -> None:
        self._layout = layout = system.layout
        columns = own_rows(stiffness, np.empty(0, int), layout.with_ghosts(1.0 * chosen) > 0)
        hosts, entries = layout.hosts, columns.tocoo()
        self.near = np.flatnonzero(np.isin(hosts, hosts[entries.row]))
        self._numbers, where = np.unique(entries.col, return_inverse=True)
        shape = len(self.near), len(self._numbers)
        rows = np.searchsorted(self.near, entries.row)
        self.reach = sparse.csr_array((entries.data, (rows, where)), shape)
        self.reach_transposed = sparse.csr_array(self.reach.T)

        numbers = layout.global_numbers()[layout.owned][chosen]
        own = np.flatnonzero(chosen[self.near]), np.searchsorted(self._numbers, numbers)
        selection = sparse.csr_array((np.ones(len(numbers)), own), shape)
        self._selection, self.chosen, self.gamma = selection, chosen, gamma
        inertia = sparse.diags_array(gamma * system.mass.diagonal()[self.near], shape=shape[:1] * 2)
        self.core = sparse.csr_array(selection.T @ (self.reach + inertia @ selection))
        self._factor = self.factorised(self.core)

        # For each field that K reaches: its unknowns, and its rows of `reach` at each node's all.
        self.by_field: list[tuple[Floats, Any]] = []
        for name in sorted({test for block in stiffness.terms for test, _ in block.links}):
            marked, row_at = layout.belonging_to([name]), np.full(layout.size, len(self.near))
            row_at[hosts[self.near][marked[self.near]]] = np.flatnonzero(marked[self.near])
            padded = sparse.vstack([self.reach, sparse.csr_array((1, shape[1]))], format="csr")
            self.by_field.append((1.0 * marked, padded[row_at[hosts[self.near]]]))
        places = self.near + layout.owned.start
        super().__init__(places, places, len(places), symmetric=True)

    def factorised(self, matrix: Any) -> ClusterFactor:
        """Of a matrix on S, from each rank's share."""
        entries, numbers = matrix.tocoo(), self._numbers
        ends = numbers[entries.row], numbers[entries.col]
        return ClusterFactor(self._layout.comm, entries.data, *ends, numbers)

    def product(self, values: Floats) -> Floats:
        return self.reach @ self._factor.solve(self.reach_transposed @ values)

    def inner_solution(self, vector: Floats) -> Floats:
        """(γ M + K_SS)⁻¹ K_S: vector, with zeros off S."""
        result = np.zeros(len(vector))
        solution = self._factor.solve(self.reach_transposed @ vector[self.near])
        result[self.near] = self._selection @ solution
        return result

    @property
    def main_diagonal(self) -> Floats:
        """Only norms ask for it, and they do as well without."""
        return np.zeros(self.size)

    @property
    def matrix(self) -> Any:
        raise TypeError("only the local solver can take locally implicit nodes")


def has_small_cells(operator: Operator) -> bool:
    return any(isinstance(x, LocallyImplicitNodes) for x in operator.terms)


def locally_implicit_part(system: System, stiffness: Operator) -> Operator:
    """K_I for the S that makes a run cheapest, which may be none."""
    none, rates = Operator(system.layout), stiffness.diagonal() / system.mass.diagonal()
    rates[system.fixed] = 0
    usual, top = system.cells.usual_peak(rates), largest(system.comm, rates.max(initial=0))
    # A layer's own fields read ∇u explicitly, so its cells must set the step themselves.
    in_layer = rates[system.split.layer_damping.diagonal() > 0]
    usual = max(usual, largest(system.comm, in_layer.max(initial=0)))
    if system.layout.views:  # so must those at a sheet, where a node has more than one u
        on_sheets = system.layout.on_sheets
        reached = stiffness @ (on_sheets * np.random.default_rng(0).uniform(1, 2, len(rates))) != 0
        usual = max(usual, largest(system.comm, rates[reached | on_sheets].max(initial=0)))
    # To a twentieth of an octave, as `usual_peak` is: the adjoint takes γ to be locally constant.
    usual = 2 ** (math.ceil(20 * math.log2(usual) - 1e-6) / 20) if usual > 0 else 0.0
    if not 0 < usual < _WORTH_IT**2 * top:
        return none
    # Just off round ratios, so that rounding does not choose among equal nodes.
    bounds = 1.0137 * usual * _STIFFER ** np.arange(math.ceil(math.log(top / usual, _STIFFER)))
    above = total(system.comm, len(rates) - np.searchsorted(np.sort(rates), bounds))
    # A node of S costs a column as long as a cell has nodes; another, about one entry's time.
    costs = (1 + system.cells.width * above / system.layout.global_size) * np.sqrt(bounds / top)
    if costs.min() > _WORTH_IT:
        return none
    bound = float(bounds[costs.argmin()])
    block = LocallyImplicitNodes(system, stiffness, rates > bound, _STIFFER * bound)
    return Operator(system.layout, {block: 1.0})
