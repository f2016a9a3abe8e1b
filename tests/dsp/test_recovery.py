"""Polarisation and carrier recovery, against known channels."""

import numpy as np
import pytest
from scipy import fft

from rxdsp.dsp.acquisition import training
from rxdsp.dsp.recovery import jones, phase
from rxdsp.dsp.recovery.polarisation import demultiplex
from tests.dsp.signals import relative_error, waveform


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
