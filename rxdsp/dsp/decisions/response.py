"""The link's response to one subcarrier's decided symbols. It shows how those lie against what was sent."""

from dataclasses import dataclass

import numpy as np

from rxdsp.dsp import fourier
from rxdsp.dsp.recovery.quality import fit_bands
from rxdsp.link import Array
from rxdsp.modulation import pulse_spectrum

# It is measured on so many symbols, in bands that reach so far into the skirts.
RESPONSE_SYMBOLS, SKIRT_SHARE = 1 << 16, 0.8


@dataclass(frozen=True)
class Response:
    """Unitary `matrices` (bands, received rows, sent rows) at `f_baud`, and the `noise` power of an element in each."""

    matrices: Array
    f_baud: Array
    noise: Array

    @classmethod
    def of(cls, field: Array, symbols: Array, roll_off: float, bands: int) -> "Response":
        """By least squares on the first symbols. The `field` is free of its carrier, with sample 2 n near symbol n."""
        count = fourier.smooth_below(min(RESPONSE_SYMBOLS, symbols.shape[1], field.shape[1] // 2))
        width = round(count * (1 + SKIRT_SHARE * roll_off) / bands)
        bins = np.arange(width * bands) - width * bands // 2
        got = fourier.fft(field[:, : 2 * count])[:, bins]
        matrices, explained = fit_bands(got, pulse_spectrum(symbols[:, :count], roll_off, 2 * count)[:, bins], bands)
        rest, signal = (
            np.sum(abs(x.reshape(len(x), bands, -1)) ** 2, axis=(0, 2)) for x in (got - explained, explained)
        )
        left, _, right = np.linalg.svd(matrices)
        return cls(left @ right, bins.reshape(bands, -1).mean(axis=1) / count, rest / (signal * width))

    def with_delays(self, delays: Array) -> Array:
        """The `matrices` if the symbols are moved later by each of `delays`, as (delays, bands, rows, rows)."""
        return np.asarray(self.matrices * np.exp(2j * np.pi * np.outer(delays, self.f_baud))[..., None, None])
