"""A quick look at the nonlinear light, for what the linear field cannot tell."""

import numpy as np
from scipy import fft

from rxdsp.dsp import fourier
from rxdsp.link import Array, dispersion_phase_rad, phasor
from rxdsp.ppe.model.propagation.batch import mean_phase

SYMBOLS = 1 << 16
NODES = 24


def kerr_sigmas(field: Array, sent: Array, baud_hz: float, first_beta2: float, last_beta2: float) -> float:
    """The evidence, in standard deviations, for fibre between two accumulated dispersions.

    It is the correlation of field - sent with the sum of the paper's columns j D(-b) N[D(b) sent] there. The
    complex conjugate of both gives minus the evidence for the opposite dispersions.
    """
    sent, field = sent / np.float32(np.sqrt(len(sent))), field / np.float32(np.sqrt(len(sent)))
    spectrum, f_hz = fourier.fft(sent), fft.fftfreq(sent.shape[1], 0.5 / baud_hz)
    column = np.zeros_like(spectrum)
    for beta2 in first_beta2 + (last_beta2 - first_beta2) * (np.arange(NODES) + 0.5) / NODES:
        fibre = phasor(dispersion_phase_rad(f_hz, beta2))
        there = fourier.ifft(spectrum * fibre)
        column += fourier.fft(there * (np.sum(abs(there) ** 2, axis=0) - mean_phase(len(sent)))) * (1j * fibre.conj())
    column, rest = (
        x - spectrum * (np.vdot(spectrum, x) / np.vdot(spectrum, spectrum)) for x in (column, fourier.fft(field))
    )
    products = (column.conj() * rest).astype(complex)
    return float(products.real.sum() / (np.linalg.norm(products) / np.sqrt(2) + 1e-30))
