"""Scope channels in; corrected complex fields at two samples per symbol out.

Pairing the channels needs a lock on the signal, so this stage makes one on a short piece of the capture. What
the lock found (pattern position, dispersion, frequency offset) travels on for the later stages to apply and refine.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from rxdsp.dsp.acquisition import diagnose
from rxdsp.dsp.acquisition.acquire import Lock
from rxdsp.dsp.frontend import lanes, one_period
from rxdsp.dsp.frontend.dispersion import guard_samples
from rxdsp.dsp.frontend.frequency import shift
from rxdsp.dsp.frontend.lanes import Pair
from rxdsp.dsp.frontend.resample import resample, snippet
from rxdsp.dsp.frontend.samples import Levels, check_filled, measure_levels, without_dark_polarisation
from rxdsp.dsp.recovery.quality import spectrum_db
from rxdsp.dsp.recovery.unexplained import weaker_polarisation
from rxdsp.errors import CaptureError
from rxdsp.link import Array, beta2_ps2
from rxdsp.packet import Packet
from rxdsp.receiver.link_check import expected_ps_nm
from rxdsp.receiver.locking import Locker, PatternLocker, TrafficLocker
from rxdsp.stages.common import ConfiguredStage, passed_on

MIN_SYMBOLS = 24_000
FAR_PS2 = 15_000


class Resample(ConfiguredStage):
    @property
    def beta2(self) -> float:
        return beta2_ps2(expected_ps_nm(self.config), self.signal.carrier_thz)

    def warm_up(self) -> None:
        levels = Levels(np.zeros(2), np.ones(2), 0)
        resample(np.zeros((2, 1 << 14), np.int8), levels, (Pair(0, 1, 1, 0, 0),), 2.5, 1, 0)

    def process(self, packet: Packet) -> Packet:
        samples, rate_hz = self._channels(packet.arrays["samples"]), self._rate_hz(packet.meta.get("sample_rate_hz"))
        locker = self._locker(packet)
        period, copies = self._period(samples, rate_hz, locker)
        levels = measure_levels(samples)
        if locker.periods or self.signal.blind:
            check_filled(samples)
        if period:
            piece, first = one_period.as_lanes(samples, levels, period), copies // 2 * samples.shape[1]
            samples = np.tile(samples, copies)
        else:
            piece, first = snippet(samples, levels, rate_hz / (2 * self.baud_hz), locker.points)
        if (locked := locker.lock(piece)) is None:
            raise CaptureError(self._why_not(packet, samples, levels, rate_hz, locker))
        # A pattern of the wrong length can seem to lock, behind a dispersion that no config would be so far from.
        if abs(locked.lock.beta2) > 1.5 * abs(self.beta2) + FAR_PS2 and (
            reason := diagnose.other_period(samples, levels, rate_hz, self.baud_hz, locker.periods, locker.note)
        ):
            raise CaptureError(reason)
        levels, lock = self._as_configured(levels, locked.lock)
        field, start_s = resample(samples, levels, lock.pairs, rate_hz, self.baud_hz, lock.offset_hz)
        if period:
            field = one_period.with_steady_carrier(field, start_s, self.baud_hz, period, lock.offset_hz)
        meta = locked.meta | {
            "anchor": (first / rate_hz - start_s) * 2 * self.baud_hz + piece.shape[1] / 2,
            "position": lock.position + piece.shape[1] / 2,
            "conjugate": list(lock.launch.conjugate),
            "delay_symbols": lock.launch.delay_symbols,
            "beta2_ps2": lock.beta2,
            "offset_hz": lock.offset_hz,
            "band": min(1.0, round(rate_hz / (2 * self.baud_hz), 3)),
            "period_symbols": period,
        }
        if lock.combiner is not None:
            meta["other_polarisation"] = self._other_polarisation(field, levels, lock)
            field = (lock.combiner.astype(np.complex64) @ field)[None]
        f_ghz, level_db = spectrum_db(field, self.baud_hz)
        quality = _findings(levels, lock) | ({"reference": locked.description} if locked.description else {})
        arrays = {"field": field, "spectrum_ghz": f_ghz, "spectrum_db": level_db} | locked.arrays
        return passed_on(packet, meta, quality, samples=None, **arrays)

    def _locker(self, packet: Packet) -> Locker:
        if self.signal.blind:
            return TrafficLocker(self.config, self.beta2, self.beta3)
        name = packet.meta.get("first_source") or packet.meta.get("source") or ""
        return PatternLocker(self.config, name, packet.arrays["samples"], self.beta2, self.beta3)

    def _why_not(self, packet: Packet, samples: Array, levels: Levels, rate_hz: float, locker: Locker) -> str:
        if (stated_hz := packet.meta.get("baud_hz")) and abs(stated_hz / self.baud_hz - 1) > 5e-5:
            return (
                f"The capture states another symbol rate than the config. Set signal.baud_gbd = {stated_hz / 1e9:.9g}."
            )
        return diagnose.explain(samples, levels, rate_hz, self.signal, locker.periods, locker.note)

    def _other_polarisation(self, field: Array, levels: Levels, lock: Lock) -> float:
        """With the channels at the sizes that they were saved in."""
        sizes = np.array([[levels.rms[pair.i]] for pair in lock.pairs]) / levels.rms.max()
        centred = shift(field[:, : 1 << 16] * sizes.astype(np.float32), lock.offset_hz / (2 * self.baud_hz))
        return weaker_polarisation(centred, self.signal.roll_off)

    def _rate_hz(self, stated_hz: float | None) -> float:
        configured = self.config.capture.sample_rate_gsps
        if stated_hz and configured and abs(stated_hz / (configured * 1e9) - 1) > 1e-3:
            raise CaptureError(
                f"The capture states a sample rate of {stated_hz / 1e9:g} GSa/s, and capture.sample_rate_gsps says "
                f"{configured:g}. Remove that key, or correct whichever is wrong."
            )
        # Where they agree, the config has the digits that a rounded time column lost.
        rate_hz = configured * 1e9 if configured else stated_hz
        if not rate_hz:
            raise CaptureError("The capture does not state its sample rate. Set capture.sample_rate_gsps.")
        if not 1.0 <= rate_hz / self.baud_hz <= 64:
            raise CaptureError(
                f"A sample rate of {rate_hz / 1e9:g} GSa/s does not suit a symbol rate of {self.signal.baud_gbd:g} "
                "GBd: it takes 1 to 64 samples per symbol. Check signal.baud_gbd and capture.sample_rate_gsps."
            )
        return float(rate_hz)

    def _channels(self, samples: Array) -> Array:
        if samples.ndim != 2 or samples.dtype.kind not in "iuf":
            raise CaptureError(f"The capture is {samples.dtype} of shape {samples.shape}. Give real channels as rows.")
        expected = len(self.config.receiver.wiring or ())
        if len(samples) not in ((expected,) if expected else (2, 4)):
            raise CaptureError(
                f"The capture has {len(samples)} channels, not {expected or 4}: "
                f"{'a channel is missing' if len(samples) < (expected or 4) else 'too many'}. Save the I and Q of each "
                "polarisation, or choose among them with capture.channels."
            )
        return samples if expected else without_dark_polarisation(samples)

    def _period(self, samples: Array, rate_hz: float, locker: Locker) -> tuple[int | None, int]:
        """For a short capture of whole periods: its symbols, and how many copies make it long enough."""
        needed = math.ceil((MIN_SYMBOLS + 4 * guard_samples(self.beta2, self.baud_hz)) * rate_hz / self.baud_hz)
        if samples.shape[1] >= needed:
            return None, 1
        if period := one_period.whole_periods(samples.shape[1] * self.baud_hz / rate_hz, locker.periods):
            return period, math.ceil(needed / samples.shape[1]) + 2
        exact = f", or exactly one period ({locker.periods[0] * rate_hz / self.baud_hz:.9g})" if locker.periods else ""
        raise CaptureError(
            f"The capture is too short: {samples.shape[1]} samples per channel. Record at least {needed}{exact}."
        )

    def _as_configured(self, levels: Levels, lock: Lock) -> tuple[Levels, Lock]:
        """Corrections given in the config take the place of measured ones."""
        given, pairs = self.config.receiver, list(lock.pairs)
        for name, count in (("gain_db", 2), ("skew_ps", 2), ("quadrature_deg", 1)):
            if (values := getattr(given, name)) and len(values) != count * len(pairs):
                raise CaptureError(
                    f"receiver.{name} has {len(values)} values. This capture needs {count * len(pairs)}."
                )
        if given.gain_db:
            levels = replace(levels, rms=levels.rms.mean() * 10 ** (np.array(given.gain_db) / 20))
        for index, pair in enumerate(pairs):
            if given.skew_ps:
                i_s, q_s = ((given.skew_ps[k] - np.mean(given.skew_ps)) * 1e-12 for k in (pair.i, pair.q))
                pairs[index] = replace(pairs[index], delay_s=float(i_s), skew_s=float(q_s - i_s))
            if given.quadrature_deg:
                lane = abs(given.wiring[pair.i]) - 1 if given.wiring else 2 * index + (pair.sign < 0)
                angle_rad = math.radians(given.quadrature_deg[lane // 2]) * (-1 if lane % 2 else 1)
                pairs[index] = replace(pairs[index], quadrature_rad=angle_rad)
        return levels, replace(lock, pairs=tuple(pairs))


def _findings(levels: Levels, lock: Lock) -> dict[str, Any]:
    skew_ps = np.zeros(len(levels.rms))
    for pair in lock.pairs:
        skew_ps[[pair.i, pair.q]] = pair.delay_s * 1e12, (pair.delay_s + pair.skew_s) * 1e12
    return {
        "wiring": lanes.wiring_of(lock.pairs),
        "conjugate_pattern": lock.launch.conjugate[0],
        "pattern_delay_symbols": lock.launch.delay_symbols,
        "gain_db": (20 * np.log10(levels.rms / levels.rms[0])).tolist(),
        "skew_ps": skew_ps.tolist(),
        "quadrature_deg": [math.degrees(pair.quadrature_rad * pair.sign) for pair in lock.pairs],
        "clipped_fraction": levels.clipped_fraction,
    }
