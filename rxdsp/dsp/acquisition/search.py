"""Finding the pattern's place in a capture from power alone.

The summed power of all channels does not depend on wiring, polarisation or carrier.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import fft

from rxdsp.dsp.frontend.lanes import peak_position
from rxdsp.dsp.overlap_save import fold
from rxdsp.dsp.reference.pattern import Reference
from rxdsp.link import Array

# Widths of the power's spectrum to correlate, in cycles per sample. Narrow ones forgive a wrong dispersion.
POWER_BANDS = (1 / 4, 1 / 16, 1 / 64)
MIN_PEAK_SIGMAS = 5.0
SCAN_SYMBOLS = 6_000_000


@dataclass(frozen=True)
class PatternPosition:
    """The first row, dispersed by `beta2`, seems to have its sample `position` at the snippet's start.

    `sigmas` is the correlation peak over the correlation's spread, and `band` the entry of POWER_BANDS that gave it.
    """

    sigmas: float
    conjugate: bool
    position: float
    beta2: float
    band: float


def dispersions_around(beta2: float, reference: Reference) -> Iterator[float]:
    """Dispersions in ps^2, outward from `beta2`, in steps that the narrowest band forgives."""
    step = 1e24 / reference.baud_hz**2 * min(4, reference.count / 4096)
    steps = min(max(1.5 * abs(beta2), 10_000) / step, 150, SCAN_SYMBOLS / reference.count)
    sign = 1 if beta2 > 0 else -1
    for k in range(1, int(steps) + 2):
        # Dispersion of the other sign looks like the conjugate pattern, so it need not be tried.
        yield from (b for b in (beta2 - k * step, beta2 + k * step) if b * sign > -step / 2)
    # The link may also be far shorter than the config says, as when a length is in metres.
    yield from np.arange(1, min(abs(beta2) / step - steps, steps / 2)) * step * sign


class PowerSearch:
    """Correlates a capture's power with that of the dispersed pattern, around one period."""

    def __init__(self, reference: Reference, beta3: float) -> None:
        self.reference, self.beta3 = reference, beta3

    def places(self, lanes: Array, dispersions: Iterable[float]) -> Iterator[PatternPosition]:
        """Where `lanes` (channels, points) may lie in the pattern: at each dispersion in ps^2, the likeliest first."""
        power = np.sum(lanes**2, axis=0)
        spectrum = fft.rfft(fold(power - power.mean(), self.reference.points)).conj()
        for beta2 in dispersions:
            found = [self._best(spectrum, conjugate, beta2) for conjugate in (False, True)]
            # With little dispersion both fit, and the plain pattern is the natural reading.
            found.sort(key=lambda place: -place.sigmas * (0.8 if place.conjugate else 1))
            yield from (place for place in found if place.sigmas > MIN_PEAK_SIGMAS)

    def _best(self, spectrum: Array, conjugate: bool, beta2: float) -> PatternPosition:
        """The clearest correlation peak in any of POWER_BANDS. `spectrum` is the conjugate FFT of the folded power."""
        points, places = self.reference.points, []
        product = self.reference.power_spectrum(conjugate, beta2, self.beta3) * spectrum
        product[0] = 0
        for band in POWER_BANDS:
            size = fft.next_fast_len(int(4 * band * points), real=True)
            correlation = fft.irfft(product[: int(band * points)], size)
            sigmas = float(correlation.max() / (correlation.std() + 1e-30))
            places.append(
                PatternPosition(sigmas, conjugate, float(peak_position(correlation)) * points / size, beta2, band)
            )
        return max(places, key=lambda place: place.sigmas)
