"""vector_kernels.py in NumPy, with the same arguments: its slow twin, and its stand-in where it fails."""

import numpy as np

from rxdsp.dsp.vector import plain
from rxdsp.dsp.vector.layout import LANES, as_rows, of_lanes, set_rows
from rxdsp.link import Array


def _excess_power(field: Array, mean: np.float32, other: np.float32) -> Array:
    """|A|^2 - c in each lane."""
    power = np.sum(field**2, axis=1).T
    return np.asarray(power + other * power[np.arange(LANES) ^ 1] - mean)


def cubic(field: Array, mean: np.float32, other: np.float32) -> None:
    set_rows(field, as_rows(field) * _excess_power(field, mean, other))


def kerr(field: Array, kick: np.float32, mean: np.float32, other: np.float32) -> None:
    set_rows(field, as_rows(field) * np.exp(1j * kick * _excess_power(field, mean, other)) / len(field))


def walk(
    wide: Array,
    link: tuple[Array, ...],
    mean: np.float32,
    other: np.float32,
    fft: tuple[Array, ...],
    places: Array,
    kept: Array,
) -> None:
    (steps, kinds, *by_node), (stages, twiddles, work) = link, fft
    for fibre, kick, factor, power_mw, light in zip(np.cumprod(steps[kinds], axis=0), *by_node, kept, strict=True):
        plain.inverse(wide, fibre, stages, twiddles, work)
        excess = _excess_power(work, mean, other)
        set_rows(work, as_rows(work) * excess * np.sinc(kick * excess / (2 * np.pi)) * np.exp(0.5j * kick * excess))
        plain.forward(work, stages, twiddles)
        column = of_lanes((as_rows(work) * (fibre.conj() * factor)).T[places])
        light[...] = (column.view(np.uint32) + (1 << 15)) >> 16
        wide[places] += column * power_mw


def add_kept_overlap(kept: Array, data: Array, bands: Array, sums: Array) -> None:
    _add_by_band(as_rows((kept.astype(np.uint32) << 16).view(np.float32)), data, bands, sums)


def _add_by_band(column: Array, data: Array, bands: Array, sums: Array) -> None:
    members = (bands[:, None] == np.arange(len(sums))).astype(np.complex64)
    set_rows(sums, as_rows(sums) + (column.conj() * as_rows(data)) @ members)


def add_back(term: Array, fibre: Array, factor: np.complex64, places: Array, total: Array) -> None:
    set_rows(total, as_rows(total) + (as_rows(term) * (fibre.conj() * factor))[:, places])


def add_overlap(
    term: Array, fibre: Array, factor: np.complex64, places: Array, data: Array, bands: Array, sums: Array
) -> None:
    _add_by_band((as_rows(term) * (fibre.conj() * factor))[:, places], data, bands, sums)


def correlate_codes(codes: Array, data: Array, products: Array) -> None:
    for band, parts in enumerate(codes.swapaxes(3, 4)):
        columns = parts.astype(np.float32, order="C").view(np.complex64).reshape(len(parts), -1)
        products[band] = np.vecdot(columns[:, : data.shape[1]], data[band])
