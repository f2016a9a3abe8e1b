"""The steps of a batch, compiled for vector registers. Arrays are as in vectors.py, with the twiddles as `table`.

`mean` is the c of N[A] = (|A|^2 - c) A (propagate.py). `other` is 1 if neighbouring lanes are X and Y, and else 0.
"""

import numpy as np

from rxdsp.jit import kernel
from rxdsp.link import Array
from rxdsp.ppe.forward import vector_fft
from rxdsp.ppe.forward.simd import conj, load, power, store, swapped


@kernel
def cubic_spectrum(wide: Array, fibre: Array, mean: np.float32, other: np.float32, table: Array, out: Array) -> None:
    """out = the FFT of N[D A], for the Fourier coefficients `wide` of A and the response `fibre` (points) of D."""
    vector_fft.inverse(wide, fibre, table, out)
    for n in range(len(out)):
        x = load(out, n)
        store(out, n, x * (power(x) + swapped(power(x)) * other - mean))
    vector_fft.forward(out, table)


@kernel
def kerr_step(
    wide: Array, step: Array, kick: np.float32, mean: np.float32, other: np.float32, scale: np.float32, table: Array
) -> None:
    """Disperse by `step`, then turn by exp(j kick (|x|^2 - mean)), to the sixth order. `scale` is 1 / points."""
    vector_fft.inverse(wide, step, table, wide)
    for n in range(len(wide)):
        x = load(wide, n)
        phase = (power(x) + swapped(power(x)) * other - mean) * kick
        square = phase * phase
        cos = 1 - square * (1 / 2 - square * (1 / 24 - square * (1 / 720)))
        sin = phase * (1 - square * (1 / 6 - square * (1 / 120)))
        store(wide, n, x * ((cos + sin * 1j) * scale))
    vector_fft.forward(wide, table)


@kernel
def add_back(term: Array, fibre: Array, factor: np.complex64, total: Array) -> None:
    """total += factor D^-1 term, for the response `fibre` (points) of D."""
    for n in range(len(total)):
        store(total, n, load(total, n) + load(term, n) * (np.conj(fibre[n]) * factor))


@kernel
def add_overlap(term: Array, weight: Array, data: Array, band: Array, sums: Array) -> None:
    """sums[b] += conj(term) data weight, over the points whose `band` is b. Those of band -1 are left out."""
    for n in range(len(term)):
        if band[n] >= 0:
            store(sums, band[n], load(sums, band[n]) + conj(load(term, n)) * load(data, n) * weight[n])
