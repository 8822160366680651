import numpy as np
import pytest

from rimwave.output.decay import decay_summary


def summary(t, energy):
    return decay_summary({"t": t, "energy": energy, "dissipated": -energy, "work": 0 * t})


@pytest.mark.parametrize("floor", [0, 1e-20, 1e-7])
@pytest.mark.parametrize("ripple", [0, 0.3])
def test_an_exponential_rate_above_any_floor(floor, ripple):
    t = np.linspace(0, 200, 3000)
    found = summary(t, np.exp(-0.8 * t) * (1 + ripple * np.sin(9 * t)) + floor * np.exp(-t / 99))
    assert (found["law"], found["exponential_rate"]) == ("exponential", pytest.approx(0.8, 0.01))


@pytest.mark.parametrize("floor", [0, 1e-9])
@pytest.mark.parametrize("start", [0.01, 1, 5])
def test_a_power_law_above_any_floor(floor, start):
    t = np.linspace(0, 2000, 20_000)
    ripple = 1 + np.sin(9 * t) / (4 + t)
    found = summary(t, (1 + t / start) ** -4 * ripple + floor * min(start, 1) ** 4)
    assert (found["law"], found["power_rate"]) == ("power", pytest.approx(4, 0.01))


def test_no_rate_where_there_is_none():
    t = np.linspace(0, 50, 500)
    for energy in (1 + 1e-12 * np.sin(t), 1 + t, 2 + np.sin(t), 0 * t):
        assert summary(t, energy) is None
