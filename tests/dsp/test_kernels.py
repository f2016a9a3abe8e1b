"""Each fast path of the receiver against a slow, obvious twin or a law."""

import numpy as np
import pytest
from scipy import fft

from rxdsp.dsp.acquisition import training
from rxdsp.dsp.frontend.dispersion import compensate
from rxdsp.dsp.frontend.frequency import find_offset, shift
from rxdsp.dsp.frontend.lanes import Pair
from rxdsp.dsp.frontend.resample import resample
from rxdsp.dsp.frontend.samples import Levels
from rxdsp.dsp.overlap_save import fill_ramp, fold
from rxdsp.dsp.recovery import jones, phase
from rxdsp.dsp.recovery.polarisation import demultiplex
from rxdsp.dsp.reference.awg_waveform import symbols_from_waveform
from rxdsp.modulation import random_symbols, shape_pulses


def waveform(symbols=8192, seed=0, modulation="16qam"):
    return shape_pulses(random_symbols(modulation, (2, symbols), np.random.default_rng(seed)), 0.1, 2 * symbols)


def relative_error(value, expected):
    return np.linalg.norm(value - expected) / np.linalg.norm(expected)


def test_a_ramp_is_a_complex_exponential():
    ramp = np.empty(4099, np.complex64)
    fill_ramp(ramp, 1e5, -0.37)
    np.testing.assert_allclose(ramp, np.exp(1j * (1e5 - 0.37 * np.arange(4099))), atol=1e-6)


def test_folding_adds_each_sample_once():
    values, expected = np.arange(25.0), np.zeros(7)
    np.add.at(expected, (np.arange(25) + 12) % 7, values)
    np.testing.assert_array_equal(fold(values, 7, 12), expected)


def test_a_shift_is_a_product_with_the_carrier():
    field = waveform()
    assert relative_error(shift(field, 0.013), field * np.exp(-2j * np.pi * 0.013 * np.arange(16384))) < 1e-6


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


def test_the_logarithm_of_a_jones_matrix_inverts_its_exponential():
    vectors = 0.3 * np.random.default_rng(1).normal(size=(5, 3, 2)) @ [0.2, 1j]
    np.testing.assert_allclose(jones.logarithm(2j * jones.exponential(vectors)), vectors, atol=1e-9)


def test_training_measures_a_known_matrix():
    sent, matrix = waveform(), np.array([[0.3 + 0.1j, -0.9], [0.7j, 0.2]], np.complex64)
    response, _ = training.measure(matrix @ sent, sent, np.array([0, 5000]), training.Clock(0, 0))
    np.testing.assert_allclose(response, np.broadcast_to(matrix, response.shape), atol=1e-4)


def test_the_equaliser_holds_where_there_is_no_signal_to_train_on():
    sent, f, rng = waveform(32768), np.fft.fftfreq(65536), np.random.default_rng(2)
    outside = 0.03 * fft.ifft(fft.fft(rng.normal(size=(2, 65536))) * (abs(abs(f) - 0.36) < 0.06))
    first, second = jones.exponential(1j * rng.normal(size=(2, 3)))
    spectrum = second @ (first @ fft.fft(sent + outside) * np.exp(-2j * np.pi * np.outer([0.9, 0.1], f)))
    aligned = demultiplex(fft.ifft(spectrum).astype(np.complex64), sent, 30_000, 30_000)
    part = slice(aligned.start, aligned.start + aligned.field.shape[1])
    turned = aligned.field * np.exp(-1j * np.angle(np.vdot(sent[:, part], aligned.field)))
    assert relative_error(turned - sent[:, part], outside[:, part]) < 0.15
    assert aligned.dgd_samples == pytest.approx(0.8, abs=0.01)


@pytest.mark.parametrize("cycles_per_symbol", [2e-4, 1e-3, 5e-3])
def test_carrier_recovery_follows_what_its_stated_response_says(cycles_per_symbol):
    sent = waveform(65536, modulation="qpsk")
    wobble = 0.05 * np.sin(np.pi * cycles_per_symbol * np.arange(sent.shape[1]))
    out = phase.recover((sent * np.exp(1j * wobble)).astype(np.complex64), sent, 0, 600).field
    left = np.sum(out * sent.conj(), axis=0).imag / 2
    assert 1 - left @ wobble / (wobble @ wobble) == pytest.approx(
        phase.smoother_response(cycles_per_symbol, 600), abs=0.015
    )


def test_the_window_follows_the_linewidth_and_the_noise_is_measured():
    sent, rng, found = waveform(1 << 19), np.random.default_rng(3), []
    noise = rng.normal(size=(*sent.shape, 2)) @ [0.1, 0.1j]  # 20 dB below the signal within its band
    for variance in (1e-7, 1e-5):
        carrier = np.exp(1j * np.cumsum(rng.normal(0, np.sqrt(variance / 2), sent.shape[1])))
        found.append(phase.recover((sent * carrier + noise).astype(np.complex64), sent, 0))
        assert found[-1].variance_per_symbol == pytest.approx(variance, rel=0.4)
    assert found[0].noise == pytest.approx(0.01, rel=0.1)
    assert found[0].window / found[1].window == pytest.approx(10, rel=0.3)


def test_an_awg_waveform_gives_back_its_symbols_without_the_pre_emphasis():
    symbols = random_symbols("16qam", (2, 16000), np.random.default_rng(4))
    f_baud = np.fft.fftfreq(20480, 16000 / 20480)
    emphasis = 10 ** (4 / 20 * (2 * f_baud) ** 2) * np.exp(-2j * np.pi * 0.3 * f_baud)
    found = symbols_from_waveform(fft.ifft(fft.fft(shape_pulses(symbols, 0.1, 20480)) * emphasis), 16000, 0.1)[0]
    assert relative_error(found / np.sqrt(np.mean(abs(found) ** 2)), symbols) < 0.04
