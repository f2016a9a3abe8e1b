"""Carrier phase recovery against a known waveform, with a window that follows the measured phase noise."""

import math
from dataclasses import dataclass

import numpy as np

from rxdsp.errors import MismatchError
from rxdsp.jit import kernel
from rxdsp.link import Array
from rxdsp.outgoing import empty_field

BLOCK_SYMBOLS = 16
BLOCK = 2 * BLOCK_SYMBOLS
# Twice the window that minimises the phase error, to leave more of the fibre's nonlinear phase in place.
CAUTION = 2.0
MIN_WINDOW, MAX_WINDOW = 64, 16384


@dataclass(frozen=True)
class Recovered:
    """`field` has unit gain against the waveform. `window` is in symbols, and `noise` is 1 / SNR.

    The offset is in cycles per symbol, and the variance of the phase's random walk in rad^2 per symbol.
    """

    field: Array
    window: float
    offset_per_symbol: float
    variance_per_symbol: float
    noise: float


def smoother_response(cycles_per_symbol: Array, window: float) -> Array:
    """The share of the phase at each frequency that `recover` follows, and so removes.

    Block sums, a two-sided exponential of time constant window / 4, and straight lines between blocks.
    """
    response, followed = np.zeros(np.shape(cycles_per_symbol)), abs(cycles_per_symbol) < 0.5 / BLOCK_SYMBOLS
    keep, x = math.exp(-4 * BLOCK_SYMBOLS / window), np.asarray(cycles_per_symbol)[followed] * BLOCK_SYMBOLS
    response[followed] = (1 - keep) ** 2 / (1 - 2 * keep * np.cos(2 * np.pi * x) + keep**2) * np.sinc(x) ** 3
    return response


def recover(field: Array, waveform: Array, start: int, window: float | None = None) -> Recovered:
    """Remove the carrier from `field`, whose first sample is the periodic `waveform`'s sample `start`.

    For a random walk of variance Q per symbol seen through noise of variance R, the Wiener smoother is a two-sided
    exponential of time constant sqrt(R / Q) (Ip and Kahn, J. Lightwave Technol. 25, 2007). Both arrays are
    (polarisations, samples), at two samples per symbol. `window` is four time constants, in symbols.
    """
    sums, power = np.empty(field.shape[1] // BLOCK, np.complex64), np.empty(field.shape[1] // BLOCK, np.float32)
    wrapped = np.concatenate([waveform, waveform[:, :BLOCK]], axis=1)
    _correlate(field, wrapped, start % waveform.shape[1], sums, power)
    _check_steady(sums, power)
    turn_rad, walk = _frequency_and_walk(sums)
    steps = sums[1:] * sums[:-1].conj()
    scatter = float(np.var(steps.imag) / steps.real.mean() ** 2)
    # The walk itself adds 2/3 of its variance over a block to the step between block means.
    noise = max(scatter - 2 / 3 * walk * BLOCK_SYMBOLS, scatter / 3) / 2 * BLOCK_SYMBOLS
    window = window or float(np.clip(CAUTION * 4 * math.sqrt(noise / walk), MIN_WINDOW, MAX_WINDOW))
    carrier, gain = _follow(sums, turn_rad, math.exp(-4 * BLOCK_SYMBOLS / window))
    out = empty_field(len(field), len(sums) * BLOCK)
    _derotate(field, carrier, np.float32(power.sum(dtype=float) / gain), out)
    return Recovered(out, window, turn_rad / (2 * np.pi * BLOCK_SYMBOLS), walk, 2 * noise * len(field))


def _grouped(sums: Array, size: int) -> Array:
    """The sums of each `size` neighbours. What is left over at the end is dropped."""
    return np.asarray(sums[: len(sums) // size * size].reshape(-1, size).sum(axis=1))


def _check_steady(sums: Array, power: Array) -> None:
    """Refuse a capture in part of which the `sums` fade. They are held against the sent `power`: frames have gaps."""
    sent = _grouped(power[1:] * power[:-1], 128)
    steps = np.where(sent > 0.1 * np.median(sent), _grouped((sums[1:] * sums[:-1].conj()).real, 128), np.nan) / sent
    steps = np.nan_to_num(steps, nan=np.nanmedian(steps))
    lost = steps < 0.25 * np.percentile(steps, 90)
    if lost.any() or not steps.min() > 0:
        raise MismatchError(
            f"The pattern is missing from {max(lost.mean(), 0.01):.0%} of the capture, first "
            f"{lost.argmax() / len(lost):.0%} of the way in. Check that the file is whole, the light steady, and "
            "signal.reference one full period. For symbols that were sent once, set signal.reference_repeats = false."
        )


def _frequency_and_walk(sums: Array) -> tuple[float, float]:
    """The mean turn of `sums` in rad per block, and Q in rad^2 per symbol.

    Q is the slope of the phase difference's variance against lag, at lags longer than the nonlinear phase remembers.
    """
    turn_rad = float(np.angle(np.vdot(sums[:-1], sums[1:])))
    phase = np.unwrap(np.angle(_grouped(sums, 4) * np.exp(-4j * turn_rad * np.arange(len(sums) // 4))))
    short = min(32, len(phase) // 32)
    near, far = (np.var(phase[lag:] - phase[:-lag]) for lag in (short, 3 * short))
    walk = max(float(far - near) / (2 * short * 4 * BLOCK_SYMBOLS), 1e-12)
    return turn_rad + float(phase[-1] - phase[0]) / (4 * (len(phase) - 1)), walk


@kernel
def _correlate(field: Array, wrapped: Array, start: int, sums: Array, power: Array) -> None:
    """For each block, sums = sum field conj(waveform) and power = sum |waveform|^2, over its samples and all rows.

    `wrapped` is one period (rows, samples) followed by its first BLOCK samples, and the field begins at its `start`.
    """
    period = wrapped.shape[1] - BLOCK
    for block in range(len(sums)):
        real = imag = energy = np.float32(0)
        for row in range(len(field)):
            z, a = field[row, block * BLOCK :], wrapped[row, start:]
            for k in range(BLOCK):
                real += z[k].real * a[k].real + z[k].imag * a[k].imag
                imag += z[k].imag * a[k].real - z[k].real * a[k].imag
                energy += a[k].real ** 2 + a[k].imag ** 2
        sums[block], power[block] = complex(real, imag), energy
        start += BLOCK - period * (start + BLOCK >= period)


@kernel
def _follow(sums: Array, turn_rad: float, keep: float) -> tuple[Array, float]:
    """The carrier as a unit phasor at each block, and the real sum of the blocks once it is removed.

    At block n it has the angle of sum_m sums[m] keep^|n - m| exp(j turn (n - m)), from one pass in each direction.
    """
    forward, carrier = np.empty(len(sums), np.complex128), np.empty(len(sums), np.complex64)
    factor, state, gain = keep * np.exp(1j * turn_rad), 0j, 0.0
    for block in range(len(sums)):
        state = forward[block] = state * factor + sums[block]
    state = 0j
    for block in range(len(sums) - 1, -1, -1):
        state *= np.conj(factor)
        total = forward[block] + state
        carrier[block] = total * (1 / np.sqrt(total.real**2 + total.imag**2 + 1e-30))
        gain += (sums[block] * np.conj(carrier[block])).real
        state += sums[block]
    return carrier, gain


@kernel
def _derotate(field: Array, carrier: Array, scale: np.float32, out: Array) -> None:
    """out = scale field conj(carrier), as (rows, blocks * BLOCK).

    `carrier` (blocks,) runs in straight lines between the blocks' centres, and is held beyond the first and the last.
    """
    half = BLOCK // 2
    along = ((np.arange(BLOCK) + 0.5) / BLOCK).astype(np.float32)
    for row in range(len(field)):
        for k in range(half):
            out[row, k] = field[row, k] * np.conj(carrier[0]) * scale
            last = out.shape[1] - 1 - k
            out[row, last] = field[row, last] * np.conj(carrier[-1]) * scale
        for block in range(len(carrier) - 1):
            base = np.conj(carrier[block]) * scale
            slope = np.conj(carrier[block + 1]) * scale - base
            source, target = field[row, block * BLOCK + half :], out[row, block * BLOCK + half :]
            for k in range(BLOCK):
                target[k] = source[k] * complex(base.real + slope.real * along[k], base.imag + slope.imag * along[k])
