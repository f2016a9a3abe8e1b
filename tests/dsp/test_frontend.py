"""Resampling, dispersion and frequency offset, against exact fields."""

import numpy as np
import pytest
from scipy import fft

from rxdsp.dsp.frontend.dispersion import compensate
from rxdsp.dsp.frontend.frequency import find_offset
from rxdsp.dsp.frontend.lanes import Pair
from rxdsp.dsp.frontend.resample import resample
from rxdsp.dsp.frontend.samples import Levels
from rxdsp.dsp.overlap_save import fold
from tests.dsp.signals import relative_error, waveform


def test_folding_adds_each_sample_once():
    values, expected = np.arange(25.0), np.zeros(7)
    np.add.at(expected, (np.arange(25) + 12) % 7, values)
    np.testing.assert_array_equal(fold(values, 7, 12), expected)


@pytest.mark.parametrize("modulation", ["qpsk", "pcs64qam", "gaussian"])
def test_the_offset_is_found_from_real_lanes_for_any_format(modulation):
    sent = waveform(modulation=modulation)[0]
    field = sent * np.exp(2j * np.pi * -0.0251 * np.arange(len(sent)))
    assert find_offset(np.array([field.imag, field.real]), sent, 0.1) == pytest.approx(-0.0251, abs=2e-6)


@pytest.mark.parametrize(("rate_hz", "baud_hz"), [(256e9, 100e9), (160e9, 93.7e9), (200e9, 31.379e9)])
def test_resampling_undoes_the_front_end_on_known_tones(rate_hz, baud_hz):
    tones_hz, skew_s, angle = baud_hz * np.array([-0.71, -0.2, 0.43]), 9.3e-12, 0.1

    def field(t_s):
        return np.exp(2j * np.pi * np.outer(t_s, tones_hz)) @ np.array([1, 0.5j, -0.8])

    t_s = np.arange(80_000) / rate_hz
    lanes = np.array([-3 * (field(t_s - skew_s) * np.exp(-1j * angle)).imag + 1, 2 * field(t_s).real - 4])
    levels = Levels(np.array([1.0, -4.0]), np.array([3.0, 2.0]), 0)
    out, start_s = resample(lanes, levels, (Pair(1, 0, -1, skew_s, angle),), rate_hz, baud_hz, 2e9)
    assert relative_error(out[0], field(start_s + np.arange(out.shape[1]) / (2 * baud_hz))) < 0.01


def test_compensation_undoes_dispersion_and_its_slope():
    field, w = waveform(32768), 2 * np.pi * np.fft.fftfreq(65536, 1 / 0.2)
    dispersed = fft.ifft(fft.fft(field) * np.exp(1j * (-3000 * w**2 / 2 - 20 * w**3 / 6))).astype(np.complex64)
    out, first = compensate(dispersed, 100e9, -3000, 20, 0)
    assert relative_error(out, field[:, first : first + out.shape[1]]) < 2e-3
