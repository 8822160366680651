"""Anderson acceleration, which on a linear problem is flexible GMRES."""

from collections import deque
from collections.abc import Callable

import numpy as np

from rimwave.support.arrays import Floats
from rimwave.support.errors import ComputationError, NotFiniteError
from rimwave.support.parallel import Comm, total

_DEPTH = 6
_MOST_ITERATIONS = 150


class NoConvergenceError(ComputationError):
    """The nonlinear equations of an implicit step were not solved."""

    def __init__(self, t: float) -> None:
        super().__init__(
            f"the implicit equations of the step from t = {t:.6g} did not converge. "
            "Use a smaller time.step."
        )


def find_root(
    comm: Comm,
    residual: Callable[[Floats], Floats],
    correction: Callable[[Floats], Floats],
    x: Floats,
    weights: Floats,
    goal: Callable[[float], float],
) -> Floats | None:
    """Iterate x + correction(residual(x)) until the weighted norm of the residual meets its goal,
    which may depend on the first such norm. None if that fails."""
    r = residual(x)
    best = first = _norm(comm, r, weights)
    if not np.isfinite(first):
        raise NotFiniteError("the equations of a step are not finite")
    steps: deque[tuple[Floats, Floats, Floats]] = deque(maxlen=_DEPTH)
    mixed_x, mixed_r, idle = x, r, 0
    for _ in range(_MOST_ITERATIONS):
        if best <= goal(first):
            return x
        new_x = mixed_x + correction(mixed_r)
        new_r = residual(new_x)
        size = _norm(comm, new_r, weights)
        idle = 0 if size < 0.9 * best else idle + 1
        if idle > 2 and size < 1e-9 * first + 100 * goal(first):
            return new_x  # as good as rounding allows
        if idle > 2 * _DEPTH or not size < 1e6 * first:
            return None
        steps.append((new_x - x, new_r - r, (new_r - r) * weights))
        x, r, best = new_x, new_r, min(size, best)
        mixed_x, mixed_r = _mix(comm, x, r, steps)
    return None


def _norm(comm: Comm, r: Floats, weights: Floats) -> float:
    return float(np.sqrt(total(comm, [float(np.vdot(r * weights, r))])[0]))


def _mix(
    comm: Comm, x: Floats, r: Floats, steps: deque[tuple[Floats, Floats, Floats]]
) -> tuple[Floats, Floats]:
    """The combination of the latest iterates whose residual is least, and that residual."""
    columns = [change for _, change, _ in steps] + [r]
    products = total(comm, np.array([[np.vdot(w, y) for y in columns] for *_, w in steps]))
    scale = 1 / np.sqrt(products.diagonal() + 1e-300)
    gram = scale[:, None] * products[:, :-1] * scale
    factors = scale * np.linalg.lstsq(gram, scale * products[:, -1], rcond=1e-12)[0]
    for factor, (step, change, _) in zip(factors, steps, strict=True):
        x, r = x - factor * step, r - factor * change
    return x, r
