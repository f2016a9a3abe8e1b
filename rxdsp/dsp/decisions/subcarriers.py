"""Digital subcarriers: parting them for the decisions, and joining those into the one waveform that was sent.

Each is decided by itself, so it comes with its own order of X and Y, delays in whole symbols, phases and frequency.
The Kerr effect depends on all of those. They are chosen so that the link's response runs on smoothly from one
subcarrier to the next, as that of any fibre does.
"""

import numpy as np
from scipy import fft
from scipy.linalg import expm, logm
from scipy.ndimage import uniform_filter1d

from rxdsp.dsp import fourier
from rxdsp.dsp.frontend.lanes import peak_position
from rxdsp.dsp.recovery.jones import adjoint
from rxdsp.dsp.recovery.quality import fit_bands
from rxdsp.link import Array, phasor
from rxdsp.modulation import fft_bins, pulse_spectrum

# The response is measured on so many symbols, in bands across one subcarrier's rate. The outer few give an edge.
RESPONSE_SYMBOLS, BANDS, EDGE_BANDS = 1 << 14, 16, 4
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


def _response(field: Array, symbols: Array, roll_off: float) -> Array:
    """The unitary part (BANDS, rows, rows) of the least-squares response from `symbols` to the `field`, mid-record."""
    count = min(RESPONSE_SYMBOLS, symbols.shape[1] // BANDS * BANDS)
    first, bins = (symbols.shape[1] - count) // 2, np.arange(count) - count // 2
    got = fourier.fft(field[:, 2 * first : 2 * (first + count)])[:, bins]
    sent = pulse_spectrum(symbols[:, first : first + count], roll_off, 2 * count)[:, bins]
    left, _, right = np.linalg.svd(fit_bands(got, sent, BANDS)[0])
    return np.asarray(left @ right)


def _at_edge(response: Array, side: int, roll_off: float) -> tuple[Array, Array]:
    """The response where the skirt on this `side` ends, by straight extrapolation; and each row's delay in symbols."""
    bands = np.arange(BANDS)[::side][-EDGE_BANDS:][::side]
    left, _, right = np.linalg.svd(np.sum(adjoint(response[bands[:-1]]) @ response[bands[1:]], axis=0))
    per_band, edge = logm(left @ right), (BANDS - 1 + side * (1 + roll_off) * BANDS) / 2
    at_edge = np.mean([response[band] @ expm(per_band * (edge - band)) for band in bands], axis=0)
    return at_edge, -np.diag(per_band).imag * BANDS / (2 * np.pi)


def continued(fields: Array, symbols: list[Array], roll_off: float) -> list[Array]:
    """The `symbols` (..., polarisations, count) of each subcarrier, as the first one's order, delays and phases imply.

    `fields` are free of all carriers, and their sample 2 n is near symbol n. They follow the last of the first axis.
    """
    found = symbols[:1]
    for below, field, own in zip(fields, fields[1:], symbols[1:], strict=False):
        wanted, wanted_delays = _at_edge(_response(below, found[-1][-1], roll_off), 1, roll_off)
        for _ in range(2):  # The delays show only once X and Y are in order, and the phases once the delays are right.
            edge, delays = _at_edge(_response(field, own[-1], roll_off), -1, roll_off)
            order = abs(adjoint(edge) @ wanted).argmax(axis=0)[0] ^ np.arange(len(field))
            late = np.rint(delays[order] - wanted_delays).astype(int)
            own = np.stack([np.roll(own[:, row], shift, axis=-1) for row, shift in zip(order, late, strict=True)], 1)
        edge = _at_edge(_response(field, own[-1], roll_off), -1, roll_off)[0]
        found.append(own * phasor(np.angle(np.diag(adjoint(wanted) @ edge)))[:, None])
    return found


def joined(symbols: list[Array], roll_off: float, starts_rad: Array, turns_rad: Array) -> Array:
    """The waveform of all subcarriers' `symbols` (..., count), each carrier with that phase and turn per sample."""
    count, points = len(symbols), 2 * len(symbols) * symbols[0].shape[-1]
    total = np.zeros((*symbols[0].shape[:-1], points), np.complex64)
    for own, start_rad, turn_rad in zip(symbols, starts_rad, turns_rad, strict=True):
        waveform = fourier.ifft(pulse_spectrum(own, roll_off, points), overwrite_x=True)
        total += waveform * phasor(start_rad + turn_rad * np.arange(points)) if count > 1 else waveform
    return total
