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


def test_durations_are_read_as_slurm_reads_them():
    texts = "0-04:00", "2-12", "1-00:01:02", "04:30", "100:00:00"
    assert list(map(seconds, texts)) == [4 * 3600, 60 * 3600, 86462, 270, 360_000]
    for text in ("1-2:3:4:5", "-4:00", "1:"):
        with pytest.raises(InputError, match="--wall-time"):
            seconds(text)
