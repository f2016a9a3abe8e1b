"""FFTs of LANES signals at once, in place, for powers of two.

Decimation in frequency one way and in time the other (Gentleman and Sande, 1966), so spectra stay in bit-reversed
order and nothing is ever sorted. Neither direction scales its result.
"""

import numpy as np

from rxdsp.jit import kernel
from rxdsp.link import Array
from rxdsp.ppe.forward.simd import load, store

# Stages no longer than this are all done on one piece while it is in the first-level cache.
PIECE = 256


@kernel
def _split(x: Array, first: int, last: int, quarter: int, table: Array) -> None:
    """One radix-4 stage of decimation in frequency, of size 4 `quarter`, on points `first` to `last`."""
    for start in range(first, last, 4 * quarter):
        for k in range(quarter):
            n, w = start + k, table[np.uint64(quarter + k)]
            a, b, c, d = load(x, n), load(x, n + quarter), load(x, n + 2 * quarter), load(x, n + 3 * quarter)
            even, odd, low, high = a + c, b + d, a - c, (b - d) * 1j
            store(x, n, even + odd)
            store(x, n + quarter, (even - odd) * w[1])
            store(x, n + 2 * quarter, (low - high) * w[0])
            store(x, n + 3 * quarter, (low + high) * w[2])


@kernel
def _join(x: Array, first: int, last: int, quarter: int, table: Array) -> None:
    """The inverse of `_split`, times 4."""
    for start in range(first, last, 4 * quarter):
        for k in range(quarter):
            n, w = start + k, table[np.uint64(quarter + k)]
            a, b = load(x, n), load(x, n + quarter) * np.conj(w[1])
            c, d = load(x, n + 2 * quarter) * np.conj(w[0]), load(x, n + 3 * quarter) * np.conj(w[2])
            even, odd, low, high = a + b, c + d, a - b, (c - d) * 1j
            store(x, n, even + odd)
            store(x, n + quarter, low + high)
            store(x, n + 2 * quarter, even - odd)
            store(x, n + 3 * quarter, low - high)


@kernel
def _pairs(x: Array, first: int, last: int) -> None:
    """The radix-2 stage that an odd power of two needs. It is its own inverse, times 2."""
    for n in range(first, last, 2):
        a, b = load(x, n), load(x, n + 1)
        store(x, n, a + b)
        store(x, n + 1, a - b)


@kernel
def forward(x: Array, table: Array) -> None:
    """X[k] = sum of x[n] exp(-2 pi j k n / points), in place. `table` holds the twiddles, and points >= PIECE."""
    for first in range(0, len(x), PIECE):
        size = len(x)
        while size >= 4:
            if first % size == 0:
                _split(x, first, first + max(size, PIECE), size // 4, table)
            size //= 4
        if size == 2:
            _pairs(x, first, first + PIECE)


@kernel
def inverse(spectrum: Array, response: Array, table: Array, x: Array) -> None:
    """x = the inverse transform of `spectrum` * `response`. `x` may be `spectrum`."""
    smallest = 4 if len(x) & 0x55555555 else 8
    for last in range(PIECE, len(x) + 1, PIECE):
        for n in range(last - PIECE, last):
            store(x, n, load(spectrum, n) * response[np.uint64(n)])
        if smallest == 8:
            _pairs(x, last - PIECE, last)
        size = smallest
        while size <= len(x) and last % size == 0:
            _join(x, last - max(size, PIECE), last, size // 4, table)
            size *= 4
