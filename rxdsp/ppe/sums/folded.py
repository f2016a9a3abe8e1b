"""Captures of a repeating pattern, folded onto one period. That sum and its counts are a sufficient statistic."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from rxdsp.dsp.overlap_save import fold
from rxdsp.dsp.reference.pattern import Launch, Reference
from rxdsp.link import Array
from rxdsp.ppe.sums.equations import Carrier
from rxdsp.ppe.sums.sums import Sums


@dataclass(frozen=True)
class Observed:
    """Aligned captures summed in the transmitter's plane: `total` (chunks, polarisations, samples) over `counts`.

    Both have a mean count of 1. `repeats` is how many times each sample was seen on average. `plain` is 0 where
    the sent field is only what was received, and so tells nothing of the carrier.
    """

    total: Array
    counts: Array
    carrier: Carrier
    repeats: float
    plain: Array | float = 1.0


def fold_perturbation(field: Array, start: int, waveform: Array) -> tuple[Array, Array]:
    """The sum of (field - waveform) over periods, and how many samples fell on each place."""
    points = waveform.shape[1]
    whole, rest = divmod(field.shape[1], points)
    counts = np.roll(np.float32(whole) + (np.arange(points) < rest), start % points)
    total = fold(field, points, start)
    total -= counts * waveform
    return total, counts


def sent_spectrum(reference: Reference, launch: Launch) -> Array:
    """Fourier coefficients (1, polarisations, bins) of the launched field, at unit power in all."""
    return np.asarray(reference.spectrum(launch)[None] / np.float32(reference.points * np.sqrt(len(launch.conjugate))))


def perturbation(tally: Sums, reference: Reference, beta3: float) -> Array:
    """The mean perturbation carried back to the transmitter, scaled like `sent_spectrum`."""
    spectrum = np.asarray(tally.arrays["perturbation"], np.complex64)
    scale = 1 / (float(tally.arrays["counts"].mean()) * reference.points * np.sqrt(len(spectrum)))
    return np.asarray(spectrum * (reference.fibre(-tally.beta2, -beta3) * np.float32(scale)))[None]


def observed(tally: Sums, reference: Reference, beta3: float, sent: Array) -> Observed:
    counts = (tally.arrays["counts"] / tally.arrays["counts"].mean()).astype(np.float32)
    total = fft.ifft(perturbation(tally, reference, beta3), norm="forward") + counts * fft.ifft(sent, norm="forward")
    return Observed(total, counts, tally.carrier, tally.symbols / reference.count)
