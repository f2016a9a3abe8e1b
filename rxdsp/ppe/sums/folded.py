"""Captures of a repeating pattern, folded onto one period. That sum and its counts are a sufficient statistic."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
from scipy import fft

from rxdsp.dsp.overlap_save import fold
from rxdsp.dsp.reference.pattern import Launch, Reference
from rxdsp.link import Array, phasor
from rxdsp.modulation import fft_bins
from rxdsp.ppe.sums.base import Sums, Totals

MAX_DELAY_SYMBOLS = 2


def fold_perturbation(field: Array, start: int, waveform: Array) -> tuple[Array, Array]:
    """The sum of (field - waveform) over periods, (polarisations, points), and the count of samples at each point.

    Sample 0 of `field` is sample `start` of `waveform`, which is one period.
    """
    points = waveform.shape[1]
    whole, rest = divmod(field.shape[1], points)
    counts = np.roll(np.float32(whole) + (np.arange(points) < rest), start % points)
    total = fold(field, points, start)
    total -= counts * waveform
    return total, counts


@dataclass(frozen=True)
class FoldedSums(Sums):
    """They hold the waveform itself, so they can be solved on any cells and refined at any time.

    perturbation  (polarisations, points)  the FFT of the weighted sum of A1[L], the paper's (4), over periods
    counts        (points)                 the weighted number of samples that fell on each point of the period
    """

    perturbation: Array
    counts: Array

    LARGE: ClassVar[Mapping[str, type]] = {"perturbation": np.complex64, "counts": np.float32}

    def arrays(self) -> dict[str, Array]:
        return {"perturbation": self.perturbation, "counts": self.counts}

    @classmethod
    def from_arrays(cls, totals: Totals, arrays: Mapping[str, Array]) -> Self:
        return cls(totals, arrays["perturbation"], arrays["counts"])

    def as_launched(self, own: Launch, other: Launch) -> Self | None:
        """A small difference in the delay of Y is a phase ramp on its spectrum."""
        delay_symbols = own.delay_symbols - other.delay_symbols
        if own.conjugate != other.conjugate or not abs(delay_symbols) < MAX_DELAY_SYMBOLS:
            return None
        if not delay_symbols:
            return self
        spectrum = self.perturbation.copy()
        spectrum[-1] *= phasor(2 * np.pi * (fft_bins(spectrum.shape[1]) * (2 * delay_symbols / spectrum.shape[1])))
        return replace(self, perturbation=spectrum)

    def against(self, then: Reference, now: Reference, launch: Launch, beta3: float) -> Self:
        """What the two waveforms differ by moves into the perturbation, once for each count."""
        change = then.waveform(launch) - now.waveform(launch)
        spectrum = fft.fft(change * self.counts) * now.fibre(self.beta2, beta3)
        return replace(self, perturbation=self.perturbation + spectrum)

    def mean_perturbation(self, reference: Reference, beta3: float) -> Array:
        """y = D(L)^-1 A1[L] as Fourier coefficients (1, polarisations, bins), for a field of unit power in all."""
        spectrum = np.asarray(self.perturbation, np.complex64)
        scale = 1 / (float(self.counts.mean()) * reference.points * np.sqrt(len(spectrum)))
        return np.asarray(spectrum * (reference.fibre(-self.beta2, -beta3) * np.float32(scale)))[None]
