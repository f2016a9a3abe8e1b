"""How a batch lies in memory: a float32 array (points, 2, LANES), with the real parts of all lanes before the rest.

A vector lane is one polarisation of one block. With two, X and Y are lanes 2k and 2k + 1. The spectra of a batch
are in bit-reversed order, which is how vector_fft.py leaves them.
"""

from functools import lru_cache

import numpy as np

from rxdsp.link import Array
from rxdsp.modulation import fft_bins

LANES = 16
ALIGNMENT = 64


def zeros(*shape: int) -> Array:
    """An array (*shape, 2, LANES) that starts on a cache line, since a load across two takes twice as long."""
    raw = np.zeros(int(np.prod(shape)) * 2 * LANES + ALIGNMENT // 4, np.float32)
    first = -raw.ctypes.data % ALIGNMENT // 4
    return raw[first : first + len(raw) - ALIGNMENT // 4].reshape(*shape, 2, LANES)


def as_rows(vectors: Array) -> Array:
    """A complex64 copy, (lanes, points)."""
    return np.ascontiguousarray(vectors.transpose(2, 0, 1)).view(np.complex64)[..., 0]


def set_rows(vectors: Array, rows: Array) -> None:
    """The inverse of `as_rows`, in place."""
    vectors[:, 0], vectors[:, 1] = rows.real.T, rows.imag.T


def bins(points: int) -> Array:
    """The signed frequency, in bins, at each place of a spectrum of a power of two of points."""
    return np.asarray(fft_bins(points).reshape([2] * (points.bit_length() - 1)).T.ravel())


@lru_cache(2)
def twiddles(points: int) -> Array:
    """(points / 2, 3). Row size / 4 + k holds w^k, w^2k and w^3k, with w = exp(-2 pi j / size), for each FFT stage."""
    table = np.ones((points // 2, 3), np.complex64)
    for quarter in 1 << np.arange(points.bit_length() - 2):
        table[quarter : 2 * quarter] = np.exp(-0.5j * np.pi * np.outer(np.arange(quarter) / quarter, [1, 2, 3]))
    return table
