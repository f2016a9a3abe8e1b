"""What the tests of the DSP share."""

import numpy as np

from rxdsp.dsp.vector import layout
from rxdsp.modulation import random_symbols, shape_pulses


def waveform(symbols=8192, seed=0, modulation="16qam"):
    return shape_pulses(random_symbols(modulation, (2, symbols), np.random.default_rng(seed)), 0.1, 2 * symbols)


def relative_error(value, expected):
    return np.linalg.norm(value - expected) / np.linalg.norm(expected)


def noise(seed, *shape):
    return (np.random.default_rng(seed).normal(size=(*shape, 2)) @ [1, 1j]).astype(np.complex64)


def batch(seed, points):
    return layout.of_lanes(noise(seed, points, layout.LANES))
