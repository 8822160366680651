import numpy as np
import pytest

from rimwave.pictures.series import spectrum


def test_a_spectrum():
    t = np.linspace(0.1, 20, 2000)
    frequencies, amplitudes = spectrum(t, 4 + 0.5 * np.sin(2 * np.pi * 3.3 * t))
    peak = amplitudes.argmax()
    assert (frequencies[peak], amplitudes[peak]) == pytest.approx((3.3, 0.5), rel=5e-3)
