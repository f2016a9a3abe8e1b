"""The link model's least squares, against SciPy's."""

import numpy as np
import pytest
from scipy.optimize import least_squares

from rxdsp.ppe.events.marquardt import minimised


@pytest.mark.parametrize("seed", range(8))
def test_it_ends_within_a_twentieth_of_a_sigma_of_scipys_minimum(seed):
    rng, z_km, sigma_mw = np.random.default_rng(seed), np.arange(50.0), 0.05

    def power_mw(x):
        return np.exp(x[0] - x[1] * z_km) + np.exp(x[2] - x[3] * z_km[::-1])

    def residual(x):
        return (power_mw(x) - data) / sigma_mw

    def jacobian(x):
        return np.transpose([residual(x + 1e-20j * unit).imag * 1e20 for unit in np.eye(4)])

    truth = np.array([2.0, 0.046, 0.5, 0.2])
    data, start = power_mw(truth) + sigma_mw * rng.standard_normal(50), truth * rng.uniform(0.5, 1.5, 4)
    theirs = least_squares(residual, start, jacobian, xtol=1e-13, ftol=1e-13)
    assert np.linalg.norm(theirs.jac @ (minimised(residual, jacobian, start) - theirs.x)) < 0.05


def test_it_follows_rosenbrocks_curved_valley():
    found = minimised(
        lambda x: 1000 * np.array([10 * (x[1] - x[0] ** 2), 1 - x[0]]),
        lambda x: 1000 * np.array([[-20 * x[0], 10], [-1, 0]]),
        np.array([-1.2, 1.0]),
    )
    assert found == pytest.approx([1, 1], abs=1e-4)
