from pathlib import Path

import numpy as np
import pytest
from scipy.io import wavfile

from rimwave import InputError
from rimwave.formula.calculus import derivative
from rimwave.formula.evaluation import Evaluator
from rimwave.formula.intervals import enclosures
from support import case_of

T = np.arange(801) / 8000
TONE = 0.5 * np.sin(200 * np.pi * T)


def formula(text, **entry):
    return case_of(data={"Given": entry}, bulk={"source": text}).bulk[0].source.expression


@pytest.mark.parametrize(
    "samples",
    [
        np.round(128 * TONE + 128).astype("u1"),
        np.round(2**15 * TONE).astype("i2"),
        np.round(2**31 * TONE).astype("i4"),
        np.c_[TONE, TONE].astype("f4"),
    ],
)
def test_a_sound_in_any_sample_format(samples):
    wavfile.write("a.wav", 8000, samples)
    signal, t = formula("Given(t)", file="a.wav"), np.array([-1, 0.01234, 0.2])
    assert Evaluator(signal, {"t": t, "x": t})() == pytest.approx([0, 0.4975, 0], abs=6e-3)
    bounds = enclosures(signal, {"t": (np.array([0.0, 0.5]), np.array([0.3, 0.6]))})[signal]
    assert np.ravel(bounds) == pytest.approx([-0.5, 0, 0.5, 0], abs=6e-3)


def test_a_grid_in_any_order_and_its_slope():
    rows = [f"{2 * x + y};{y};{x}".replace(".", ",") for y in (1.5, 0, 1) for x in (0, 0.5, 2)]
    Path("g.csv").write_text("\n".join(["Tiefe 3", "c;y [m];x [m]", *rows]))
    field, points = formula("Given(x, y)", file="g.csv"), {"x": np.r_[0.7, 9], "y": np.r_[1.2, 0]}
    assert Evaluator(field, points)() == pytest.approx([2.6, np.nan], nan_ok=True)
    assert Evaluator(derivative(field, "x"), points)()[0] == pytest.approx(2)


def test_what_is_ambiguous_is_named():
    wavfile.write("a.wav", 8000, np.c_[TONE, -TONE])
    np.save("a.npy", np.ones((3, 3)))
    Path("a.csv").write_text("0,0,1\n0,1,1\n1,0,1\n")
    for name, cause in {"wav": "channel", "npy": "spacing", "csv": "no full grid"}.items():
        with pytest.raises(InputError, match=f"data.Given: .*{cause}"):
            formula("Given(t)", file=f"a.{name}")
    with Path("large.csv").open("w") as file:
        file.truncate(10**9)
    with pytest.raises(InputError, match="over 64 MB"):
        formula("Given(t)", file="large.csv")
