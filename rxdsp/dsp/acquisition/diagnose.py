"""Why a capture did not lock."""

from collections.abc import Sequence

import numpy as np
from scipy import fft
from scipy.ndimage import uniform_filter1d

from rxdsp.config.optics import Signal
from rxdsp.dsp.frontend.lanes import peak_position
from rxdsp.dsp.frontend.samples import Levels
from rxdsp.link import Array

MAX_POINTS = 1 << 21
SPECTRUM_POINTS = 1024
ROUND_SYMBOLS = 8


def explain(samples: Array, levels: Levels, rate_hz: float, signal: Signal, periods: Sequence[int], note: str) -> str:
    """The likeliest cause and its remedy, from the capture's own repetition and spectrum.

    `periods` are the lengths in symbols that the pattern may have. `note` says how it was read; blind mode has none.
    """
    baud_hz, lanes = signal.baud_hz, _lanes(samples, levels)
    width, period = _spectral_width(lanes), _period(lanes) if periods else None
    if period and (reason := _period_mismatch(period, width, rate_hz, baud_hz, periods, note)):
        return reason
    if width is None and period is None:
        return (
            "The capture looks like noise: it shows no signal. Check the light, the local oscillator and its "
            "frequency, and the sample type and byte order that it was saved with."
        )
    if width and not period and abs(width * rate_hz / baud_hz - 1) > 0.12 + signal.roll_off / 3:
        return _wrong_rate(width, rate_hz, baud_hz, "Judging by the width of the spectrum", 2)
    if not note:
        return "No symbols could be decided. Check signal.modulation, the symbol and sample rates, and the spans."
    then = "the spans" if period else "the symbol rate (signal.baud_gbd) and the sample rate"
    return f"There is a signal, but it seems to be from another pattern. Check signal.reference, then {then}. {note}"


def repeats(samples: Array, levels: Levels) -> bool:
    """Whether the capture's power repeats, as a pattern's does and that of noise does not."""
    return _period(_lanes(samples, levels)) is not None


def other_period(
    samples: Array, levels: Levels, rate_hz: float, baud_hz: float, periods: Sequence[int], note: str
) -> str | None:
    """The cause and its remedy, if the capture repeats and not as the pattern does."""
    period = _period(lanes := _lanes(samples, levels)) if periods else None
    return _period_mismatch(period, _spectral_width(lanes), rate_hz, baud_hz, periods, note) if period else None


def _lanes(samples: Array, levels: Levels) -> Array:
    """The start of the capture, (channels, at most MAX_POINTS), at zero mean and unit power."""
    return np.asarray((samples[:, :MAX_POINTS] - levels.mean[:, None]) / levels.rms[:, None], np.float32)


def _period_mismatch(
    period: float, width: float | None, rate_hz: float, baud_hz: float, periods: Sequence[int], note: str
) -> str | None:
    """A wrong rate or another pattern, if `period` in samples is none of `periods` in symbols.

    The spectrum's `width`, in cycles per sample, tells the two apart: it shows the true symbol rate.
    """
    symbols = period * baud_hz / rate_hz
    count = min(periods, key=lambda count: abs(count - symbols))
    if abs(count / symbols - 1) <= 1e-4:
        return None
    # A rate that is a little wrong would hardly make the period a round number of symbols.
    is_round = abs(symbols / ROUND_SYMBOLS - round(symbols / ROUND_SYMBOLS)) * ROUND_SYMBOLS < 0.1 + 2e-5 * symbols
    per_sample, near = count / period, abs(count / symbols - 1) < 0.03
    if not (near and is_round) and (width is None or abs(width / per_sample - 1) < 0.25):
        digits = 4 if abs(count / symbols - 1) > 2e-3 else 6
        evidence = f"The capture repeats every {period:.0f} samples"
        other = f" It would then have {symbols:.0f} symbols, and signal.reference has {count}."
        return _wrong_rate(per_sample, rate_hz, baud_hz, evidence, digits) + other
    if width is None or abs(width * rate_hz / baud_hz - 1) < 0.25:
        return (
            f"The capture is from another pattern: it repeats every {symbols:.0f} symbols, and signal.reference "
            f"has {count}. Give exactly one period of what was sent. {note}"
        )
    return None


def _wrong_rate(symbols_per_sample: float, rate_hz: float, baud_hz: float, evidence: str, digits: int) -> str:
    """The message with the symbol rate, and the sample rate, that would each give the measured ratio."""
    baud_gbd = float(f"{symbols_per_sample * rate_hz / 1e9:.{digits}g}")
    rate_gsps = float(f"{baud_hz / symbols_per_sample / 1e9:.{digits}g}")
    return (
        f"The symbol rate or the sample rate is wrong. {evidence}: at {rate_hz / 1e9:g} GSa/s the symbol rate is "
        f"{baud_gbd:g} GBd, not {baud_hz / 1e9:g}; at {baud_hz / 1e9:g} GBd the sample rate is {rate_gsps:g} GSa/s. "
        "Correct signal.baud_gbd or capture.sample_rate_gsps. If both are right, the capture is from another pattern."
    )


def _spectral_width(lanes: Array) -> float | None:
    """The full width in cycles per sample at half the signal's level, or None if the spectrum is flat."""
    blocks = lanes[:, : lanes.shape[1] // SPECTRUM_POINTS * SPECTRUM_POINTS].reshape(-1, SPECTRUM_POINTS)[:2048]
    power = np.mean(abs(fft.rfft(blocks * np.hanning(SPECTRUM_POINTS).astype("f4"))) ** 2, axis=0)
    level = np.convolve(10 * np.log10(power + 1e-30), np.ones(5) / 5, "valid")
    # The signal's edge is the steepest fall before the level first stays 10 dB down, as roll-offs are gentler.
    fall = level[:-16] - level[16:]
    high = level[:-16] > np.percentile(level, 90) - 8
    if np.ptp(level[4:]) < 2 or not np.any(high & (fall > 1)):
        return None
    edge = int(np.argmax(np.where(high, fall, 0))) + 8
    top = level[max(edge - 40, 0)]
    half = max(edge - 40, 0) + int(np.argmax(level[max(edge - 40, 0) :] < top - 3.3))
    return 2 * (half + 2) / SPECTRUM_POINTS


def _period(lanes: Array) -> float | None:
    """The shortest lag in samples at which the power repeats, from its autocorrelation.

    The power is smoothed first, so that no peak falls between samples.
    """
    power = uniform_filter1d(np.sum(lanes**2, axis=0), 3)
    size = fft.next_fast_len(2 * len(power), real=True)
    correlation = fft.irfft(abs(fft.rfft(power - power.mean(), size)) ** 2, size)[: len(power) - 10_000]
    likeness = correlation / correlation[0] / (1 - np.arange(len(correlation)) / len(power))
    if not np.any(likeness[500:] > 0.2):
        return None
    # Where one polarisation is a delayed copy of the other, lower peaks stand beside the period's.
    near = np.flatnonzero(likeness[500:] > 0.75 * likeness[500:].max())[0] + 500
    top = near + int(likeness[near : near + 20].argmax())
    return float(top + peak_position(np.roll(np.pad(likeness, 20)[top : top + 40], -20)))
