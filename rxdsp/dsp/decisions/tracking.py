"""The decision-directed equaliser of blind mode. It also takes out the transmitter's IQ faults and compression."""

import numpy as np

from rxdsp.dsp.decisions import lattice
from rxdsp.dsp.reference import traffic
from rxdsp.errors import SignalError
from rxdsp.jit import kernel
from rxdsp.link import Array

TAPS = 32
REACH = 8  # symbols on each side whose mirror image is taken out
LEAD = TAPS // 2 + 2 * REACH  # symbol n is centred on sample 2 n + LEAD
START_SYMBOLS = 1 << 14
SETTLE_SYMBOLS = 40_000
CARRIER_WINDOW, SEARCH_SYMBOLS = 256, 96
SETTLING_STEP, TRACKING_STEP = 1e-3, 2e-4
LOOP_GAIN = 0.012
MIN_TRAFFIC = 0.4
MIN_COMPRESSION = 0.02  # in pitches; less is within what wrong decisions do to a level's mean


def nearest_levels(axes: Array, side: int) -> Array:
    """The nearest of `side` levels, one apart and centred on 0, to each real value."""
    return np.asarray(np.clip(np.floor(axes) + np.float32(0.5), (1 - side) / 2, (side - 1) / 2))


def equalised(field: Array, pitches: Array, side: int, plain: Array) -> tuple[Array, Array]:
    """Soft symbols (polarisations, count) on a lattice of pitch 1, and which are traffic, (count,).

    `field` is from `recover_timing`, and `plain` marks the symbols that look like traffic beforehand. A header in
    another format shows only once it has been decided, and has then pulled the taps, so all is done again.
    """
    plain = plain & traffic.by_envelope(field[:, LEAD::2][:, : len(plain)])
    soft = _tracked(field, pitches, side, plain)
    found = traffic.by_decisions(soft - nearest_levels(soft.view(np.float32), side).view(np.complex64), plain)
    if found.mean() < 0.998 * plain.mean():
        soft = _tracked(field, pitches, side, found)
    return soft, found


def _tracked(field: Array, pitches: Array, side: int, plain: Array) -> Array:
    """Soft symbols (polarisations, len(plain)): the lattice gives the first taps and carrier, and `_track` the rest."""
    count, rows = len(plain), len(field)
    clear = np.convolve(plain[:SETTLE_SYMBOLS], np.ones(CARRIER_WINDOW), "valid") == CARRIER_WINDOW
    if plain.mean() < MIN_TRAFFIC or not clear.any():
        raise SignalError(
            f"Only {plain.mean():.0%} of the capture looks like traffic; the rest is tones, gaps or another format. "
            "Check signal.modulation, or give the sent symbols as signal.reference."
        )
    origin = int(clear.argmax())
    used = plain[origin : origin + START_SYMBOLS]
    first = field[:, LEAD + 2 * origin :: 2][:, : len(used)]
    scale = np.float32(1 / np.sqrt(np.mean(abs(first[:, used]) ** 2)))
    field, first = field * scale, first * (scale * used)
    matrix, pitch = lattice.find_state(first[:, used], pitches)
    turn_rad, phases_rad = lattice.find_carrier(matrix @ first, pitch, CARRIER_WINDOW)
    taps, mirror = np.zeros((rows, rows, TAPS), np.complex64), np.zeros((rows, 2 * REACH + 2), np.complex64)
    taps[:, :, TAPS // 2] = np.exp(-1j * phases_rad)[:, None] * matrix / pitch
    loop, soft = np.array([0.0, turn_rad]), np.empty((rows, count), np.complex64)
    linear, settle = np.zeros((rows, count + 2 * REACH), np.complex64), min(origin + SETTLE_SYMBOLS, count)
    # Out and back, so that the equaliser has settled when the first symbol is decided.
    passes = (origin, settle, SETTLING_STEP), (settle - 1, -1, SETTLING_STEP / 2), (0, count, TRACKING_STEP)
    for start, stop, step in passes:
        sizes = np.array([step, (side - 1) / 2, pitch**2], np.float32)
        _track(field, plain, taps, mirror, loop, start, stop, sizes, linear, soft)
    return _on_lattice(soft, plain, side)


def _on_lattice(soft: Array, plain: Array, side: int) -> Array:
    """`soft` (polarisations, count), rescaled so that its levels lie one apart.

    Least squares shrinks the symbols by the noise's share of their power, and a driver compresses the outer ones.
    """
    some = soft[:, :SETTLE_SYMBOLS].compress(plain[:SETTLE_SYMBOLS], axis=1).view(np.float32)
    nearest, levels = nearest_levels(some, side), np.arange(side) - (side - 1) / 2
    gain = np.float32(np.sum(nearest**2) / np.sum(nearest * some))
    centres, axes = _centres(gain * some[:, : 1 << 14].ravel(), levels), gain * soft.view(np.float32)
    moved = np.sqrt(np.mean(np.interp(nearest[:, ::8], levels, centres - levels) ** 2))
    if moved > MIN_COMPRESSION and np.diff(centres).min() > 0.5:
        axes += np.interp(axes, centres, levels - centres).astype(np.float32)
    return np.asarray(axes.view(np.complex64))


def _centres(values: Array, levels: Array) -> Array:
    """Where the `levels` d lie among real `values`, as a d + b d^3, by deciding and fitting in turn."""
    centres = levels
    for _ in range(4 if len(levels) > 2 else 0):
        decided = levels[np.searchsorted((centres[1:] + centres[:-1]) / 2, values)]
        centres = np.c_[levels, levels**3] @ np.linalg.lstsq(np.c_[decided, decided**3], values)[0]
    return centres


@kernel
def _phase_missed(
    field: Array, taps: Array, first: int, direction: int, phase: float, turn: float, top: np.float32
) -> float:
    """How far in rad the carrier wandered during a preamble: the trial phase at which the next symbols fit best.

    This is blind phase search (Pfau, Hoffmann and Noe, J. Lightwave Technol. 27, 2009), from the symbol whose taps
    begin at sample 2 `first`. The loop alone can settle on a false phase, at which a QAM's middle ring lies on its
    lattice.
    """
    trials = np.linspace(-np.pi / 4, np.pi / 4, 25)
    misfit, turns = np.zeros(len(trials)), np.exp(-1j * trials)
    for k in range(SEARCH_SYMBOLS):
        at = 2 * (first + direction * k)
        if at < 0 or at + TAPS > field.shape[1]:
            break
        for row in range(len(field)):
            z = np.sum(taps[row] * field[:, at : at + TAPS]) * np.exp(-1j * (phase + direction * k * turn)) * turns
            for axis in (z.real, z.imag):
                misfit += (axis - np.minimum(np.maximum(np.floor(axis) + 0.5, -top), top)) ** 2
    return float(trials[np.argmin(misfit + 1e-6 * np.abs(trials))])


@kernel
def _track(
    field: Array,
    plain: Array,
    taps: Array,
    mirror: Array,
    loop: Array,
    start: int,
    stop: int,
    sizes: Array,
    linear: Array,
    soft: Array,
) -> None:
    """Decision-directed LMS, with one second-order phase loop for both polarisations, so that they slip together.

    soft[n] = z[n] + sum mirror[k] conj z[n + k] + a constant, where z is the equaliser's output less the carrier (a
    widely linear equaliser). So z runs REACH symbols ahead. Nothing adapts outside traffic. It runs from symbol `start`
    to `stop`, in either direction, and writes `soft` (rows, count) and z as `linear` (rows, count + 2 REACH). It
    updates `taps` (rows, rows, TAPS), `mirror` (rows, 2 REACH + 2) with the constant last, and `loop`: the phase in rad
    and its turn per symbol. `sizes` are the LMS step, the top level, and 1 / symbol power.
    """
    rows, direction, step, top, scale = len(field), 1 if stop > start else -1, sizes[0], sizes[1], sizes[2]
    phase, turn, half = loop[0] + direction * REACH * loop[1], loop[1], np.float32(0.5)
    back = np.complex64(np.exp(-1j * direction * REACH * turn))
    for n in range(start, stop, direction):
        if n != start and plain[n] and not plain[n - direction]:
            phase += _phase_missed(field, taps, n + REACH + direction * REACH, direction, phase, turn, top)
        wrapped = np.float32(phase - 2 * np.pi * np.floor(phase / (2 * np.pi) + 0.5))
        carrier, lead, ahead = complex(np.cos(wrapped), np.sin(wrapped)), np.float32(0), n + REACH + direction * REACH
        for row in range(rows):
            total = np.complex64(0)
            for source in range(rows):
                w, x = taps[row, source], field[source, 2 * ahead :]
                for k in range(TAPS):
                    total += w[k] * x[k]
            linear[row, ahead] = total * np.conj(carrier)
            v, z = mirror[row], linear[row, n:]
            r = z[REACH] + v[-1]
            for k in range(2 * REACH + 1):
                r += v[k] * np.conj(z[k])
            soft[row, n] = r
            if not plain[n] or z[REACH] == 0:
                continue
            d = complex(min(max(np.floor(r.real) + half, -top), top), min(max(np.floor(r.imag) + half, -top), top))
            lead += (r * np.conj(d)).imag
            miss = np.complex64((d - r) * step)
            push, pull = miss * carrier * back, miss * scale
            v[-1] += miss
            for k in range(2 * REACH + 1):
                v[k] += pull * z[k]
            for source in range(rows):
                w, x = taps[row, source], field[source, 2 * (n + REACH) :]
                for k in range(TAPS):
                    w[k] += push * np.conj(x[k])
        error = LOOP_GAIN * lead * scale / rows
        turn += direction * error * LOOP_GAIN / 64
        phase += direction * turn + error
    loop[0], loop[1] = phase - direction * (REACH + 1) * turn, turn
