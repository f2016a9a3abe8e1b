"""A simulator's output: whole periods of a periodic signal, too few for a receiver that works on streams."""

from collections.abc import Iterable

import numpy as np
from scipy import fft

from rxdsp.dsp.frontend.samples import Levels
from rxdsp.link import Array, phasor


def whole_periods(symbols: float, counts: Iterable[int]) -> int | None:
    """The symbols in a capture, if they are a whole number of one of the patterns."""
    whole = round(symbols)
    return whole if abs(symbols - whole) < 0.1 and any(whole and whole % count == 0 for count in counts) else None


def as_lanes(samples: Array, levels: Levels, symbols: int) -> Array:
    """All of `samples` (channels, points), Fourier-resampled to (channels, 2 symbols), at unit power."""
    centred = ((samples - levels.mean[:, None]) / levels.rms[:, None]).astype(np.float32)
    return np.asarray(fft.irfft(fft.rfft(centred, norm="forward"), 2 * symbols, norm="forward"))


def with_steady_carrier(field: Array, start_s: float, baud_hz: float, symbols: int, offset_hz: float) -> Array:
    """The field (polarisations, samples) of copies laid end to end, with no jump of the carrier between them.

    A frequency offset is not periodic, so copy k, of `symbols` symbols, is turned by 2 pi offset k symbols / baud.
    """
    copy = np.floor((start_s * baud_hz + (np.arange(field.shape[1]) + 0.5) / 2) / symbols)
    return np.asarray(field * phasor(2 * np.pi * offset_hz * symbols / baud_hz * copy))
