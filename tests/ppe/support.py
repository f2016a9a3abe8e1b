"""A short fibre, a signal, and the way between the dense method's fields and the fast path's spectra."""

import numpy as np

from rxdsp.modulation import pulse_spectrum, random_symbols
from rxdsp.ppe import least_squares
from rxdsp.ppe.model.fibre import Fibre
from rxdsp.ppe.model.part import undone

BAUD_HZ = 100e9
RATE_HZ = 4 * BAUD_HZ
FIBRE = Fibre((0.0, 12.0), (0.0, -250.0), (0.0, 1.5), (1.3,))


def sent_spectrum(symbols, polarisations, modulation="16qam"):
    drawn = random_symbols(modulation, (polarisations, symbols), np.random.default_rng(0))
    return (pulse_spectrum(drawn, 0.1, 2 * symbols) / np.float32(2 * symbols * np.sqrt(polarisations)))[None]


def as_field(spectrum):
    """From Fourier coefficients at two samples per symbol to a field at four."""
    half = spectrum.shape[-1] // 2
    wide = np.concatenate([spectrum[0, :, :half], np.zeros((spectrum.shape[1], 2 * half)), spectrum[0, :, half:]], 1)
    return np.fft.ifft(wide, norm="forward")


def as_spectrum(field, fibre):
    """The other way, for a field at the link's end, with the link undone as a receiver does."""
    quarter, f_hz = field.shape[-1] // 4, np.fft.fftfreq(field.shape[-1], 1 / RATE_HZ)
    spectrum = undone(fibre.ahead_of(fibre.ends_km[-1]), np.fft.fft(field, norm="forward"), f_hz)
    return np.concatenate([spectrum[:, :quarter], spectrum[:, -quarter:]], axis=1)[None]


def dense_light(sent, fibre, z_km, dz_km):
    """The sum of the paper's columns at these places, per unit of gamma P, shaped like `sent`."""
    field = as_field(sent)
    return as_spectrum(least_squares.matrix_g(field, RATE_HZ, fibre, z_km, dz_km).sum(1).reshape(field.shape), fibre)
