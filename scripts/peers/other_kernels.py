"""One product with the stiffness of curved spectral hexahedra, by libCEED or by Numba.

Usage: other_kernels.py LIBRARY FILE. The file is bench/kernels.py's. It prints the seconds.
"""

import json
import statistics
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np


def by_libceed(nodes: Any, metrics: Any, slopes: Any, x: Any) -> Iterator[Callable[[], Any]]:
    """With each of its backends for the CPU that its wheel has."""
    import libceed

    no_basis = getattr(libceed, "BASIS_NONE", None) or libceed.BASIS_COLLOCATED  # before 0.12
    (cells, points), line = nodes.shape, len(slopes)
    # Its reference cell is twice as wide, and its metric has another order.
    voigt = np.ascontiguousarray(4 * metrics[..., [0, 1, 2, 5, 4, 3]].swapaxes(1, 2))
    for name in ("opt/serial", "opt/blocked", "avx/serial", "avx/blocked"):
        ceed = libceed.Ceed(f"/cpu/self/{name}")
        basis = ceed.BasisTensorH1Lagrange(3, 1, line, line, libceed.GAUSS_LOBATTO)
        gather = ceed.ElemRestriction(cells, points, 1, 1, len(x), nodes.ravel())
        strides = np.array([1, points, 6 * points], np.int32)
        by_point = ceed.StridedElemRestriction(cells, points, 6, voigt.size, strides)
        data, given, result = map(ceed.Vector, (voigt.size, len(x), len(x)))
        data.set_array(voigt.ravel())
        given.set_array(x)
        operator = ceed.Operator(ceed.QFunctionByName("Poisson3DApply"))
        operator.set_field("du", gather, basis, libceed.VECTOR_ACTIVE)
        operator.set_field("qdata", by_point, no_basis, data)
        operator.set_field("dv", gather, basis, libceed.VECTOR_ACTIVE)

        def product(operator: Any = operator, given: Any = given, result: Any = result) -> Any:
            operator.apply(given, result)
            with result.array_read() as values:
                return values

        yield product


def by_numba(nodes: Any, metrics: Any, slopes: Any, x: Any) -> Iterator[Callable[[], Any]]:
    """Cell by cell, with the sizes known to the compiler."""
    import numba

    n, y = len(slopes), np.empty_like(x)

    @numba.njit(fastmath=True)
    def apply(nodes: Any, metrics: Any, x: Any, y: Any) -> Any:
        u, flux, y[:] = np.empty(n**3), np.empty((3, n**3)), 0
        for cell in range(len(nodes)):
            for p in range(n**3):
                u[p] = x[nodes[cell, p]]
            for k in range(n):
                for j in range(n):
                    for i in range(n):
                        p, a, b, c = (k * n + j) * n + i, 0.0, 0.0, 0.0
                        for m in range(n):
                            a += slopes[i, m] * u[p + m - i]
                            b += slopes[j, m] * u[p + (m - j) * n]
                            c += slopes[k, m] * u[p + (m - k) * n * n]
                        g = metrics[cell, p]
                        flux[0, p] = g[0] * a + g[3] * b + g[4] * c
                        flux[1, p] = g[3] * a + g[1] * b + g[5] * c
                        flux[2, p] = g[4] * a + g[5] * b + g[2] * c
            for k in range(n):
                for j in range(n):
                    for i in range(n):
                        p, total = (k * n + j) * n + i, 0.0
                        for m in range(n):
                            total += slopes[m, i] * flux[0, p + m - i]
                            total += slopes[m, j] * flux[1, p + (m - j) * n]
                            total += slopes[m, k] * flux[2, p + (m - k) * n * n]
                        y[nodes[cell, p]] += total
        return y

    yield lambda: apply(nodes, metrics, x, y)


def seconds_of(product: Callable[[], Any], expected: Any) -> float:
    np.testing.assert_allclose(product(), expected, atol=1e-10 * np.abs(expected).max())
    times = []
    for _ in range(30):
        started = time.perf_counter()
        product()
        times.append(time.perf_counter() - started)
    return statistics.median(times)


if __name__ == "__main__":
    stored = dict(np.load(sys.argv[2]))
    expected = stored.pop("product")
    products = {"libceed": by_libceed, "numba": by_numba}[sys.argv[1]](**stored)
    print(json.dumps(min(seconds_of(x, expected) for x in products)))
