"""The shipped cases of docs/literature.md, against values from outside rimwave."""

import math

import pytest

from rimwave import ComputationError, plot, run
from support import shipped, summary_in

NO_FIELDS = {"output.fields_every": None}


def test_the_dashpot_gives_its_exact_rate():
    decay = run(shipped("dashpot-string", NO_FIELDS), "out").summary["decay"]
    assert decay["rate"] == pytest.approx(math.log(1.2 / 0.8), rel=3e-3)


def test_the_lifespan_is_that_of_finite_differences():
    with pytest.raises(ComputationError, match="blows up"):
        run(shipped("blow-up", NO_FIELDS), "out")
    assert summary_in("out")["time"] == pytest.approx(7.0548, rel=1e-4)
    assert "energy.png" in [path.name for path in plot("out")]


def test_the_oscillon_keeps_the_energy_that_finite_differences_give():
    settings = NO_FIELDS | {"time.end": 400, "time.step": 0.1, "output.history_every": 10}
    history = run(shipped("oscillon", settings), "out").history
    assert history["energy"][-1] + history["potential"][-1] == pytest.approx(48.880, rel=1e-4)
