"""What was sent, from what an AWG holds."""

import numpy as np
from scipy import fft

from rxdsp.dsp.reference.awg_waveform import symbols_from_waveform
from rxdsp.modulation import random_symbols, shape_pulses
from tests.dsp.signals import relative_error


def test_an_awg_waveform_gives_back_its_symbols_without_the_pre_emphasis():
    symbols = random_symbols("16qam", (2, 16000), np.random.default_rng(4))
    f_baud = np.fft.fftfreq(20480, 16000 / 20480)
    emphasis = 10 ** (4 / 20 * (2 * f_baud) ** 2) * np.exp(-2j * np.pi * 0.3 * f_baud)
    found = symbols_from_waveform(fft.ifft(fft.fft(shape_pulses(symbols, 0.1, 20480)) * emphasis), 16000, 0.1)[0]
    assert relative_error(found / np.sqrt(np.mean(abs(found) ** 2)), symbols) < 0.04
