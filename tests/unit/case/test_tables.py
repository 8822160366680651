"""Tables, sounds and grids as people save them: the clean file's values, or a named refusal."""

import struct
from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy.io import savemat

from rimwave import InputError
from rimwave.formula.evaluation import Evaluator
from support import case_of

T = np.arange(11) / 10


def value(call, at, file="a.csv", **entry):
    case = case_of(data={"f": {"file": file} | entry}, bulk={"source": call})
    points = {name: np.array([at.get(name, 0.0)]) for name in "txyz"}
    return float(Evaluator(case.bulk[0].source.expression, points)()[0])


def write(header, row, above="", below=""):
    lines = [row.format(t=t, f=t * t, ms=1000 * t, n=n) for n, t in enumerate(T.tolist())]
    Path("a.csv").write_text("\n".join([above + header, *lines, below]), "utf-8")
    return lines


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("t,y", "{t},{f}"),
        ("y,t", "{f},{t}"),
        ("force,time", "{f},{t}"),
        ("time (msec),force", "{ms},{f}"),
        ("x;Time [ms]", "{f};{ms}"),
        ("time_ms\tp", "{ms}\t{f}"),
        ("time,force\nms,N", "{ms},{f}"),
        ("# t (ms)  force (N)", "{ms}  {f}"),
        ("time (µs),force", "{ms}e3,{f}"),
        ("elapsed (ms),T", "{ms},{f}"),
        ("time,force,remark", "{t},{f},ok"),
        ("name,time,force", "p{n},{t},{f}"),
        (",t,force", "{n},{t},{f}"),
        ("Rate,10\n\nforce,time\n# first try, second day", "{f},{t} # fine"),
    ],
)
def test_headers_and_units_mean_what_they_say(header, row, caplog):
    write(header, row)
    assert value("f(t)", {"t": 0.55}) == pytest.approx(0.55**2) and not caplog.text


@pytest.mark.parametrize("header", ["r,z", "z,r", "x,y", "depth,speed", "r (mm),z"])
def test_a_profile_has_its_value_last(header):
    write(header, "{ms},{f}" if "mm" in header else "{t},{f}")
    assert value("f(x)", {"x": 0.3}) == pytest.approx(0.09)


@pytest.mark.parametrize(
    ("header", "call"),
    [
        ("r,z,c", "f(x, y)"),
        ("c,z,r", "f(x, y)"),
        ("c,y,x", "f(x, y)"),
        ("t,r,c", "f(x, t)"),
        ("t,r,c", "f(t, x)"),
        ("x,c,t", "f(t, x)"),
    ],
)
def test_a_grids_columns_in_any_order(header, call):
    rows = [
        {"r": a, "x": a, "z": b, "y": b, "t": b, "c": a + 10 * b} for a in (0, 1) for b in (0, 1, 3)
    ]
    lines = [",".join(str(row[name]) for name in header.split(",")) for row in rows]
    Path("a.csv").write_text("\n".join([header, *lines]))
    assert value(call, {"x": 0.5, "y": 2.0, "t": 2.0}) == pytest.approx(20.5)


@pytest.mark.parametrize("place", [0, 5, 10])
@pytest.mark.parametrize(
    "broken", ["0.5,#DIV/0!", "#N/A,0.2", "NaN,NaN", "0.5,", "0.5,0,25", "x,1"]
)
def test_a_broken_row_is_never_dropped_in_silence(broken, place, caplog):
    lines = write("t,f", "{t},{f}")
    lines[place] = broken
    Path("a.csv").write_text("\n".join(["t,f", *lines]))
    try:
        value("f(t)", {})
    except InputError as error:
        assert f"line {place + 2} " in str(error)
    else:
        assert f"line {place + 2} " in caplog.text and broken == "x,1" and place != 5


@pytest.mark.parametrize(
    ("header", "row", "cause"),
    [
        ("time (samples),f", "{n},{f}", "unit 'samples'"),
        ("t,a,b", "{t},{f},{ms}", "one column of values"),
        ("t,f", "{t} s,{f} N", "units in the header"),
    ],
)
def test_what_is_ambiguous_is_refused(header, row, cause):
    write(header, row)
    with pytest.raises(InputError, match=cause):
        value("f(t)", {})


def test_a_scaled_unit_of_the_values_is_warned_of(caplog):
    write("t,p (kPa)", "{t},{f}")
    assert value("f(t)", {"t": 1.0}) == pytest.approx(1) and "in kPa" in caplog.text


@pytest.mark.parametrize("is_hdf5", [False, True])
def test_a_grid_from_matlab(is_hdf5):
    grid = np.add.outer([0.0, 1], [0, 10, 20])
    if is_hdf5:
        with h5py.File("a.mat", "w", userblock_size=512) as file:
            file["c"], file["rho"] = grid.T, np.ones((3, 2))
        with Path("a.mat").open("r+b") as file:
            file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    else:
        savemat("a.mat", {"c": grid, "rho": np.ones((2, 3)), "dx": 2})
    at = {"x": 1.0, "y": 3.0}
    assert value("f(x, y)", at, "a.mat", spacing=2, variable="c") == pytest.approx(15.5)
    with pytest.raises(InputError, match="the arrays c, rho"):
        value("f(x, y)", at, "a.mat", spacing=2)


def write_wav(channels=1, size=None, rate=8000, cut=0):
    samples = np.round(2**14 * np.arange(8000) / 8000).astype("<i2").tobytes()
    form = struct.pack("<IHHIIHH", 16, 1, channels, rate, 2 * channels * rate, 2 * channels, 16)
    body = b"WAVELIST\3\0\0\0odd\0fmt " + form + b"data"
    body += struct.pack("<I", len(samples) if size is None else size) + samples
    whole = b"RIFF" + struct.pack("<I", len(body) if size is None else size) + body
    Path("a.wav").write_bytes(whole[: len(whole) - cut])


@pytest.mark.parametrize("size", [None, 0, 0x7FFFF000, 0xFFFFFFFF])
def test_a_sound_that_was_written_to_a_pipe(size):
    write_wav(size=size)
    assert value("f(t)", {"t": 0.9}, "a.wav") == pytest.approx(0.45, abs=1e-4)


@pytest.mark.parametrize("damage", [{"channels": 0}, {"rate": 0}, {"cut": 100}])
def test_a_damaged_sound_is_refused(damage):
    write_wav(**damage)
    with pytest.raises(InputError, match=r"cannot read .*a\.wav"):
        value("f(t)", {}, "a.wav")
