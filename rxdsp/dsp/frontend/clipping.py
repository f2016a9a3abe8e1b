"""Clipped samples are bounds, and not values. Each is replaced by what it most likely was.

Clipping follows the signal's peaks, so it repeats with the pattern, and resembles the Kerr effect at the link's end.
A dispersed signal is nearly Gaussian, and a scope oversamples it. So given all other samples, the sample x[i] is
Gaussian too, with the mean and the variance

    m = x[i] - (q * x)[i] / q[0],    s^2 = 1 / q[0],

where q is the inverse of the channel's autocorrelation, from an autoregressive model (Janssen, Veldhuis and Vries,
IEEE Trans. ASSP 34, 1986). Known to lie above the bound b, it has the mean m + s phi(a) / Q(a), with a = (b - m) / s.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.linalg import solve_toeplitz

from rxdsp.dsp.frontend.samples import Levels, measure_levels, slices_of
from rxdsp.jit import kernel
from rxdsp.link import Array

ORDER = 24
# Of the signal's power. It keeps the model stable where a band holds no noise at all.
NOISE_FLOOR = 1e-4
# Clipping whitens the spectrum, so the model is fitted again to what it has restored.
MODEL_ROUNDS = 3
# Fewer clipped samples than this share of a channel do no harm: 1e-4 is what a range of 3.9 times the RMS clips.
MIN_SHARE = 1e-4
# A channel with more is not a clipped Gaussian, but a signal of few levels.
MAX_SHARE = 0.2
MAX_SWEEPS, SETTLED_SIGMAS = 100, 0.02


def _bounds(lane: Array) -> tuple[float, float] | None:
    """The values at which a channel's samples pile up, low and high; infinite where they do not. None if nowhere."""
    bounds, clipped = [], 0
    for sign, extreme in ((-1, lane.min()), (1, lane.max())):
        count = int(np.count_nonzero(at_bound := lane == extreme))
        if count > MIN_SHARE / 2 * len(lane):
            inner = lane[~at_bound]
            count *= count > 2 * int(np.count_nonzero(inner == (inner.max() if sign > 0 else inner.min())))
        else:
            count = 0
        bounds.append(float(extreme) if count else sign * math.inf)
        clipped += count
    return (bounds[0], bounds[1]) if 0 < clipped < MAX_SHARE * len(lane) else None


def _inverse_autocorrelation(centred: Array) -> Array:
    """q at the lags from -ORDER to ORDER, by the Yule-Walker equations."""
    lags = np.array([centred[lag:] @ centred[: len(centred) - lag] for lag in range(ORDER + 1)]) / len(centred)
    lags[0] *= 1 + NOISE_FLOOR
    whitener = np.r_[1, -solve_toeplitz(lags[:-1], lags[1:])]
    return np.asarray(np.correlate(whitener, whitener, "full") / (whitener @ lags))


def _restored(lane: Array, bounds: tuple[float, float], mean: float, inverse: Array) -> Array:
    """The `lane` as float32. Samples within ORDER of its ends stay as they are."""
    restored, (low, high) = lane.astype(np.float32), bounds
    places = np.flatnonzero(((lane <= low) | (lane >= high))[ORDER:-ORDER]) + ORDER
    _expect_beyond(restored, places, mean, inverse)
    return restored


@kernel
def _expect_beyond(x: Array, places: Array, mean: float, inverse: Array) -> None:
    """Replace x at the `places` by its mean beyond the value there. Neighbours are solved by turns."""
    reach, first, bounds = len(inverse) // 2, 0, x[places]
    sigma = 1 / math.sqrt(inverse[reach])
    while first < len(places):
        last = first + 1
        while last < len(places) and places[last] - places[last - 1] <= reach:
            last += 1
        for _ in range(MAX_SWEEPS):
            moved = 0.0
            for k in range(first, last):
                i, pull = places[k], 0.0
                for lag in range(len(inverse)):
                    pull += inverse[lag] * (x[i + lag - reach] - mean)
                sign, centre = 1.0 if bounds[k] > mean else -1.0, x[i] - pull * sigma * sigma
                a = sign * (bounds[k] - centre) / sigma
                # The inverse Mills ratio, phi(a) / Q(a). Far out, Q underflows, and the ratio tends to a + 1 / a.
                ratio = (
                    a + 1 / a if a > 8 else math.sqrt(2 / math.pi) * math.exp(-a * a / 2) / math.erfc(a / math.sqrt(2))
                )
                value = centre + sign * sigma * ratio
                moved, x[i] = max(moved, abs(value - x[i])), value
            if moved < SETTLED_SIGMAS * sigma:
                break
        first = last


def declipped(samples: Array, levels: Levels) -> tuple[Array, Levels]:
    """Real `samples` (channels, points) with their clipped ones restored, and their levels. Unchanged if none clip."""
    if levels.clipped_fraction < MIN_SHARE / len(samples):
        return samples, levels
    parts = slices_of(samples)
    if not any(bounds := list(map(_bounds, parts))):
        return samples, levels
    restored = np.empty(samples.shape, np.float32)
    for out, lane, part, own, mean in zip(restored, samples, parts, bounds, levels.mean.tolist(), strict=True):
        if own is None:
            out[:] = lane
            continue
        guess = part
        for _ in range(MODEL_ROUNDS):
            inverse = _inverse_autocorrelation(guess.astype(float) - mean)
            guess = _restored(part, own, mean, inverse)
        out[:] = _restored(lane, own, mean, inverse)
    return restored, replace(measure_levels(restored), clipped_fraction=levels.clipped_fraction)
