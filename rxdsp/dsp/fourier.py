"""`scipy.fft.fft` and `ifft` along the last axis, several times faster for large complex64 arrays.

Many short rows go through the vector lanes side by side. A long one is cut into a table, whose columns and then rows
do (Bailey, J. Supercomputing 4, 1990). Anything else is left to SciPy.
"""

import math
from functools import lru_cache

import numpy as np
import scipy.fft

from rxdsp.dsp.vector import layout, plain
from rxdsp.dsp.vector.choice import vector_kernels
from rxdsp.dsp.vector.layout import LANES
from rxdsp.dsp.vector.plan import RADICES, plan, radices
from rxdsp.link import Array, phasor
from rxdsp.packet import read_only

MIN_POINTS, MAX_SHORT_POINTS = 256, 8192


def fft(x: Array, norm: str = "backward", overwrite_x: bool = False) -> Array:
    """X[k] = sum of x[n] exp(-2 pi j k n / points); with the `norm` "forward", over the points."""
    if not _is_suited(x):
        return np.asarray(scipy.fft.fft(x, norm=norm, overwrite_x=overwrite_x))
    return _transformed(x, 1, 1 / x.shape[-1] if norm == "forward" else 1.0, overwrite_x)


def ifft(x: Array, norm: str = "backward", overwrite_x: bool = False) -> Array:
    """The inverse of `fft` with the same `norm`."""
    if not _is_suited(x):
        return np.asarray(scipy.fft.ifft(x, norm=norm, overwrite_x=overwrite_x))
    return _transformed(x, -1, 1.0 if norm == "forward" else 1 / x.shape[-1], overwrite_x)


def _is_suited(x: Array) -> bool:
    points = x.shape[-1]
    fills_lanes = points > MAX_SHORT_POINTS or (points >= MIN_POINTS and x.size >= points * LANES)
    return x.dtype == np.complex64 and fills_lanes and is_smooth(points) and vector_kernels() is not plain


@lru_cache(1024)
def is_smooth(points: int) -> bool:
    """Whether each of its prime factors has a butterfly."""
    return set(radices(points)) <= set(RADICES)


def smooth_below(points: int) -> int:
    """The largest size up to that one which `is_smooth`."""
    while not is_smooth(points := scipy.fft.prev_fast_len(points)):
        points -= 1
    return points


def _transformed(x: Array, sign: int, scale: float, overwrite_x: bool) -> Array:
    """With the `sign` -1 it is the inverse, which is the same transform with its bins in reverse."""
    from rxdsp.dsp.vector import natural  # Only now is it known to compile.

    source, points = np.ascontiguousarray(x), x.shape[-1]
    is_spare = source.flags.writeable and (overwrite_x or not np.may_share_memory(source, x))
    out = source if is_spare else layout.empty(x.shape, np.complex64)
    if points <= MAX_SHORT_POINTS:
        natural.short_rows(read_only(source.reshape(-1)), _side(points, sign), np.float32(scale), out.reshape(-1))
        return out
    height, by_lane, by_group = _table(points, sign, scale)
    sides = _side(height, sign), _side(points // height, sign)
    turned = layout.empty((points // height * (height + LANES),), np.complex64)
    for row, target in zip(read_only(source).reshape(-1, points), out.reshape(-1, points), strict=True):
        natural.long_row(row, *sides, by_lane, by_group, turned, target)
    return out


@lru_cache(32)
def _places(points: int, sign: int) -> Array:
    return np.asarray(plan(points).places[sign * np.arange(points)])


def _side(points: int, sign: int) -> tuple[Array, Array, Array, Array]:
    batch = layout.empty((points, 2, LANES), np.float32)
    return batch, plan(points).stages, plan(points).twiddles, _places(points, sign)


@lru_cache(16)
def _table(points: int, sign: int, scale: float) -> tuple[int, Array, Array]:
    """Its height, and w^(k column) for the bin k at each place of a column: by lane, and by group of columns."""
    heights = [height for height in range(LANES, math.isqrt(points) + 1) if points % height == 0]
    # Sides that are multiples of 8 have the quickest last stage, and rows that start on cache lines.
    height = max(heights, key=lambda n: n * (1 + (n % 8 == 0) + (points // n % 8 == 0)))
    turn_rad, width = -2 * np.pi * sign / points * np.argsort(_places(height, sign)), points // height
    by_group = phasor(np.outer(np.minimum(np.arange(0, width, LANES), width - LANES), turn_rad)) * np.float32(scale)
    return height, layout.of_lanes(phasor(np.outer(turn_rad, np.arange(LANES)))), by_group
