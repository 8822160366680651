import pytest

from rimwave import InputError
from rimwave.cli.options import seconds, swept_values


def test_values_of_flags():
    assert [seconds(x) for x in ("90", "1.5m", "2H", "01:30:00", "1-00:00:10")] == [
        90, 90, 7200, 5400, 86410,
    ]  # fmt: skip
    assert swept_values(["a=-2,1e-1, rk4", "b=max(x, y),[1, 2]"]) == {
        "a": [-2, 0.1, "rk4"],
        "b": ["max(x, y)", [1, 2]],
    }
    with pytest.raises(InputError, match="--wall-time"):
        seconds("soon")
