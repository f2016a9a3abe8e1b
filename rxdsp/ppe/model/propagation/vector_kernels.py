"""The fibre's steps between two FFTs of a batch, compiled for vector registers. X and Y are lanes 2k and 2k + 1.

`mean` is the c of N[A] = (|A|^2 - c) A (batch.py). `other` is 1 if neighbouring lanes are X and Y, and else 0.
"""

import numpy as np

from rxdsp.dsp.vector.butterflies import load_across
from rxdsp.dsp.vector.compiled import forward, inverse
from rxdsp.dsp.vector.layout import LANES
from rxdsp.dsp.vector.simd import conj, load, load_codes, load_short, power, store, store_short, swapped
from rxdsp.jit import kernel
from rxdsp.link import Array

# The different steps of dispersion; and for each node its kind of step, its kick, j gamma dz / points and its power.
Link = tuple[Array, Array, Array, Array, Array]
# The stages and twiddles of a plan of over a thousand points, and a batch to work in.
Fft = tuple[Array, Array, Array]


@kernel
def cubic(field: Array, mean: np.float32, other: np.float32) -> None:
    """N[A] in place."""
    for n in range(len(field)):
        x = load(field, n)
        store(field, n, x * (power(x) + swapped(power(x)) * other - mean))


@kernel
def kerr(field: Array, kick: np.float32, mean: np.float32, other: np.float32) -> None:
    """Turn by exp(j kick (|x|^2 - mean)), to the sixth order, and divide by the points for the FFT that follows."""
    scale = np.float32(1 / len(field))
    for n in range(len(field)):
        x = load(field, n)
        phase = (power(x) + swapped(power(x)) * other - mean) * kick
        square = phase * phase
        cos = 1 - square * (1 / 2 - square * (1 / 24 - square * (1 / 720)))
        sin = phase * (1 - square * (1 / 6 - square * (1 / 120)))
        store(field, n, x * ((cos + sin * 1j) * scale))


@kernel
def _kerr_term(field: Array, kick: np.float32, mean: np.float32, other: np.float32) -> None:
    """What `kerr` adds to the field, over j kick. With no kick it is N[A]."""
    for n in range(len(field)):
        x = load(field, n)
        excess = power(x) + swapped(power(x)) * other - mean
        phase = excess * kick
        square = phase * phase
        real = 1 - square * (1 / 6 - square * (1 / 120))
        imag = phase * (1 / 2 - square * (1 / 24 - square * (1 / 720)))
        store(field, n, x * ((real + imag * 1j) * excess))


@kernel
def walk(wide: Array, link: Link, mean: np.float32, other: np.float32, fft: Fft, places: Array, kept: Array) -> None:
    """The split-step on `wide`, with only the light at the rising `places`. Each node's is `kept`, per mW.

    The first stage of the FFT cuts a spectrum into parts. Each is finished, added, and begun again for the next node
    while it is in the cache.
    """
    (steps, kinds, kicks, factors, powers_mw), (stages, twiddles, work) = link, fft
    parts, fibre = stages[0, 0], steps[kinds[0]].copy()
    each, size = (len(stages) - 1) // parts, len(wide) // parts
    cuts = np.searchsorted(places, np.arange(parts + 1) * size)
    inverse(wide, fibre, stages[1:], twiddles, work)
    for node in range(len(kicks)):
        inverse(wide, fibre, stages[:1], twiddles, work)
        _kerr_term(work, kicks[node], mean, other)
        forward(work, stages[:1], twiddles)
        for part in range(parts):
            own, light, factor, power_mw = (
                stages[1 + part * each : 1 + (part + 1) * each],
                kept[node],
                factors[node],
                powers_mw[node],
            )
            forward(work, own, twiddles)
            for k in range(cuts[part], cuts[part + 1]):
                place = places[np.uint64(k)]
                column = load(work, place) * (np.conj(fibre[np.uint64(place)]) * factor)
                store_short(light, k, column)
                store(wide, place, load(wide, place) + column * power_mw)
            if node + 1 < len(kicks):
                turned, step = fibre[part * size : (part + 1) * size], steps[kinds[node + 1], part * size :]
                for k in range(size):
                    turned[k] *= step[k]
                inverse(wide, fibre, own, twiddles, work)


@kernel
def add_kept_overlap(kept: Array, data: Array, bands: Array, sums: Array) -> None:
    """sums[bands[k]] += conj(kept[k]) data[k]."""
    for k in range(len(bands)):
        store(sums, bands[k], load(sums, bands[k]) + conj(load_short(kept, k)) * load(data, k))


@kernel
def add_back(term: Array, fibre: Array, factor: np.complex64, places: Array, total: Array) -> None:
    """total[k] += factor D^-1 term at places[k], for the response `fibre` (points) of D."""
    for k in range(len(total)):
        store(total, k, load(total, k) + load(term, places[k]) * (np.conj(fibre[np.uint64(places[k])]) * factor))


@kernel
def add_overlap(
    term: Array, fibre: Array, factor: np.complex64, places: Array, data: Array, bands: Array, sums: Array
) -> None:
    """sums[bands[k]] += conj(factor D^-1 term at places[k]) data[k]."""
    for k in range(len(places)):
        weight = fibre[np.uint64(places[k])] * np.conj(factor)
        store(sums, bands[k], load(sums, bands[k]) + conj(load(term, places[k])) * load(data, k) * weight)


@kernel
def correlate_codes(codes: Array, data: Array, products: Array) -> None:
    """products[b, c] = sum of conj(column) data[b], for the columns whose batches of int8 are `codes`[b, c]."""
    runs = codes.shape[2]
    padded, seen = np.zeros(runs * LANES, np.complex64), np.empty((runs + 1, 2, LANES), np.float32)
    for band in range(len(codes)):
        for k in range(data.shape[1]):
            padded[k] = data[band, k]
        for n in range(runs):
            store(seen, n, load_across(padded, n * LANES))
        for cell in range(codes.shape[1]):
            column, total = codes[band, cell], load(seen, 0) * 0.0
            for n in range(runs):
                total = total + conj(load_codes(column, n)) * load(seen, n)
            store(seen, runs, total)
            products[band, cell] = complex(seen[runs, 0].sum(), seen[runs, 1].sum())
