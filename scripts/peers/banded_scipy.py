"""A string with fixed ends by the trapezoidal rule, as one would write it with SciPy."""

import time

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve_banded, cholesky_banded


def seconds_a_step(unknowns: int, tau: float, steps: int) -> float:
    h, diagonals = 1 / (unknowns + 1), {"offsets": [-1, 0, 1], "shape": (unknowns, unknowns)}
    M = sparse.diags_array([h / 6, 4 * h / 6, h / 6], **diagonals).tocsr()
    K = sparse.diags_array([-1 / h, 2 / h, -1 / h], **diagonals).tocsr()
    A = M + tau**2 / 4 * K
    factor = cholesky_banded([np.r_[0, A.diagonal(1)], A.diagonal()]), False
    u = np.exp(-100 * (h * np.arange(1, unknowns + 1) - 0.5) ** 2)
    v, started = 0 * u, time.perf_counter()
    for _ in range(steps):
        mean = cho_solve_banded(factor, M @ v - tau / 2 * (K @ u))
        u, v = u + tau * mean, 2 * mean - v
    return (time.perf_counter() - started) / steps
