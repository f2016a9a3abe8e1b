"""From a raw capture to a lock on a short piece of it, or to the reason why there is none."""

from dataclasses import dataclass, replace

import numpy as np

from rxdsp.config import Config
from rxdsp.config.optics import Signal
from rxdsp.dsp.acquisition import diagnose
from rxdsp.dsp.acquisition.acquire import Lock
from rxdsp.dsp.frontend import one_period
from rxdsp.dsp.frontend.clipping import declipped
from rxdsp.dsp.frontend.frequency import shift
from rxdsp.dsp.frontend.resample import resample, snippet
from rxdsp.dsp.frontend.samples import Levels, check_filled, measure_levels
from rxdsp.dsp.recovery.unexplained import weaker_polarisation
from rxdsp.errors import CaptureError, NoLightError, SignalError
from rxdsp.link import Array, beta2_ps2
from rxdsp.packet import RawCapture
from rxdsp.receiver import channels
from rxdsp.receiver.handovers import FirstLock
from rxdsp.receiver.link_check import expected_ps_nm
from rxdsp.receiver.locking import Locker, PatternLocker, TrafficLocker
from rxdsp.receiver.sent import SentSignal

FAR_PS2 = 15_000


@dataclass(frozen=True)
class LockedChannels:
    """Real `samples` (channels, points), with the lock on `piece_points` at two per symbol from sample `piece_start`.

    A capture of just `period_symbols` is here several times over.
    """

    samples: Array
    rate_hz: float
    levels: Levels
    lock: Lock
    sent: SentSignal
    piece_start: int
    piece_points: int
    period_symbols: int | None

    def resampled(self, baud_hz: float) -> tuple[Array, FirstLock]:
        """The corrected field of each pair of channels, (pairs, samples), and the lock as it lies in that."""
        lock, half = self.lock, self.piece_points / 2
        field, start_s = resample(self.samples, self.levels, lock.pairs, self.rate_hz, baud_hz, lock.offset_hz)
        if self.period_symbols:
            field = one_period.with_steady_carrier(field, start_s, baud_hz, self.period_symbols, lock.offset_hz)
        anchor = (self.piece_start / self.rate_hz - start_s) * 2 * baud_hz + half
        return field, FirstLock(anchor, lock.position + half, lock.beta2, lock.offset_hz)

    def combined(self, field: Array, baud_hz: float, roll_off: float) -> tuple[Array, float]:
        """Two fields of one sent polarisation as one, and the other polarisation's power over its own.

        That is judged with the channels at the sizes that they were saved in. Any other field passes, with 0.
        """
        lock, rms = self.lock, self.levels.rms
        if lock.combiner is None:
            return field, 0.0
        sizes = np.array([[rms[pair.i]] for pair in lock.pairs]) / rms.max()
        centred = shift(field[:, : 1 << 16] * sizes.astype(np.float32), lock.offset_hz / (2 * baud_hz))
        return (lock.combiner.astype(np.complex64) @ field)[None], weaker_polarisation(centred, roll_off)


def lock_channels(config: Config, capture: RawCapture) -> LockedChannels:
    """Check the channels, and lock on a piece from mid-capture. Raises CaptureError with the likeliest cause."""
    signal, beta2 = config.signal, beta2_ps2(expected_ps_nm(config), config.signal.carrier_thz)
    samples = channels.live_channels(config.receiver, capture.samples)
    rate_hz, locker = channels.sample_rate_hz(config, capture.sample_rate_hz), _locker(config, capture, beta2)
    period, copies = channels.copies_needed(samples.shape[1], rate_hz, signal.baud_hz, beta2, locker.periods)
    levels = measure_levels(samples)
    if locker.periods or signal.blind:
        check_filled(samples)
    if period:
        piece, start = one_period.as_lanes(samples, levels, period), copies // 2 * samples.shape[1]
        samples = np.tile(samples, copies)
    else:
        piece, start = snippet(samples, levels, rate_hz / (2 * signal.baud_hz), locker.points)
    if (locked := locker.lock(piece)) is None:
        _check_stated_baud(capture.baud_hz, signal.baud_hz)
        cause = diagnose.explain(samples, levels, rate_hz, signal, locker.periods, locker.note)
        raise (SignalError if _has_light(signal, samples, levels, rate_hz, beta2) else NoLightError)(cause)
    # A pattern of the wrong length can seem to lock, behind a dispersion that no config would be so far from.
    if abs(locked.lock.beta2) > 1.5 * abs(beta2) + FAR_PS2 and (
        reason := diagnose.other_period(samples, levels, rate_hz, signal.baud_hz, locker.periods, locker.note)
    ):
        raise SignalError(reason)
    samples, levels = declipped(samples, levels)
    levels, pairs = channels.as_configured(config.receiver, levels, locked.lock.pairs)
    lock = replace(locked.lock, pairs=pairs)
    return LockedChannels(samples, rate_hz, levels, lock, locked.sent, start, piece.shape[1], period)


def _locker(config: Config, capture: RawCapture, beta2: float) -> Locker:
    beta3 = config.link.beta3_ps3(config.signal.carrier_thz)
    if config.signal.blind:
        return TrafficLocker(config, beta2, beta3)
    return PatternLocker(config, capture.first_source or capture.source, capture.samples, beta2, beta3)


def _has_light(signal: Signal, samples: Array, levels: Levels, rate_hz: float, beta2: float) -> bool:
    """Whether a transmitter's light arrives. The spectrum cannot tell: behind a cut, amplifiers fill it with noise."""
    from rxdsp.dsp.decisions.blind import BlindAcquirer

    piece = snippet(samples, levels, rate_hz / (2 * signal.baud_hz), TrafficLocker.points)[0]
    return BlindAcquirer(signal, beta2, 0.0).shows_symbol_clock(piece) or diagnose.repeats(samples, levels)


def _check_stated_baud(stated_hz: float | None, baud_hz: float) -> None:
    if stated_hz and abs(stated_hz / baud_hz - 1) > 5e-5:
        raise CaptureError(
            f"The capture states another symbol rate than the config. Set signal.baud_gbd = {stated_hz / 1e9:.9g}."
        )
