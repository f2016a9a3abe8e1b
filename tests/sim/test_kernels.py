"""The simulator's compiled kernel against SciPy."""

import numpy as np
from scipy.interpolate import lagrange

from rxdsp.sim import frontend
from tests.dsp.signals import noise


def test_interpolation_is_the_polynomial_through_six_samples_of_the_period():
    period, positions = noise(0, 2, 40), np.array([-41.25, -0.5, 0.0, 17.3, 38.9, 39.999, 80.0, 1e6 + 0.1])
    frontend._lagrange(period, positions, found := np.empty((2, len(positions)), np.complex64))
    for position, values in zip(positions, found.T, strict=True):
        near = period.take(int(np.floor(position)) + np.arange(-2, 4), axis=1, mode="wrap")
        expected = [lagrange(np.arange(-2, 4), row)(position % 1) for row in near]
        np.testing.assert_allclose(values, expected, atol=1e-5)
