import numpy as np
import pytest

from rimwave.algebra.pool import Pool


@pytest.mark.parametrize("size", [50, 20_003, 600_000])
def test_vectors_in_use_never_share_memory(size):
    pool, random, held = Pool(size), np.random.default_rng(0), {}
    for number in range(200):
        vector = pool.take() if number % 2 else pool.take_part(slice(3, -4))
        vector[:] = number
        held[int(random.integers(6))] = number, vector[5:]  # only a view is left of it
        if number % 50 == 0:
            pool.release()
        assert all((view[[0, -1]] == mark).all() for mark, view in held.values())


def test_memory_is_used_again():
    pool = Pool(20_000)
    assert len({pool.take().ctypes.data for _ in range(5)}) == 1


def test_only_a_part_that_it_handed_out_has_free_room_round_it():
    pool = Pool(20_000)
    part = pool.take_part(slice(3, -4))
    assert pool.is_only_part(part)
    assert not any(map(pool.is_only_part, [part[:], part.copy(), pool.take()[3:-4]]))
