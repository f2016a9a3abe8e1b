"""Rebuilding what was sent from the traffic itself."""

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from rxdsp.config.optics import Signal
from rxdsp.dsp import fourier
from rxdsp.dsp.decisions import subcarriers, y_delay
from rxdsp.dsp.decisions.quality import DecisionQuality
from rxdsp.dsp.decisions.response import RESPONSE_SYMBOLS, Response
from rxdsp.dsp.decisions.soft import soft_decisions
from rxdsp.dsp.decisions.timing import POINTS, Timing
from rxdsp.dsp.decisions.tracking import LEAD, Tracked, equalised
from rxdsp.dsp.reference import traffic
from rxdsp.link import Array, phasor


@dataclass(frozen=True)
class Decided:
    """Input sample `anchor` lies at sample `position` of the waveforms, which are (polarisations, samples).

    The perturbation has its full size against the `reference`, which has unit power. The `likeliest` waveform, on the
    same scale, is what goes through the fibre model (soft.py). Where `traffic`, (samples / 2,), is false, nothing was
    decided, and both are as they were received. `mistimed` is the chance that a delay between X and Y, or between
    subcarriers, is wrong.
    """

    reference: Array
    likeliest: Array
    traffic: Array
    anchor: float
    position: float
    quality: DecisionQuality
    mistimed: float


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
    waveforms, misjoined = _waveforms(symbols, tracked, fields, centres, timing, signal.roll_off)
    is_plain = np.all([one.plain for one in tracked], axis=0).repeat(carriers)
    chances = _y_delay_chances(waveforms, symbols[0][-1], tracked[0], fields[0], timing, signal, first_beta2s)
    if late := int(y_delay.DELAYS[chances.argmax()]) * carriers:
        waveforms[:, 1], is_plain = np.roll(waveforms[:, 1], -2 * late, axis=-1), is_plain & np.roll(is_plain, -late)
    _, reference, likeliest = waveforms / np.sqrt(np.mean(abs(waveforms[1]) ** 2, axis=1, keepdims=True))
    anchor, quality = carriers * float(timing.source(count + LEAD)), DecisionQuality.mean([d.quality for d in decided])
    mistimed = 1 - (1 - misjoined) * float(chances.max())
    return Decided(reference, likeliest, is_plain, anchor, carriers * count, quality, mistimed)


def _without_carrier(field: Array, timing: Timing, phase_rad: Array, turn_rad: float = 0.0) -> Array:
    """The start of one subcarrier's `field`, as `Response.of` takes it. The carrier's phase and turn are per symbol."""
    halves = np.arange(2 * len(phase_rad := phase_rad[:RESPONSE_SYMBOLS])) / 2
    still = timing.resampled(field[:, : len(halves) + 2 * POINTS])[:, LEAD:][:, : len(halves)]
    return np.asarray(still * phasor(-phase_rad.repeat(2) - turn_rad * halves))


def _waveforms(
    symbols: list[Array], tracked: list[Tracked], fields: Array, centres: Array, timing: Timing, roll_off: float
) -> tuple[Array, float]:
    """Of each subcarrier's `SoftDecisions.symbols` together, and the chance that they do not meet as they were sent.

    `centres` are in cycles per sample of the input.
    """
    if (carriers := len(symbols)) == 1:
        return subcarriers.joined(symbols, roll_off, centres, centres), 0.0
    lasers_rad, turns_rad, slips = subcarriers.common_carrier(np.array([one.phase_rad for one in tracked]))
    symbols = [own * phasor(slip * (np.pi / 2)) for own, slip in zip(symbols, slips, strict=True)]
    still = [_without_carrier(field, timing, lasers_rad, turn) for field, turn in zip(fields, turns_rad, strict=True)]
    starts_rad = 2 * np.pi * centres * carriers * timing.source(LEAD)
    per_sample_rad = 2 * np.pi * centres * timing.stretch + turns_rad / (2 * carriers)
    symbols, misjoined = subcarriers.continued(np.array(still), symbols, roll_off)
    return subcarriers.joined(symbols, roll_off, starts_rad, per_sample_rad), misjoined


def _y_delay_chances(
    waveforms: Array, symbols: Array, first: Tracked, field: Array, timing: Timing, signal: Signal, beta2s: Array | None
) -> Array:
    """Of each of `y_delay.DELAYS` in the `waveforms`, in symbols of one subcarrier.

    That of the `first` holds for all. It has these likeliest `symbols`, and that `field`.
    """
    if len(field) == 1:
        return np.asarray(y_delay.DELAYS == 0, float)
    if (log_prior := y_delay.by_pilots(first.soft)) is None:
        still = _without_carrier(field, timing, first.phase_rad)
        log_prior = y_delay.by_dgd(Response.of(still, symbols, signal.roll_off, y_delay.BANDS))
    if beta2s is None:
        return np.asarray(softmax(log_prior))
    (received, reference, likeliest), step = waveforms, 2 * signal.subcarriers
    return y_delay.with_kerr_effect(log_prior, received - reference, likeliest, signal.baud_hz, beta2s, step)
