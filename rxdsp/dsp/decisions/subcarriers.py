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
from rxdsp.dsp.decisions.pilots import folded_power
from rxdsp.dsp.frontend.lanes import peak_position
from rxdsp.dsp.recovery.jones import adjoint
from rxdsp.dsp.recovery.quality import fit_bands
from rxdsp.link import Array, phasor
from rxdsp.modulation import fft_bins, pulse_spectrum

# The response is measured on so many symbols, in bands that reach so far into the skirts. The outer few give an edge.
RESPONSE_SYMBOLS, SKIRT_SHARE, EDGE_BANDS = 1 << 16, 0.7, 4
# Of all subcarriers together, and the fewest of one. PMD must turn the response only a little within an edge.
ALL_BANDS, LEAST_BANDS = 96, 16
# Beyond this, in amplitude between X and Y or in symbols, two edges do not show how they meet.
MOST_MISMATCH = 0.35
# In symbols. Pilots that are further from what the edges say were not sent at one time; or leave a doubt.
PILOT_REACH, PILOT_DOUBT = 2, 0.8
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


def _response(field: Array, symbols: Array, roll_off: float, bands: int) -> Array:
    """The unitary part (bands, rows, rows) of the least-squares response from `symbols` to the `field`, mid-record."""
    count = fourier.smooth_below(min(RESPONSE_SYMBOLS, symbols.shape[1]))
    first, width = (symbols.shape[1] - count) // 2, round(count * (1 + SKIRT_SHARE * roll_off) / bands) * bands
    bins = np.arange(width) - width // 2
    got = fourier.fft(field[:, 2 * first : 2 * (first + count)])[:, bins]
    sent = pulse_spectrum(symbols[:, first : first + count], roll_off, 2 * count)[:, bins]
    left, _, right = np.linalg.svd(fit_bands(got, sent, bands)[0])
    return np.asarray(left @ right)


def _at_edge(response: Array, side: int, roll_off: float) -> tuple[Array, Array]:
    """The response where the skirt on this `side` ends, by straight extrapolation; and each row's delay in symbols."""
    bands, per_rate = (
        np.arange(len(response))[::side][-EDGE_BANDS:][::side],
        len(response) / (1 + SKIRT_SHARE * roll_off),
    )
    left, _, right = np.linalg.svd(np.sum(adjoint(response[bands[:-1]]) @ response[bands[1:]], axis=0))
    per_band, edge = logm(left @ right), (len(response) - 1 + side * (1 + roll_off) * per_rate) / 2
    at_edge = np.mean([response[band] @ expm(per_band * (edge - band)) for band in bands], axis=0)
    return at_edge, -np.diag(per_band).imag * per_rate / (2 * np.pi)


def _pilots_ahead(soft: Array, other: Array) -> Array | None:
    """By how many symbols the pilots in each row of `soft` come before the `other`'s. None unless both have them."""
    own, theirs = (folded_power(x.real**2 + x.imag**2) for x in (soft, other))
    if own is None or theirs is None or own.shape != theirs.shape:
        return None
    period = own.shape[1]
    return np.asarray((theirs.argmax(axis=1) - own.argmax(axis=1) + period // 2) % period - period // 2)


def continued(fields: Array, symbols: list[Array], roll_off: float) -> tuple[list[Array], bool]:
    """Each subcarrier's `SoftDecisions.symbols`, as the first one's order, delays and phases imply; and if it is sure.

    `fields` are free of all carriers, and their sample 2 n is near symbol n.
    """
    found, bands, mismatches = symbols[:1], max(ALL_BANDS // len(symbols), LEAST_BANDS), []

    def edge_of(field: Array, own: Array, side: int) -> tuple[Array, Array]:
        return _at_edge(_response(field, own[-1], roll_off, bands), side, roll_off)

    def moved(own: Array, order: Array, late: Array) -> Array:
        return np.stack([np.roll(own[:, row], int(shift), axis=-1) for row, shift in zip(order, late, strict=True)], 1)

    for below, field, own in zip(fields, fields[1:], symbols[1:], strict=False):
        (wanted, wanted_delays), rows = edge_of(below, found[-1], 1), np.arange(len(field))
        for _ in range(2):  # The delays show only once X and Y are in order, and the phases once the delays are right.
            edge, delays = edge_of(field, own, -1)
            order = abs(adjoint(edge) @ wanted).argmax(axis=0)[0] ^ rows
            late = delays[order] - wanted_delays
            own, late = moved(own, order, np.rint(late)), late - np.rint(late)
        ahead = _pilots_ahead(own[0], found[-1][0])
        if ahead is not None and abs(ahead).max() <= PILOT_REACH:
            own, late = moved(own, rows, ahead), np.trunc((ahead - late) / PILOT_DOUBT)
        meeting = adjoint(wanted) @ edge_of(field, own, -1)[0]
        found.append(own * phasor(np.angle(np.diag(meeting)))[:, None])
        mismatches += [*abs(late), abs(meeting - np.diag(np.diag(meeting))).max()]
    return found, bool(max(mismatches) < MOST_MISMATCH)


def joined(symbols: list[Array], roll_off: float, starts_rad: Array, turns_rad: Array) -> Array:
    """The waveform of all subcarriers' `symbols` (..., count), each carrier with that phase and turn per sample."""
    count, points = len(symbols), 2 * len(symbols) * symbols[0].shape[-1]
    total = np.zeros((*symbols[0].shape[:-1], points), np.complex64)
    for own, start_rad, turn_rad in zip(symbols, starts_rad, turns_rad, strict=True):
        waveform = fourier.ifft(pulse_spectrum(own, roll_off, points), overwrite_x=True)
        total += waveform * phasor(start_rad + turn_rad * np.arange(points)) if count > 1 else waveform
    return total
