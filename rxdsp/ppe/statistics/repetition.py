"""How much of the captures' noise repeats with what was sent, and so does not average away.

A transmitter's distortion does, and so does the Kerr effect of a polarisation that was not saved. Summed normal
equations cannot show that. So the residual r is also correlated with fields that follow from the sent field A, and
that no fibre makes:

    s[d, lag] = sum over n of r[n + lag] conj(A[n] A[n - d])

Wherever the same symbols come again, the same errors add to s in amplitude, and fresh noise in power. They do the
same in G'r, so the power of s over that of fresh noise is the factor by which the profile's variance is too small.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from rxdsp.link import Array
from rxdsp.ppe.model.propagation.grid import Grid

# In symbols. The delays are beyond a transmitter's own memory, whose square-law distortion would correlate.
DELAYS, LAGS = (11, 13, 17, 19), np.arange(-64, 64)
# The median of 512 powers scatters by 6.4 %, and this is three times that.
LEAST_EXCESS = 1.2


@dataclass(frozen=True)
class NullSums:
    """`values` are s, flattened. `variance` (1,) is that of each, if all noise were fresh."""

    values: Array
    variance: Array

    @classmethod
    def none(cls) -> Self:
        return cls(np.zeros(len(DELAYS) * len(LAGS), complex), np.zeros(1))

    @classmethod
    def of(cls, grid: Grid, sent: Array, residual: Array) -> Self:
        """From the banded spectra of A and r."""
        field, step, values, variances = grid.to_samples(sent), grid.samples_per_symbol, [], []
        noise = np.mean(abs(residual) ** 2, axis=(1, 2))
        for delay in DELAYS:
            product = grid.from_samples(field * np.roll(field, delay * step, axis=-1))
            values.append(grid.to_samples(residual * product.conj())[..., LAGS * step].sum(axis=(0, 1)))
            variances.append(noise @ np.sum(abs(product) ** 2, axis=(1, 2)))
        return cls(np.concatenate(values).astype(complex), np.array([np.mean(variances)], float))

    def __add__(self, other: "NullSums") -> "NullSums":
        return NullSums(self.values + other.values, self.variance + other.variance)

    def weighted(self, weight: float) -> "NullSums":
        return NullSums(self.values * weight, self.variance * weight**2)

    def excess(self, fading_gain: float) -> float:
        """The factor on the profile's variance; 1 unless it is clearly more. `fading_gain` is that of the sums."""
        if not self.variance[0]:
            return 1.0
        ratio = float(np.median(abs(self.values) ** 2) / math.log(2) / self.variance[0]) * fading_gain
        return ratio if ratio > LEAST_EXCESS else 1.0
