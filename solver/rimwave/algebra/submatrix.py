"""A few columns of an operator, which cost in proportion to their number."""

import numpy as np

from rimwave.algebra.operator import Operator
from rimwave.support.arrays import Floats, Mask


class Submatrix:
    """Takes values at a rank's own `columns` to values at its own `rows`. It is collective."""

    def __init__(self, operator: Operator, columns: Mask, rows: Mask | None = None) -> None:
        """Without `rows`, they are all those that the columns reach."""
        self._layout = layout = operator.layout
        start = layout.owned.start
        held = layout.with_ghosts(1.0 * columns) > 0
        matrix = operator.local_matrix(held)
        if rows is None:
            reached = layout.halo.anywhere(np.diff(matrix.indptr) > 0)
        else:
            reached = layout.with_ghosts(1.0 * rows) > 0
        self.columns, self.rows = np.flatnonzero(columns), np.flatnonzero(reached[layout.owned])
        self._local = np.flatnonzero(held), np.flatnonzero(reached)
        self._own = self.columns + start, self.rows + start
        self.matrix = matrix[self._local[1]][:, self._local[0]]
        self._scratch = np.zeros((2, layout.local_size * (not layout.halo.is_empty)))

    def __matmul__(self, values: Floats) -> Floats:
        halo, (given, result) = self._layout.halo, self._scratch
        if halo.is_empty:
            return self.matrix @ values
        given[self._own[0]] = values
        halo.update(given)
        result[self._local[1]] = self.matrix @ given[self._local[0]]
        halo.accumulate(result)
        return result[self._own[1]]
