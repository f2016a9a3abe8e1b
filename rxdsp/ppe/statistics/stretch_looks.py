"""The single captures of a sample. They lie side by side in its field, where those of a pattern lie on each other."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rxdsp.link import Array
from rxdsp.ppe.fit.gauss_newton import Fitter, ProfileFit
from rxdsp.ppe.parts.search import looks_at
from rxdsp.ppe.parts.tools.looks import Looks

MAX_STRETCHES, LEAST_OVERLAP = 16, 0.05


@dataclass(frozen=True)
class StretchLooks(Looks):
    """`windows` say which of the field's samples are each capture's."""

    windows: Sequence[Array]

    @classmethod
    def of(cls, fitter: Fitter, fit: ProfileFit, symbols: Sequence[int]) -> "StretchLooks":
        """For the first stretches of a sample, which have so many `symbols`. One alone counts as two halves."""
        grid, lengths = fitter.columns.grid, [symbols[0] // 2] * 2 if len(symbols) == 1 else symbols[:MAX_STRETCHES]
        owners = np.searchsorted(np.cumsum(lengths), np.arange(grid.symbols), side="right")
        windows = [owners.repeat(grid.samples_per_symbol) == stretch for stretch in range(len(lengths))]
        left, shares = grid.to_samples(fitter.residual(fit)), [float(window.mean()) for window in windows]
        singles = [grid.from_samples(left * window / np.float32(window.mean())) for window in windows]
        looks = looks_at(fitter, fit, singles, shares)
        return cls(looks.residual, looks.deviations, looks.shares, looks.coherence, windows)

    def window(self, look: int) -> Array:
        return self.windows[look]

    def own(self, look: int) -> Array:
        return np.asarray(self.deviations[look] + self.residual.rest)

    def own_gain(self, look: int) -> float:
        return float(self.shares[look])

    def within(self, look: int, banded: Array, delay_symbols: float) -> tuple[Array, float]:
        grid, window = self.residual.columns.grid, self.windows[look]
        kept = window & np.roll(window, round(delay_symbols * grid.samples_per_symbol))
        return grid.from_samples(grid.to_samples(banded) * kept), max(float(kept.sum() / window.sum()), LEAST_OVERLAP)

    def less(self, copies: Sequence[Array]) -> "StretchLooks":
        mean = np.tensordot(self.shares.astype(np.float32), copies, 1)
        deviations = [one - copy + mean for one, copy in zip(self.deviations, copies, strict=True)]
        return replace(self, residual=replace(self.residual, rest=self.residual.rest - mean), deviations=deviations)
