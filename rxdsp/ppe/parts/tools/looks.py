"""The average beside some of its captures. What turns from capture to capture is gone from the average."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rxdsp.link import Array
from rxdsp.ppe.parts.tools.residual import MIN_GAIN, Residual

# Periods of the cosine in one of the pattern.
TURNS = range(1, 17)
MEDIAN_CHI_SQUARE = 0.455


@dataclass(frozen=True)
class Looks:
    """`deviations` are those of single captures from the `residual`, like its rest. Each has its share of the average.

    A change of power moves the real field by only the share `coherence` of the first order. Here each capture fills the
    whole field. A statistic whose captures do not overrides the first five methods.
    """

    residual: Residual
    deviations: Sequence[Array]
    shares: Array
    coherence: float

    def window(self, look: int) -> Array | None:
        """Which of the field's samples that capture covers, if not all."""
        return None

    def own(self, look: int) -> Array:
        """The data in which what only that capture has shows alone."""
        return self.deviations[look]

    def own_gain(self, look: int) -> float:
        """What a fit over the whole field finds in that capture's `own` data, over what lies in its window."""
        return 1.0

    def within(self, look: int, banded: Array, delay_symbols: float) -> tuple[Array, float]:
        """The data where that capture has been going on for `delay_symbols`, and the share of it that this is."""
        return banded, 1.0

    def less(self, copies: Sequence[Array]) -> "Looks":
        """With one of the `copies` taken from each capture's `own` data."""
        return replace(self, deviations=[one - copy for one, copy in zip(self.deviations, copies, strict=True)])

    def noise(self, banded: Array) -> float:
        """The power of data like the residual's rest, over that of the average's noise."""
        residual = self.residual
        bands = residual.weight * np.sum(abs(banded) ** 2, axis=(1, 2)) / residual.columns.freedom
        return float(np.average(bands, weights=residual.is_lit + 0.1))

    @cached_property
    def noises(self) -> Array:
        """That of each capture. A deviation holds only 1 - share of it, since the capture is in the average too."""
        return np.asarray([self.noise(deviation) for deviation in self.deviations] / (1 - self.shares))

    @property
    def drifting_chi_square(self) -> float:
        """All that the deviations hold beyond noise. A capture's noise is the average's over its share of that."""
        beyond = np.maximum(1 - 1 / (self.noises * self.shares), 0)
        return float(2 * self.residual.columns.freedom @ self.residual.is_lit * beyond.sum())

    def chance_gain(self, unknowns: int) -> float:
        """The fall in chi-square that noise does not reach with so many unknowns in each deviation."""
        return MIN_GAIN + 2 * unknowns * len(self.deviations)

    def gradient(self, columns: Array, banded: Array) -> Array:
        """`Quadratic.gradient` of other data, for `columns` as `Residual.quadratic` has left them."""
        weighted = banded * (2 * self.residual.weight).astype(np.float32)[:, None, None]
        return np.asarray(columns.reshape(len(columns), -1).view(np.float32) @ weighted.ravel().view(np.float32), float)

    def noise_along(self, columns: Array, banded: Array) -> float:
        """As `noise`, but only that which looks like the `columns`. Neighbouring channels make far more of that.

        The columns times a slow cosine or sine meet the same noise, and none of the part's own light.
        """
        weights = (2 * self.residual.weight).astype(np.float32)[:, None, None]
        unit = columns / np.sqrt(np.sum(weights * abs(columns) ** 2, axis=(1, 2, 3), keepdims=True) + 1e-30)
        flat, weighted = unit.reshape(len(unit), -1).conj(), banded * weights
        up, down = (np.array([flat @ np.roll(weighted, sign * k, axis=2).ravel() for k in TURNS]) for sign in (1, -1))
        squares = np.r_[(up + down).real, (up - down).imag] ** 2 / 2
        return float(np.median(squares) / MEDIAN_CHI_SQUARE)
