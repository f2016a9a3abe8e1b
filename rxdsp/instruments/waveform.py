"""Fitting one period of a pattern to an AWG's clock, memory and granularity."""

import math
from dataclasses import dataclass, replace
from fractions import Fraction
from pathlib import Path

import numpy as np
from scipy import fft

from rxdsp.config.bench import AwgSettings
from rxdsp.config.optics import Signal
from rxdsp.errors import CaptureError, ConfigError
from rxdsp.formats.text.table import open_table
from rxdsp.formats.waveforms import FormatError, Wanted, blaming
from rxdsp.link import Array
from rxdsp.modulation import pulse_spectrum

DEFAULT_SYMBOLS = 1 << 16
_FULL_SCALE = 127


@dataclass(frozen=True)
class Limits:
    """`bands_gsps` are the data rates it takes, and `top_gsps` the highest that is chosen unasked."""

    bands_gsps: tuple[tuple[float, float], ...]
    top_gsps: float
    granularity: int
    min_samples: int
    max_samples: int


_LIMITS = {
    ("M8194A", None): Limits(((95.6, 100.2), (107.2, 112.2), (115.2, 120.2)), 120, 128, 128, 1 << 19),
    ("M8195A", None): Limits(((53.76, 65),), 65, 128, 128, 1 << 18),
    ("M8195A", "DIV2"): Limits(((26.88, 32.5),), 32.5, 256, 1280, 1 << 33),
    ("M8195A", "DIV4"): Limits(((13.44, 16.25),), 16.25, 128, 640, 1 << 32),
    ("M8196A", None): Limits(((82.24, 93.4),), 92, 128, 128, 1 << 19),
    ("M8199A", None): Limits(((100, 128),), 128, 256, 256, 1 << 19),
    ("M8199A", "interleaved"): Limits(((200, 256),), 256, 512, 512, 1 << 20),
}
_MAX_SAMPLES = 1 << 25  # repeating a period further than this only to meet the granularity would fill this computer


def limits_of(model: str, settings: AwgSettings) -> Limits:
    mode = "interleaved" if settings.interleaved else f"DIV{settings.divider}" if settings.divider else None
    if (model, mode) not in _LIMITS:
        raise ConfigError(f"awg.divider is for the M8195A and awg.interleaved for the M8199A. This is an {model}.")
    if mode == "DIV2" and sorted(settings.channels) != [1, 4]:
        raise ConfigError("awg.divider = 2 leaves two outputs, for one polarisation. Set awg.channels = [1, 4].")
    limits = _LIMITS[model, mode]
    max_samples = min(settings.memory_samples or limits.max_samples, _MAX_SAMPLES)
    return replace(limits, max_samples=max_samples, granularity=settings.granularity or limits.granularity)


@dataclass(frozen=True)
class PatternFit:
    """`repeats` periods of `symbols` last exactly `samples` at `rate_hz`, so the loop has no seam."""

    symbols: int
    repeats: int
    samples: int
    rate_hz: float


def fit(signal: Signal, limits: Limits, symbols: int | None, rate_gsps: float | None) -> PatternFit:
    """With no rate given, the clock is moved to suit the period. With one, the period is repeated to suit it."""
    needed_gsps = signal.baud_gbd * (1 + signal.roll_off)
    if (rate_gsps or limits.bands_gsps[-1][1]) < needed_gsps - 1e-9:
        raise ConfigError(
            f"{signal.baud_gbd:g} GBd at a roll-off of {signal.roll_off:g} needs {needed_gsps:g} GSa/s, and the AWG "
            f"gives {rate_gsps or limits.bands_gsps[-1][1]:g}. Lower signal.baud_gbd or signal.roll_off."
        )
    if rate_gsps:
        return _fit_at_rate(signal, limits, symbols, rate_gsps)
    counts = [symbols] if symbols else [DEFAULT_SYMBOLS >> halvings for halvings in range(9)]
    for count in counts:
        for repeats in range(1, 65):
            if found := _fit_clock(signal, limits, count, repeats, needed_gsps):
                return found
    most = int(limits.max_samples * signal.baud_gbd / max(limits.bands_gsps[0][0], needed_gsps))
    raise ConfigError(
        f"A pattern of {counts[-1]:,} symbols does not fit the AWG's {limits.max_samples:,} samples. "
        f"Use at most {most:,}: set awg.symbols, and name a new file in signal.reference."
    )


def _fit_clock(signal: Signal, limits: Limits, symbols: int, repeats: int, needed_gsps: float) -> PatternFit | None:
    per_gsps = symbols * repeats / signal.baud_gbd
    bands = [(low, min(high, limits.top_gsps)) for low, high in reversed(limits.bands_gsps)] + [limits.bands_gsps[-1]]
    for low, high in bands:
        samples = int(min(high * per_gsps + 1e-6, limits.max_samples)) // limits.granularity * limits.granularity
        if samples >= max(limits.min_samples, max(low, needed_gsps) * per_gsps - 1e-6):
            return PatternFit(symbols, repeats, samples, samples * signal.baud_hz / (symbols * repeats))
    return None


def _fit_at_rate(signal: Signal, limits: Limits, symbols: int | None, rate_gsps: float) -> PatternFit:
    if not any(low <= rate_gsps <= high for low, high in limits.bands_gsps):
        bands = ", ".join(f"{low:g} to {high:g}" for low, high in limits.bands_gsps)
        raise ConfigError(f"awg.sample_rate_gsps: this AWG takes {bands} GSa/s. Choose one of those, or leave it out.")
    per_symbol = Fraction(str(rate_gsps)) / Fraction(str(signal.baud_gbd))
    unit = (per_symbol / limits.granularity).denominator  # the fewest symbols that fill whole granules
    count = symbols or max(unit, min(DEFAULT_SYMBOLS, int(limits.max_samples / per_symbol)) // unit * unit)
    repeats = math.lcm(count, unit) // count
    repeats *= math.ceil(limits.min_samples / (count * repeats * per_symbol))
    if count * repeats * per_symbol > limits.max_samples:
        raise ConfigError(
            f"At {rate_gsps:g} GSa/s, {count:,} symbols do not close on a multiple of {limits.granularity} samples "
            f"within the memory of {limits.max_samples:,}. Leave awg.sample_rate_gsps out, or use a multiple of "
            f"{unit:,} symbols up to {int(limits.max_samples / per_symbol):,}."
        )
    return PatternFit(count, repeats, int(count * repeats * per_symbol), rate_gsps * 1e9)


def _measured_response(path: Path, f_hz: Array) -> tuple[Array, Array]:
    """Gain in dB and phase in radians, from columns of GHz, dB and optionally degrees."""
    try:
        with blaming(path):
            f_ghz, gain_db, *phase_deg = open_table(path).load(Wanted()).real[:3]
            if not (np.all(np.diff(f_ghz) > 0) and 1 < f_ghz[-1] < 2000 and np.isfinite([gain_db, *phase_deg]).all()):
                raise FormatError("it must have columns of rising frequency in GHz, gain in dB and phase in degrees")
    except CaptureError as error:
        raise ConfigError(f"awg.response: {error}") from None
    phase_rad = np.unwrap(np.radians(phase_deg[0])) if phase_deg else np.zeros_like(f_ghz)
    at_ghz = abs(f_hz) / 1e9
    return np.interp(at_ghz, f_ghz, gain_db - np.interp(0, f_ghz, gain_db)), np.interp(at_ghz, f_ghz, phase_rad)


def pre_emphasis(f_hz: Array, baud_hz: float, settings: AwgSettings) -> Array:
    """A parabola in dB that reaches `pre_emphasis_db` at half the symbol rate, over the measured response.

    H(-f) = H(f)*, so it acts on each real lane alone, as the DAC and the driver do.
    """
    gain_db, phase_rad = _measured_response(settings.response, f_hz) if settings.response else (0.0, 0.0)
    boost_db = np.minimum(settings.pre_emphasis_db * (2 * f_hz / baud_hz) ** 2 - gain_db, settings.max_boost_db)
    return np.asarray(10 ** (boost_db / 20) * np.exp(-1j * np.sign(f_hz) * phase_rad))


def dac_codes(symbols: Array, signal: Signal, fitted: PatternFit, settings: AwgSettings) -> Array:
    """int8 lanes XI, XQ, YI, YQ on one common scale. Shaping in the frequency domain keeps the period exact."""
    spectrum = pulse_spectrum(np.tile(symbols, fitted.repeats), signal.roll_off, fitted.samples)
    field = fft.ifft(spectrum * pre_emphasis(fft.fftfreq(fitted.samples, 1 / fitted.rate_hz), signal.baud_hz, settings))
    lanes = np.stack([field.real, field.imag], axis=1).reshape(-1, fitted.samples)
    peak = min(abs(lanes).max(), (settings.clip_sigma or math.inf) * lanes.std())
    return np.asarray(np.rint(np.clip(lanes / peak, -1, 1) * _FULL_SCALE), np.int8)
