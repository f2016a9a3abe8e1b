"""The scope's channels: how they pair into complex fields."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import fft

from rxdsp.errors import CaptureError, SignalError
from rxdsp.link import Array

PAIRINGS = (((0, 1), (2, 3)), ((0, 2), (1, 3)), ((0, 3), (1, 2)))
# A pair with less of the pattern than this share of the other's is dark, and says nothing of its own faults.
DARK = 0.02


@dataclass(frozen=True)
class Pair:
    """Channel `q` holds sign * Im[E exp(-j quadrature)], `skew_s` later than channel `i` holds Re[E]."""

    i: int
    q: int
    sign: int
    skew_s: float
    quadrature_rad: float
    delay_s: float = 0.0


def dead_channel(index: int) -> CaptureError:
    return CaptureError(f"Scope channel {index + 1} is dead: it carries no signal. Check its cable and its scale.")


def line_fit(values: Array, f_hz: Array) -> tuple[float, complex]:
    """The delay tau and amplitude c of values ~ c exp(-j 2 pi f tau), on evenly spaced frequencies.

    The periodogram's peak. tau is in the inverse of the unit of f.
    """
    size = 8 * len(values)
    power = abs(fft.ifft(values, size)) ** 2
    delay_s = float(peak_position(power)) / (size * (f_hz[1] - f_hz[0]))
    return delay_s, complex(np.mean(values * np.exp(2j * np.pi * f_hz * delay_s)))


def peak_position(power: Array) -> Array:
    """The signed place of the highest point along the last, circular axis, refined by a parabola."""
    size, top = power.shape[-1], power.argmax(axis=-1)[..., None]
    left, centre, right = (np.take_along_axis(power, (top + k) % size, -1)[..., 0] for k in (-1, 0, 1))
    place = top[..., 0] + 0.5 * (left - right) / np.minimum(left - 2 * centre + right, -1e-30)
    return np.asarray((place + size / 2) % size - size / 2)


def find_pairs(response: Array, f_hz: Array, wiring: tuple[int, ...] | None = None) -> tuple[Pair, ...]:
    """Pair the channels from their responses (channels, polarisations, bands) at the scope's frequencies.

    The I and Q of one field have responses a quarter turn apart; those of orthogonal fields are unrelated.
    """
    power = np.mean(np.sum(abs(response) ** 2, axis=1), axis=1)
    fits = {
        (i, q): line_fit(np.sum(response[q] * response[i].conj(), axis=0), f_hz)
        for i, q in combinations(range(len(response)), 2)
    }

    def score(pairing: tuple[tuple[int, int], ...]) -> float:
        """The share of the responses' power that lies in quadrature within these pairs; 1 at best."""
        return float(sum(2 * abs(fits[pair][1].imag) for pair in pairing) / power.sum())

    options = allowed_pairings(len(response), wiring)
    # One polarisation can make two pairings fit equally well, so the usual order has a head start.
    best = max(options, key=lambda pairing: score(pairing) + 0.03 * (pairing == options[0]))
    for i, q in best:
        weak, strong = sorted((i, q), key=lambda channel: power[channel])
        if power[weak] < 0.2 * power[strong] and power[strong] > 0.3 * power.max():
            raise dead_channel(weak)
    if score(best) < 0.6:
        raise SignalError(
            "The channels do not pair into I and Q. Check that each output of the receiver is on a channel "
            "of its own, and remove receiver.wiring if it is set."
        )
    return tuple(_pair(i, q, *fits[i, q]) if power[i] > DARK * power.max() else Pair(i, q, 1, 0, 0) for i, q in best)


def allowed_pairings(channels: int, wiring: tuple[int, ...] | None) -> list[tuple[tuple[int, int], ...]]:
    """The ways to group the channels, counted from 0, into two fields: all, or the one that `wiring` gives."""
    if channels == 2:
        return [((0, 1),)]
    if wiring is None:
        return list(PAIRINGS)
    return [p for p in PAIRINGS if (abs(wiring[p[0][0]]) - 1) // 2 == (abs(wiring[p[0][1]]) - 1) // 2]


def _pair(i: int, q: int, skew_s: float, ratio: complex) -> Pair:
    """The pair whose Q responds as `ratio` times its I. That ratio has the angle of -j sign exp(-j quadrature)."""
    sign = 1 if ratio.imag < 0 else -1
    return Pair(i, q, sign, skew_s, -float(np.angle(1j * sign * ratio)))


def wiring_of(pairs: tuple[Pair, ...]) -> list[int]:
    """The lane on each channel. Swapping I and Q equals inverting one, and X is the pair with channel 1."""
    lanes = [0] * (2 * len(pairs))
    for index, pair in enumerate(pairs):
        lanes[pair.i], lanes[pair.q] = (2 * index + 1, 2 * index + 2)[:: pair.sign]
    return lanes
