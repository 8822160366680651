import itertools

import numpy as np
import pytest

from rimwave.adjoint.checkpoints import Checkpoints
from rimwave.adjoint.objective import time_weights
from rimwave.kernels.correlation import Correlation, Side


@pytest.mark.parametrize("order", [2, 4, 6])
def test_time_weights_integrate_polynomials_and_survive_a_sliver(order):
    steps = np.r_[np.random.default_rng(order).uniform(0.7, 1.3, 20), 1e-7]
    times = np.r_[0, np.cumsum(steps)] / steps.sum()
    weights = time_weights(times, order)
    assert weights @ times ** (order - 1) == pytest.approx(1 / order)
    assert np.abs(weights).sum() < 1.2


@pytest.mark.parametrize(
    ("steps", "capacity", "most_replays"),
    [(1, 16, 0), (15, 16, 0), (17, 16, 1), (10_000, 300, 1), (10_000, 16, 5), (997, 40, 2)],
)
def test_checkpoints_give_every_step_backwards_in_bounded_memory(steps, capacity, most_replays):
    checkpoints, held = Checkpoints(capacity, 0), []
    for k in range(1, steps + 1):
        checkpoints.offer(k, lambda k=k: k, k == steps)
        held.append(len(checkpoints._records))

    def replay(record, start, end):
        assert record == start
        return (lambda k=k: k for k in range(start + 1, end + 1))

    for k, found in zip(reversed(range(steps)), checkpoints.backwards(replay), strict=True):
        assert found == (k, k, k + 1)
        held.append(len(checkpoints._records))
    assert max(held) <= capacity + 8
    assert checkpoints.replayed <= 1.01 * most_replays * steps


@pytest.mark.parametrize("parts", list(itertools.product([1, 3], repeat=2)))
def test_the_compiled_correlation_is_numpys(parts):
    random = np.random.default_rng(0)
    sides = [Side(random.normal(size=(n, 5, 4)), random.integers(30, size=(7, 4))) for n in parts]
    twins = [Correlation(*sides, is_compiled=x) for x in (True, False)]
    for weight, pair in zip(random.normal(size=11), random.normal(size=(11, 2, 30)), strict=True):
        for twin in twins:
            twin.add(weight, *pair)
    assert twins[0]._loop
    assert twins[0].take() == pytest.approx(twins[1].take(), abs=1e-12)
