"""Captures of a repeating pattern, folded onto one period. That sum and its counts are a sufficient statistic."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import numpy as np
from scipy import fft

from rxdsp.dsp import fourier
from rxdsp.dsp.overlap_save import fold
from rxdsp.dsp.reference.pattern import Launch, Reference
from rxdsp.link import Array, phasor
from rxdsp.modulation import fft_bins
from rxdsp.ppe.statistics.base import Sums, Totals

MAX_DELAY_SYMBOLS = 2
NOISE_BINS = 256
MIN_TWICE_SEEN = 0.1


def fold_perturbation(field: Array, start: int, waveform: Array) -> tuple[Array, Array, Array | None]:
    """The sum of (field - waveform) over periods, (polarisations, points); its count at each point; and its noise.

    Sample 0 of `field` is sample `start` of `waveform`, which is one period. The noise is that of `noise_alone`.
    """
    points = waveform.shape[1]
    whole, rest = divmod(field.shape[1], 2 * points)
    counts = np.roll(np.float32(whole) + (np.arange(2 * points) < rest), start % (2 * points)).reshape(2, points)
    halves = fold(field, 2 * points, start).reshape(len(field), 2, points)
    total = halves[:, 0] + halves[:, 1]
    total -= counts.sum(axis=0) * waveform
    return total, counts.sum(axis=0), noise_alone(halves, counts)


def noise_alone(halves: Array, counts: Array) -> Array | None:
    """The noise power of one sample, in NOISE_BINS bands from -1 to 1 symbol rates. None if the pattern came once.

    `halves` (polarisations, 2, points) sum the even and the odd periods, over n = `counts` samples. All that repeats
    with the pattern drops out of (h0 n1 - h1 n0) / sqrt(n0 n1 (n0 + n1)), which has the noise of one sample.
    """
    both = counts[0] * counts[1]
    if np.mean(both > 0) < MIN_TWICE_SEEN or len(both) < NOISE_BINS:
        return None
    shares = counts / np.sqrt(np.maximum(both * counts.sum(axis=0), 1))
    spectrum = fourier.fft(halves[:, 0] * shares[1] - halves[:, 1] * shares[0], overwrite_x=True)
    density = fft.fftshift(np.mean(spectrum.real**2 + spectrum.imag**2, axis=0)) / np.count_nonzero(both)
    edges = np.arange(NOISE_BINS + 1) * len(density) // NOISE_BINS
    return np.asarray(np.add.reduceat(density, edges[:-1]) / np.diff(edges))


def _unmeasured() -> Array:
    return np.zeros((2, NOISE_BINS))


@dataclass(frozen=True)
class FoldedSums(Sums):
    """They hold the waveform itself, so they can be solved on any cells and refined at any time.

    perturbation  (polarisations, points)  the FFT of the weighted sum of A1[L], the paper's (4), over periods
    counts        (points)                 the weighted number of samples that fell on each point of the period
    noise         (2, NOISE_BINS)          the weighted sum of `noise_alone` over the capture's 1 / SNR, and the sum
                                           of the weights of those captures that have one
    """

    perturbation: Array
    counts: Array
    noise: Array = field(default_factory=_unmeasured)

    LARGE: ClassVar[Mapping[str, type]] = {"perturbation": np.complex64, "counts": np.float32}

    def arrays(self) -> dict[str, Array]:
        return {"perturbation": self.perturbation, "counts": self.counts, "noise": self.noise}

    @classmethod
    def from_arrays(cls, totals: Totals, arrays: Mapping[str, Array]) -> Self:
        return cls(totals, arrays["perturbation"], arrays["counts"], arrays.get("noise", _unmeasured()))

    @classmethod
    def of_capture(cls, totals: Totals, spectrum: Array, counts: Array, noise: Array | None) -> Self:
        """From the FFT of what `fold_perturbation` sums, and the rest of what it gives."""
        snr = np.float32(totals.weight / totals.symbols)
        measured = _unmeasured() if noise is None else totals.weight * np.stack([noise * snr, np.ones(len(noise))])
        return cls(totals, spectrum * snr, counts * snr, measured)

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
        spectrum = fourier.fft(change * self.counts) * now.fibre(self.beta2, beta3)
        return replace(self, perturbation=self.perturbation + spectrum)

    def mean_perturbation(self, reference: Reference, beta3: float) -> Array:
        """y = D(L)^-1 A1[L] as Fourier coefficients (1, polarisations, bins), for a field of unit power in all."""
        spectrum = np.asarray(self.perturbation, np.complex64)
        scale = 1 / (float(self.counts.mean()) * reference.points * np.sqrt(len(spectrum)))
        return np.asarray(spectrum * (reference.fibre(-self.beta2, -beta3) * np.float32(scale)))[None]

    def mean_noise(self, edges_baud: Array) -> Array | None:
        """The power of noise alone in one value of `mean_perturbation`, in the bands between `edges_baud`."""
        if not self.noise[1].all():
            return None
        density = self.noise[0] / self.noise[1] / (2 * len(self.perturbation) * self.weight * self.fading_gain)
        integral = np.r_[0, np.cumsum(density)] * (2 / NOISE_BINS)
        in_bands = np.diff(np.interp(edges_baud, np.linspace(-1, 1, len(integral)), integral))
        return np.asarray(in_bands / np.diff(edges_baud))
