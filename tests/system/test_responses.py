"""Transfer functions against exact sums, and the sounds and figures that are made of them."""

from pathlib import Path

import numpy as np
import pytest
from scipy.io import wavfile

import rimwave as api
from rimwave.commands.response import bands
from support import case_of
from trials import rooms


@pytest.mark.parametrize("seed", [2, 6, 8, 9, 23, 24, 25])
def test_each_third_of_an_octave_is_within_three_per_cent(seed):
    (low, high), error, _ = rooms.outcome_of_response(*rooms.draw(seed))
    assert error < 0.03 and high > max(3 * low, 30)


def duct(signal="exp(-(300*t - 3)^2)", **probes):
    return case_of(
        mesh={"shape": "rectangle", "lengths": [6, 0.25], "size": 0.25, "order": 4, "lumped": True},
        bulk={"mass": "1/343^2"},
        boundary={"type": "absorbing", "on": ["left", "right"]},
        point_source={"at": [2, 0.125], "signal": signal},
        probes=probes or {"a": [4.5, 0.125]},
        time={"end": 0.1, "scheme": "leapfrog"},
    )


@pytest.mark.parametrize("signal", ["where(t == 0, 1, 0)", "exp(-500*t)", "t < 0.01"])
def test_a_signal_that_does_not_start_at_0(signal):
    """The last has gaps in its spectrum, and the band must stay between two of them."""
    api.run(duct(signal), "out")
    found = api.response("out")
    k = 2 * np.pi * found.frequencies / 343
    assert found.transfer["a"] == pytest.approx(np.exp(-2.5j * k) / (0.5j * k), rel=0.03)
    assert np.ptp(np.diff(k)) < 1e-9 and np.ptp(found.frequencies) > 80


def test_each_probe_has_its_own_sound_which_is_quiet_until_it_arrives():
    api.run(duct(**{"row/1": [4.5, 0], "row_1": [5.5, 0], "Row\n1": [5, 0]}), "out")
    api.response("out", pressure=1.2)
    for name, x in {"row_1": 5.5, "row_1-1": 4.5, "Row_1-3": 5}.items():
        sound = wavfile.read(f"out/{name}.wav")[1]
        assert np.abs(sound).argmax() / bands.RATE == pytest.approx((x - 2) / 343, abs=3e-4)
    api.response("out")
    sound = wavfile.read("out/row_1.wav")[1]
    assert sound[0] == 0 and np.abs(sound[: bands.RATE // 200]).max() < 0.05


def test_clarity_does_not_count_the_filters_delay():
    """A tone that dies at the rate d from its start has C50 = 10 log(exp(0.1 d) − 1)."""
    t = np.arange(2 * bands.RATE) / bands.RATE - 0.02
    tone = (t >= 0) * np.exp(-7 * t) * np.cos(2 * np.pi * 63 * t)
    assert bands.figures(tone, 63)["C50"] == pytest.approx(10 * np.log10(np.expm1(0.7)), abs=0.7)


def test_what_spoils_a_response_is_named(caplog):
    api.run(duct(echo=[2, 0.125]).with_settings({"time.end": 0.02}), "out")
    assert "probes.echo lies on point_source" in caplog.text
    api.response("out")
    assert "within a cell" in caplog.text and "has not died away" in caplog.text
    api.run(duct().with_settings({"time.end": 0.01, "initial.mode_near": 200}), "moving")
    with pytest.raises(api.InputError, match=r"initial\.mode_near"):
        api.response("moving")


def test_results_that_move_with_their_files_give_the_same_response():
    Path("cluster").mkdir()
    Path("cluster/pulse.csv").write_text("t,f\n0,0\n0.002,0.5\n0.004,1\n0.006,0.5\n0.008,0\n")
    settings = {"data.pulse.file": "cluster/pulse.csv", "point_source.signal": "pulse(t)"}
    api.run(duct().with_settings(settings), "cluster/results/a")
    before = api.response("cluster/results/a").transfer["a"]
    Path("cluster").rename("laptop")
    assert (api.response("laptop/results/a").transfer["a"] == before).all()
    Path("laptop/pulse.csv").write_text("t,f\n0,0\n0.004,2\n0.008,0\n")
    with pytest.raises(api.InputError, match=r"data\.pulse\.file has changed"):
        api.response("laptop/results/a")
