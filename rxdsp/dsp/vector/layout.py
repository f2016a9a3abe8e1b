"""How a batch lies in memory: a float32 array (points, 2, LANES), with the real parts of all lanes before the rest."""

import math

import numpy as np

from rxdsp.link import Array

LANES = 16
ALIGNMENT = 64


def empty(shape: tuple[int, ...], dtype: type) -> Array:
    """An array that starts on a cache line, since a load across two takes twice as long."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + ALIGNMENT, np.uint8)
    first = -raw.__array_interface__["data"][0] % ALIGNMENT
    return raw[first : first + size].view(dtype).reshape(shape)


def zeros(*shape: int) -> Array:
    """Batches (*shape, 2, LANES)."""
    batch = empty((*shape, 2, LANES), np.float32)
    batch[...] = 0
    return batch


def as_rows(batch: Array) -> Array:
    """A complex64 copy, (lanes, points)."""
    return np.ascontiguousarray(batch.transpose(2, 0, 1)).view(np.complex64)[..., 0]


def set_rows(batch: Array, rows: Array) -> None:
    """The inverse of `as_rows`, in place."""
    batch[:, 0], batch[:, 1] = rows.real.T, rows.imag.T


def of_lanes(values: Array) -> Array:
    """New batches (..., points, 2, LANES) of complex `values` (..., points, up to LANES). Any other lanes are 0."""
    batch = zeros(*values.shape[:-1])
    batch[..., 0, : values.shape[-1]], batch[..., 1, : values.shape[-1]] = values.real, values.imag
    return batch


def filled(values: Array) -> Array:
    """The `values` in groups of LANES, (groups, LANES). The last value fills the last group."""
    places = np.minimum(np.arange(math.ceil(len(values) / LANES) * LANES), len(values) - 1)
    return np.asarray(values[places]).reshape(-1, LANES)
