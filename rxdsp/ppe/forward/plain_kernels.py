"""vector_kernels.py in NumPy and SciPy, with the same arguments: its slow twin, and its stand-in where it fails."""

import numpy as np
from scipy import fft

from rxdsp.link import Array
from rxdsp.ppe.forward.vectors import LANES, as_rows, bins, set_rows


def _field(spectra: Array, response: Array) -> Array:
    """The inverse transform of Fourier coefficients times `response`, as (lanes, points)."""
    order = bins(len(spectra))  # Reversing the bits twice restores the order.
    return np.asarray(fft.ifft((as_rows(spectra) * response)[:, order], norm="forward"))


def _set_spectra(spectra: Array, field: Array) -> None:
    """The FFT of `field` (lanes, points), unscaled."""
    set_rows(spectra, fft.fft(field)[:, bins(len(spectra))])


def _excess_power(field: Array, mean: np.float32, other: np.float32) -> Array:
    """|A|^2 - c in each lane."""
    power = abs(field) ** 2
    return np.asarray(power + other * power[np.arange(LANES) ^ 1] - mean)


def cubic_spectrum(wide: Array, fibre: Array, mean: np.float32, other: np.float32, table: Array, out: Array) -> None:
    """out = the FFT of N[D A]."""
    field = _field(wide, fibre)
    _set_spectra(out, field * _excess_power(field, mean, other))


def kerr_step(
    wide: Array, step: Array, kick: np.float32, mean: np.float32, other: np.float32, scale: np.float32, table: Array
) -> None:
    """Disperse, then turn by exp(j kick (|x|^2 - mean))."""
    field = _field(wide, step)
    _set_spectra(wide, field * np.exp(1j * kick * _excess_power(field, mean, other)) * scale)


def add_back(term: Array, fibre: Array, factor: np.complex64, total: Array) -> None:
    """total += factor D^-1 term."""
    set_rows(total, as_rows(total) + as_rows(term) * (fibre.conj() * factor))


def add_overlap(term: Array, weight: Array, data: Array, band: Array, sums: Array) -> None:
    """sums[b] += conj(term) data weight, over the points of band b."""
    members = (band[:, None] == np.arange(len(sums))).astype(np.complex64)
    set_rows(sums, as_rows(sums) + (as_rows(term).conj() * as_rows(data) * weight) @ members)
