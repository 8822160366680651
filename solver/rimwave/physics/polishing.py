"""Makes a fit a smooth function of its data, so that a gradient through it means something."""

from collections.abc import Callable

import numpy as np

from rimwave.support.arrays import Floats

_NUDGE, _ROUNDS, _FLAT = 1e-3, 30, 1e-6


def polished(residuals: Callable[[Floats], Floats], x: Floats, low: Floats, high: Floats) -> Floats:
    """Gauss-Newton steps from a rough minimum, in unknowns of about unit size.

    An optimiser stops once the sum of squares no longer falls, which leaves half the digits open.
    """
    first, is_free = x, (x > low + _NUDGE) & (x < high - _NUDGE)
    nudges = _NUDGE * np.eye(len(x))[is_free]
    for _ in range(_ROUNDS * bool(is_free.any())):
        slopes = [(residuals(x + h) - residuals(x - h)) / (2 * _NUDGE) for h in nudges]
        step = np.linalg.lstsq(np.transpose(slopes), residuals(x), _FLAT)[0]
        x = np.clip(x - step @ nudges / _NUDGE, low, high)
        if not 1e-10 < np.abs(step).max() < 1:
            break
    is_better = np.sum(residuals(x) ** 2) <= (1 + 1e-6) * np.sum(residuals(first) ** 2)
    return x if is_better else first
