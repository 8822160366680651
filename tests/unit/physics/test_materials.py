from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import quad

from rimwave import InputError
from rimwave.physics.absorption_fit import from_absorption
from rimwave.physics.admittance import absorbed, admittance, reflected
from rimwave.physics.impedance_fit import from_table

FREQUENCIES = np.geomspace(50, 2000, 40)
IMPEDANCES = 2 + 1j * (FREQUENCIES / 300 - 400 / FREQUENCIES)


def table(impedances=IMPEDANCES, title="", separator=",", point=".", encoding="utf-8"):
    rows = zip(FREQUENCIES, impedances.real, impedances.imag, strict=True)
    lines = [separator.join(f"{x:.6f}".replace(".", point) for x in row) for row in rows]
    header = separator.join(["Frequency (Hz)", "Real", "Imag"])
    Path("z.csv").write_text("\r\n".join([title + header, *lines, "", ""]), encoding)
    return Path("z.csv")


@pytest.mark.parametrize("y", [0.02, 0.6 + 0.3j, 3 - 2j])
def test_absorption_is_paris_integral(y):
    def share(angle):
        return (1 - abs((np.cos(angle) - y) / (np.cos(angle) + y)) ** 2) * np.sin(2 * angle)

    assert absorbed(y) == pytest.approx(quad(share, 0, np.pi / 2)[0], rel=1e-6)


def test_bands_are_fitted_and_the_impossible_is_warned_of(caplog):
    branches, _ = from_absorption("wall", {"125": 0.1, "250": 0.3, "500": 0.6, "1k": 1.0})
    found = absorbed(admittance(branches, np.array([125, 250, 500, 1000])))
    assert found == pytest.approx([0.1, 0.3, 0.6, 0.951], abs=0.03)
    assert (branches >= 0).all() and "0.951" in caplog.text


@pytest.mark.parametrize(
    "saved",
    [
        {},
        {"separator": ";", "point": ",", "encoding": "utf-8-sig"},
        {"separator": "\t", "encoding": "utf-16", "title": "Tube 3, 20 °C\r\n\r\n"},
        {"separator": "  ", "encoding": "cp1252", "title": "# 20 °C\r\n"},
    ],
)
def test_a_table_is_read_however_it_was_saved(saved):
    branches, _ = from_table("wall", table(**saved))
    assert 1 / admittance(branches, FREQUENCIES) == pytest.approx(IMPEDANCES, rel=5e-3)


@pytest.mark.parametrize(
    ("impedances", "cause"), [(IMPEDANCES.conj(), "sign convention"), (-IMPEDANCES, "not passive")]
)
def test_an_impossible_table_is_refused(impedances, cause):
    with pytest.raises(InputError, match=cause):
        from_table("wall", table(impedances))


@pytest.mark.parametrize(
    ("header", "scale"),
    [
        ("imag,real,frequency (MHz)", 1e-6),
        ("Im(Z),Re(Z),f/kHz", 1e-3),
        ("imag,real,omega", 2 * np.pi),
        ("reactance,resistance,frequency [rad/s]", 2 * np.pi),
    ],
)
def test_the_unit_of_frequency_and_any_order_of_columns(header, scale):
    rows = np.c_[IMPEDANCES.imag, IMPEDANCES.real, scale * FREQUENCIES]
    np.savetxt("z.csv", rows, delimiter=",", header=header, comments="")
    branches, _ = from_table("wall", Path("z.csv"))
    assert 1 / admittance(branches, FREQUENCIES) == pytest.approx(IMPEDANCES, rel=5e-3)


@pytest.mark.parametrize(
    "header", ["f,Re(Y),Im(Y)", "f,real,-imag", "f,abs,phase", "f (rpm),re,im"]
)
def test_columns_that_are_something_else_are_refused(header):
    np.savetxt("z.csv", [[1, 2, 3], [2, 2, 4]], delimiter=",", header=header, comments="")
    with pytest.raises(InputError, match="column"):
        from_table("wall", Path("z.csv"))


def porous_layer(f, resistivity, depth):
    """Miki's model, on a rigid wall."""
    x = 1000 * f / resistivity
    wave_number = 2 * np.pi * f / 343 * (1 + (7.81 - 11.41j) * x**-0.618)
    return -1j * (1 + (5.50 - 8.43j) * x**-0.632) / np.tan(wave_number * depth)


@pytest.mark.parametrize(
    "wall",
    [
        lambda f: porous_layer(f, 50_000, 0.1),
        lambda f: porous_layer(f, 20_000, 0.1),
        lambda f: porous_layer(f, 50_000, 0.05),
        lambda f: 0.3 + 10j * (f / 600 - 600 / f),
        lambda f: 1 - 500j / f,
    ],
)
def test_a_fit_to_octave_centres_holds_between_them(wall):
    bands, between = 125 * 2.0 ** np.arange(6), np.geomspace(125, 4000, 20_000)
    np.savetxt("z.csv", np.c_[bands, wall(bands).real, wall(bands).imag], "%.3f")
    fitted = reflected(admittance(from_table("wall", Path("z.csv"))[0], between))
    assert np.abs(fitted - reflected(1 / wall(between))).max() < 0.03
    np.savetxt("z.csv", np.c_[bands, wall(bands).real, -wall(bands).imag], "%.3f")
    with pytest.raises(InputError, match="sign convention"):
        from_table("wall", Path("z.csv"))
