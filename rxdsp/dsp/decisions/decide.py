"""Rebuilding what was sent from the traffic itself."""

from dataclasses import dataclass

import numpy as np

from rxdsp.config.optics import Signal
from rxdsp.dsp import fourier
from rxdsp.dsp.decisions import subcarriers, y_delay
from rxdsp.dsp.decisions.quality import DecisionQuality
from rxdsp.dsp.decisions.soft import soft_decisions
from rxdsp.dsp.decisions.timing import Timing
from rxdsp.dsp.decisions.tracking import LEAD, Tracked, equalised
from rxdsp.dsp.reference import traffic
from rxdsp.link import Array, phasor


@dataclass(frozen=True)
class Decided:
    """Input sample `anchor` lies at sample `position` of the waveforms, which are (polarisations, samples).

    The perturbation has its full size against the `reference`, which has unit power. The `likeliest` waveform, on the
    same scale, is what goes through the fibre model (soft.py). Where `traffic`, (samples / 2,), is false, nothing was
    decided, and both are as they were received. It `is_timed` if the delays between X and Y, and between subcarriers,
    all showed.
    """

    reference: Array
    likeliest: Array
    traffic: Array
    anchor: float
    position: float
    quality: DecisionQuality
    is_timed: bool


def decide(field: Array, signal: Signal, first_beta2s: Array | None = None) -> Decided:
    """From a field at two samples per symbol, free of dispersion and of most frequency offset.

    `first_beta2s`, in ps^2, are places near the start of the link, whose Kerr effect times Y against X.
    """
    carriers, is_plain = signal.subcarriers, traffic.by_spectrum(field)
    fields, centres = subcarriers.parted(field, carriers, signal.roll_off)
    timing = Timing.of(fields, signal.roll_off, is_plain[::carriers][: fields.shape[2]])
    timed = list(map(timing.resampled, fields, timing.filters))
    count = fourier.smooth_below((timed[0].shape[1] - 2 * LEAD) // 2)  # later stages transform all symbols at once
    is_plain = is_plain.take(carriers * timing.source(2 * np.arange(count) + LEAD).astype(np.int64), mode="clip")
    tracked = [equalised(one, signal.modulation, is_plain) for one in timed]
    decided = [soft_decisions(one.soft, one.plain, one.constellation, signal.modulation) for one in tracked]
    symbols = [one.symbols for one in decided]
    waveforms, is_joined = _waveforms(symbols, tracked, fields, centres, timing, signal.roll_off)
    is_plain = np.all([one.plain for one in tracked], axis=0).repeat(carriers)
    delay = _y_delay_symbols(waveforms, tracked[0], signal, first_beta2s) if len(field) == 2 else 0
    if late := (delay or 0) * carriers:
        waveforms[:, 1], is_plain = np.roll(waveforms[:, 1], -2 * late, axis=-1), is_plain & np.roll(is_plain, -late)
    _, reference, likeliest = waveforms / np.sqrt(np.mean(abs(waveforms[1]) ** 2, axis=1, keepdims=True))
    anchor, quality = carriers * float(timing.source(count + LEAD)), DecisionQuality.mean([d.quality for d in decided])
    return Decided(reference, likeliest, is_plain, anchor, carriers * count, quality, is_joined and delay is not None)


def _waveforms(
    symbols: list[Array], tracked: list[Tracked], fields: Array, centres: Array, timing: Timing, roll_off: float
) -> tuple[Array, bool]:
    """Of each subcarrier's `SoftDecisions.symbols` together, and whether they surely meet as they were sent.

    `centres` are in cycles per sample of the input.
    """
    if (carriers := len(symbols)) == 1:
        return subcarriers.joined(symbols, roll_off, centres, centres), True
    lasers_rad, turns_rad, slips = subcarriers.common_carrier(np.array([one.phase_rad for one in tracked]))
    symbols = [own * phasor(slip * (np.pi / 2)) for own, slip in zip(symbols, slips, strict=True)]
    halves = np.arange(2 * len(lasers_rad)) / 2
    still = [
        timing.resampled(field)[:, LEAD:][:, : len(halves)] * phasor(-lasers_rad.repeat(2) - turn_rad * halves)
        for field, turn_rad in zip(fields, turns_rad, strict=True)
    ]
    starts_rad = 2 * np.pi * centres * carriers * timing.source(LEAD)
    per_sample_rad = 2 * np.pi * centres * timing.stretch + turns_rad / (2 * carriers)
    symbols, is_sure = subcarriers.continued(np.array(still), symbols, roll_off)
    return subcarriers.joined(symbols, roll_off, starts_rad, per_sample_rad), is_sure


def _y_delay_symbols(waveforms: Array, first: Tracked, signal: Signal, beta2s: Array | None) -> int | None:
    """How late Y is in the `waveforms`, in symbols of one subcarrier. That of the `first` holds for all."""
    by_pilots, (received, reference, likeliest) = y_delay.by_pilots(first.soft), waveforms
    if beta2s is None:
        return by_pilots
    step = 2 * signal.subcarriers
    return y_delay.by_kerr_effect(received - reference, likeliest, signal.baud_hz, beta2s, step, by_pilots)
