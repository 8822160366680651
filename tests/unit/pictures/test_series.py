import numpy as np
import pytest

from rimwave.pictures.series import decay_rate, spectrum


def test_fits_and_spectra():
    t = np.linspace(0.1, 20, 2000)
    assert decay_rate(t, 3 * t**-1.5, power_law=True)[0] == pytest.approx(-1.5)
    assert decay_rate(t, np.exp(-0.2 * t), power_law=False)[0] == pytest.approx(-0.2)
    frequencies, amplitudes = spectrum(t, 4 + 0.5 * np.sin(2 * np.pi * 3.3 * t))
    peak = amplitudes.argmax()
    assert (frequencies[peak], amplitudes[peak]) == pytest.approx((3.3, 0.5), rel=5e-3)
