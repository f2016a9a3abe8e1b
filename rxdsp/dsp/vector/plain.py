"""compiled.py in NumPy and SciPy, with the same arguments: its slow twin, and its stand-in where it fails."""

import numpy as np
from scipy import fft

from rxdsp.dsp.vector.layout import LANES, as_rows, set_rows
from rxdsp.dsp.vector.plan import plan
from rxdsp.link import Array


def _set_places(batch: Array, places: Array, rows: Array) -> None:
    batch[places, 0], batch[places, 1] = rows.real.T, rows.imag.T


def _ramp(ramp: Array, count: int) -> Array:
    """r s^k, as (lanes, count)."""
    first, step = as_rows(ramp).T.astype(complex)[..., None]
    return np.asarray(first * step ** np.arange(count))


def forward(x: Array, stages: Array, twiddles: Array) -> None:
    set_rows(x, fft.fft(as_rows(x))[:, plan(len(x)).bins])


def inverse(spectrum: Array, response: Array, stages: Array, twiddles: Array, x: Array) -> None:
    set_rows(x, fft.ifft((as_rows(spectrum) * response)[:, plan(len(x)).places], norm="forward"))


def gather(values: Array, starts: Array, batch: Array, places: Array) -> None:
    _set_places(batch, places, values[starts[:, None] + np.arange(len(places))])


def scatter(values: Array, starts: Array, batch: Array, places: Array) -> None:
    values[starts[:, None] + np.arange(len(places))] = as_rows(batch[places])


def mix_image(x: Array, sources: Array, filters: Array, ramp: Array, places: Array, out: Array) -> None:
    direct, image = (as_rows(x[column]) for column in sources.T)
    _set_places(out, places, (direct * filters[:, 0] + image.conj() * filters[:, 1]) * _ramp(ramp, len(places)))


def mix_jones(x: Array, y: Array, filters: Array, matrix: Array, ramp: Array, places: Array) -> None:
    both = np.stack([as_rows(x[places]), as_rows(y[places])], axis=1) * _ramp(ramp, len(places))[:, None]
    mixed = np.einsum("kij,ljk->ilk", filters, as_rows(matrix).reshape(LANES, 2, 2) @ both)
    for batch, rows in zip((x, y), mixed, strict=True):
        _set_places(batch, places, rows)
