"""Restoring clipped samples, against the samples as they were."""

import numpy as np
import pytest
from scipy.signal import resample

from rxdsp.dsp.frontend.clipping import declipped
from rxdsp.dsp.frontend.samples import measure_levels


def lanes(samples_per_symbol):
    rng = np.random.default_rng(0)
    signal = resample(rng.normal(size=(2, 20_000)), round(20_000 * samples_per_symbol), axis=1)
    return (signal + 0.03 * rng.normal(size=signal.shape)).astype(np.float32)


@pytest.mark.parametrize(("samples_per_symbol", "left"), [(2.5, 0.02), (1, 0.55)])
def test_restored_samples_lie_beyond_the_bound_and_nearer_to_the_truth(samples_per_symbol, left):
    """With no oversampling, neighbours tell nothing, and only the mean of a Gaussian's tail is restored."""
    clipped = np.clip(true := lanes(samples_per_symbol), -2.5, 2.3)
    restored, levels = declipped(clipped, measure_levels(clipped))
    is_clipped = clipped != true
    assert np.sum((restored - true) ** 2) < left * np.sum((clipped - true) ** 2)
    assert np.all(abs(restored) >= abs(clipped)) and np.array_equal(restored[~is_clipped], true[~is_clipped])
    assert levels.clipped_fraction == pytest.approx(is_clipped.mean(), rel=0.2)


@pytest.mark.parametrize("samples", [np.round(20 * lanes(2.5)).astype(np.int8), np.sign(lanes(1))])
def test_whole_samples_and_a_signal_of_two_levels_pass_unchanged(samples):
    assert declipped(samples, measure_levels(samples))[0] is samples
