"""Rebuilding what was sent from the traffic itself."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.optimize import brentq
from scipy.special import ndtr

from rxdsp.dsp import lattice
from rxdsp.dsp.timing import recover_timing
from rxdsp.errors import CaptureError
from rxdsp.jit import kernel
from rxdsp.link import Array
from rxdsp.modulation import qam_side

TAPS = 32
START_SYMBOLS = 1 << 14
SETTLE_SYMBOLS = 40_000
CARRIER_WINDOW = 256
SETTLING_STEP, TRACKING_STEP = 1e-3, 2e-4
LOOP_GAIN = 0.012
BOUNDARY_WIDTH = 0.05


@dataclass(frozen=True)
class Decided:
    """Input sample `anchor` lies at sample `position` of the waveform that `symbols` make.

    Noise measured against `symbols` reads high by `noise_gain`, since their correction magnifies it too.
    """

    symbols: Array
    anchor: float
    position: float
    error_rate: float
    noise_gain: float
    hidden_share: float


def decide(field: Array, modulation: str, roll_off: float, max_error_rate: float) -> Decided:
    """Symbols from a field at two samples a symbol, free of dispersion and of most frequency offset.

    Wrong decisions follow the perturbation, and so hide a share k of it: the pitch times the density of the soft
    symbols r on the decision boundaries. The symbols returned are d - k / (1 - k) (r - d), against which the
    perturbation has its full size again. They also spoil each of the three factors in a column of G, by half the
    errors' share of the power, and that is made up in the same way.
    """
    side = qam_side(modulation)
    assert side is not None
    timed = recover_timing(field, roll_off)
    soft = _equalised(timed.field, lattice.pitches(side, modulation.startswith("pcs")), side)
    axes = soft.view(np.float32)
    nearest = _nearest(axes, side)
    hidden, error_rate, margin = _boundary_statistics(axes, nearest, side)
    if not error_rate <= max_error_rate:
        rate = f"about {error_rate:.1%}" if error_rate < 0.3 else "above 30%"
        raise CaptureError(
            f"The symbol error rate is {rate}, too high for blind mode: the profile would be biased. Check "
            "signal.modulation, raise the SNR, or give the sent symbols as signal.reference."
        )
    gain = (1 + 1.5 * error_rate / (2 * np.mean(nearest[:, :SETTLE_SYMBOLS] ** 2))) / (1 - hidden)
    symbols = (nearest - np.float32(gain - 1) * (axes - nearest)).view(np.complex64)
    middle = symbols.shape[1]
    noise_gain = (1 - 2 * hidden / (margin**2 + 2)) * float(gain) ** 2
    anchor = timed.first + (middle + TAPS // 2) * timed.stretch
    return Decided(symbols, anchor, middle, error_rate, noise_gain, hidden)


def _equalised(field: Array, pitches: Array, side: int) -> Array:
    """Soft symbols on a lattice of pitch 1. Symbol n is centred on sample 2 n + TAPS / 2."""
    count = fft.prev_fast_len((field.shape[1] - TAPS) // 2)  # later stages transform all the symbols at once
    first = field[:, TAPS // 2 :: 2][:, :START_SYMBOLS]
    matrix, pitch = lattice.find_state(first, pitches)
    turn_rad, phases_rad = lattice.find_carrier(matrix @ first, pitch, CARRIER_WINDOW)
    taps = np.zeros((len(field), len(field), TAPS), np.complex64)
    taps[:, :, TAPS // 2] = np.exp(-1j * phases_rad)[:, None] * matrix / pitch
    loop, soft = np.array([0.0, turn_rad]), np.empty((len(field), count), np.complex64)
    settle = min(SETTLE_SYMBOLS, count)
    # Out and back, so that the equaliser has settled when the first symbol is decided.
    for start, stop, step in (
        (0, settle, SETTLING_STEP),
        (settle - 1, -1, SETTLING_STEP / 2),
        (0, count, TRACKING_STEP),
    ):
        _track(field, taps, loop, start, stop, np.float32(step), np.float32((side - 1) / 2), np.float32(pitch**2), soft)
    # Least squares shrinks the symbols by the noise's share of their power.
    some = soft[:, :SETTLE_SYMBOLS].view(np.float32)
    nearest = _nearest(some, side)
    return np.asarray(soft * np.float32(np.sum(nearest**2) / np.sum(nearest * some)))


def _nearest(axes: Array, side: int) -> Array:
    return np.asarray(np.clip(np.floor(axes) + np.float32(0.5), (1 - side) / 2, (side - 1) / 2))


@kernel
def _track(
    field: Array,
    taps: Array,
    loop: Array,
    start: int,
    stop: int,
    step: np.float32,
    top: np.float32,
    scale: np.float32,
    soft: Array,
) -> None:
    """Decision-directed LMS, with one second-order phase loop for both polarisations, so that they slip together."""
    rows, direction = len(field), 1 if stop > start else -1
    phase, turn, half = loop[0], loop[1], np.float32(0.5)
    for n in range(start, stop, direction):
        carrier, lead = np.complex64(np.exp(1j * phase)), np.float32(0)
        for row in range(rows):
            total = np.complex64(0)
            for source in range(rows):
                w, x = taps[row, source], field[source, 2 * n :]
                for k in range(TAPS):
                    total += w[k] * x[k]
            r = soft[row, n] = total * np.conj(carrier)
            d = complex(min(max(np.floor(r.real) + half, -top), top), min(max(np.floor(r.imag) + half, -top), top))
            lead += (r * np.conj(d)).imag
            push = np.complex64((d - r) * carrier * step)
            for source in range(rows):
                w, x = taps[row, source], field[source, 2 * n :]
                for k in range(TAPS):
                    w[k] += push * np.conj(x[k])
        error = LOOP_GAIN * lead * scale / rows
        turn += direction * error * LOOP_GAIN / 64
        phase += direction * turn + error
    loop[0], loop[1] = phase - direction * turn, turn


def _boundary_statistics(axes: Array, nearest: Array, side: int) -> tuple[float, float, float]:
    """k; the symbol error rate that Gaussian noise with that density on the boundaries causes; and x.

    With x the half pitch in standard deviations and b the boundaries beside a level, k = 2 b x phi(x).
    """
    inner = abs(axes) < (side - 1) / 2
    hidden = np.count_nonzero(inner & (abs(axes - nearest) > 0.5 - BOUNDARY_WIDTH / 2)) / axes.size / BOUNDARY_WIDTH
    beside = 2 - float(np.mean(abs(nearest) == (side - 1) / 2))

    def mismatch(x: float) -> float:
        return 2 * beside * x * math.exp(-x * x / 2) / math.sqrt(2 * math.pi) - hidden

    if hidden == 0 or not mismatch(1) > 0:
        return hidden, float(hidden != 0), math.inf
    margin = float(brentq(mismatch, 1, 12))
    return hidden, float(2 * beside * ndtr(-margin)), margin
