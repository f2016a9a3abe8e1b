"""Digital subcarriers: parting them for the decisions, and joining those into the one waveform that was sent.

Each is decided by itself, so it comes with its own order of X and Y, delays in whole symbols, phases and frequency.
The Kerr effect depends on all of those. They are chosen so that the link's response runs on smoothly from one
subcarrier to the next, as that of any fibre does.
"""

import math

import numpy as np
from scipy import fft
from scipy.ndimage import uniform_filter1d
from scipy.special import logsumexp

from rxdsp.dsp import fourier
from rxdsp.dsp.decisions.pilots import PERIODS, PILOT_NATS, folded_power
from rxdsp.dsp.decisions.response import Response
from rxdsp.dsp.frontend.lanes import peak_position
from rxdsp.link import Array, phasor
from rxdsp.modulation import fft_bins, pulse_spectrum

# Of all subcarriers together, and the fewest of one. PMD must turn the response only a little within a band.
ALL_BANDS, LEAST_BANDS = 96, 16
# On each side of a junction.
NEAR_BANDS = 8
# In symbols: how far one subcarrier's decisions may lie from its neighbour's, and how wide PMD may make a pulse.
DELAYS, SPREADS = np.arange(-6, 7), np.geomspace(0.05, 4, 14)
# In the response, from what a smooth curve leaves out: 1 % in amplitude.
LEAST_NOISE = 1e-4
SLIP_SYMBOLS = 128


def centres_baud(count: int, roll_off: float) -> Array:
    """Of `count` subcarriers whose skirts touch, in units of the symbol rate that they share."""
    return np.asarray((np.arange(count) - (count - 1) / 2) * (1 + roll_off) / count)


def parted(field: Array, count: int, roll_off: float) -> tuple[Array, Array]:
    """Each subcarrier at two samples per its own symbol, (count, polarisations, samples); and where each lay.

    That is in cycles per sample of the `field`, which has two per symbol of all together.
    """
    if count == 1:
        return field[None], np.zeros(1)
    points = fourier.smooth_below(field.shape[1] // count)
    spectrum, bins = (
        fourier.fft(field[:, : count * points]),
        np.rint(centres_baud(count, roll_off) * count * points / 2),
    )
    parts = spectrum[:, bins.astype(int)[:, None] + fft_bins(points)].swapaxes(0, 1)
    return fourier.ifft(np.ascontiguousarray(parts)), bins / (count * points)


def common_carrier(phases_rad: Array) -> tuple[Array, Array, Array]:
    """From each subcarrier's tracked phase, (subcarriers, symbols): the lasers', and each one's turn per symbol beyond.

    Third come the quarter turns by which each has slipped against the first, (subcarriers, symbols).
    """
    apart, symbols = phases_rad - phases_rad[0], np.arange(phases_rad.shape[1])
    fourth = uniform_filter1d(np.exp(4j * apart), SLIP_SYMBOLS)[:, ::SLIP_SYMBOLS]
    size = fft.next_fast_len(16 * fourth.shape[1])
    turns_rad = 2 * np.pi * peak_position(abs(fft.fft(fourth, size)) ** 2) / (4 * size * SLIP_SYMBOLS)
    left = apart - np.outer(turns_rad, symbols)
    left -= np.angle(np.exp(4j * left).sum(axis=1, keepdims=True)) / 4
    slips = np.rint(uniform_filter1d(left, SLIP_SYMBOLS // 4) / (np.pi / 2))
    turns_rad -= turns_rad.mean()
    return np.mean(phases_rad - slips * (np.pi / 2), axis=0), turns_rad, slips.astype(int)


def _junction(below: Response, above: Response, roll_off: float) -> tuple[Array, Array]:
    """The log-likelihood that a sent row `above` continues one `below`, and the phase in rad that it then needs.

    Both are (row below, row above, DELAYS). Across the junction, a column v of the response is taken for a Gaussian
    process whose impulse response has the RMS width s, as PMD gives it (Karlsson and Brentel, Opt. Lett. 24, 1999):

        K(f, g) = exp(-2 pi^2 s^2 (f - g)^2) / rows + noise,     ln L = -v' inv(K) v - rows ln det K

    once its mean delay is out. That is averaged over the SPREADS s. The columns of a unitary matrix repeat each other's
    evidence, so each counts 1 / rows.
    """
    half, rows = NEAR_BANDS, below.matrices.shape[1]
    f_baud = np.r_[below.f_baud[-half:] - (1 + roll_off) / 2, above.f_baud[:half] + (1 + roll_off) / 2]
    noise = np.diag(np.r_[below.noise[-half:], above.noise[:half]] + LEAST_NOISE)
    covariances = np.exp(-2 * (np.pi * SPREADS[:, None, None] * (f_baud[:, None] - f_baud)) ** 2) / rows + noise
    turns = np.sum(below.matrices[-half:][1:] * below.matrices[-half:][:-1].conj(), axis=(0, 1))
    undelayed = np.exp(-1j * np.outer(np.angle(turns), f_baud) / (f_baud[1] - f_baud[0]))
    lower = np.einsum("bri,ib->irb", below.matrices[-half:], undelayed[:, :half])
    upper = np.einsum("dbrj,ib->ijdrb", above.with_delays(DELAYS)[:, :half], undelayed[:, half:])
    lower, inverses = lower[:, None, None], np.linalg.inv(covariances)[:, None, None, None]
    own = np.vecdot(lower, lower @ inverses[..., :half, :half]) + np.vecdot(upper, upper @ inverses[..., half:, half:])
    shared = -np.vecdot(lower @ inverses[..., :half, half:], upper).sum(axis=-1)
    logs = 2 * abs(shared) - own.real.sum(axis=-1) - rows * np.linalg.slogdet(covariances)[1][:, None, None, None]
    return logsumexp(logs / rows, axis=0), np.angle(np.take_along_axis(shared, logs.argmax(axis=0)[None], 0)[0])


def _pilots_meet(below: Array, above: Array) -> Array:
    """Whether the pilots in two subcarriers' soft symbols would come together, as (row below, row above, DELAYS)."""
    lower, upper = (folded_power(x.real**2 + x.imag**2) for x in (below, above))
    # Weak pilots may show at a multiple of their period.
    if lower is None or upper is None or (period := math.gcd(lower.shape[1], upper.shape[1])) < PERIODS[0]:
        return np.zeros((len(below), len(above), len(DELAYS)), bool)
    return np.asarray((np.subtract.outer(lower.argmax(1), upper.argmax(1))[..., None] - DELAYS) % period == 0)


def continued(fields: Array, symbols: list[Array], roll_off: float) -> tuple[list[Array], float]:
    """Each subcarrier's `SoftDecisions.symbols`, as the first one's order, delays and phases imply.

    Second comes the chance that one of them is out of order or mistimed. `fields` are as `Response.of` takes them.
    """
    found, bands, chance = symbols[:1], max(ALL_BANDS // len(symbols), LEAST_BANDS), 1.0
    rows = np.arange(fields.shape[1])
    for below, field, own in zip(fields, fields[1:], symbols[1:], strict=False):
        responses = (Response.of(x, one[-1], roll_off, bands) for x, one in ((below, found[-1]), (field, own)))
        logs, phases_rad = _junction(next(responses), next(responses), roll_off)
        logs += PILOT_NATS * _pilots_meet(found[-1][0], own[0])
        orders = [np.roll(rows, swap) for swap in rows]
        totals = np.array([logsumexp(logs[rows, order], axis=1).sum() for order in orders])
        order = orders[totals.argmax()]
        best = logs[rows, order].argmax(axis=1)
        chance *= np.exp(logs[rows, order, best].sum() - logsumexp(totals))
        moved = [np.roll(own[:, row], delay, axis=-1) for row, delay in zip(order, DELAYS[best], strict=True)]
        found.append(np.stack(moved, axis=1) * phasor(phases_rad[rows, order, best])[:, None])
    return found, float(1 - chance)


def joined(symbols: list[Array], roll_off: float, starts_rad: Array, turns_rad: Array) -> Array:
    """The waveform of all subcarriers' `symbols` (..., count), each carrier with that phase and turn per sample."""
    count, points = len(symbols), 2 * len(symbols) * symbols[0].shape[-1]
    total = np.zeros((*symbols[0].shape[:-1], points), np.complex64)
    for own, start_rad, turn_rad in zip(symbols, starts_rad, turns_rad, strict=True):
        waveform = fourier.ifft(pulse_spectrum(own, roll_off, points), overwrite_x=True)
        total += waveform * phasor(start_rad + turn_rad * np.arange(points)) if count > 1 else waveform
    return total
