"""What a transceiver adds that is linear in the sent field: Remark 1 of the paper, in each band."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rxdsp.dsp import fourier
from rxdsp.jit import kernel
from rxdsp.link import Array
from rxdsp.modulation import mirrored
from rxdsp.ppe.model.part import LinkPart, as_received
from rxdsp.ppe.model.propagation.grid import BANDS, Grid

# The places of A(f) and of conj A(-f) among the TERMS.
DIRECT, IMAGE, TERMS = 0, 4, 7
RIDGE = 1e-6


class Projected(NamedTuple):
    """A banded spectrum less its linear terms, and their coefficients (bands, polarisations, terms, 1)."""

    rest: Array
    coefficients: Array


class LinearTerms:
    """The terms T of one sent field: a smooth response, crosstalk, and the images from IQ imbalance.

    `sent` is (chunks, polarisations, bins) at two samples per symbol, of unit power in all. With `augmented` off there
    are no such terms, which is the paper's equation (11). They are made of the `linear` field: `sent` as it is
    received behind the link's `parts`. With u from -1 to 1 across a band, they are A, u A, (u^2 - 1/3) A and the other
    polarisation's A; then the image, u times that, and the other's image.
    """

    def __init__(self, grid: Grid, sent: Array, augmented: bool, parts: Sequence[LinkPart] = ()) -> None:
        self.grid, self.sent, self.augmented, self.parts = grid, sent, augmented, parts
        self.linear = as_received(parts, 0, sent, grid.period_f_hz)
        kept = self.linear if augmented else 0 * self.linear
        self._direct, self._image = grid.banded(kept), grid.banded(mirrored(kept))
        self._u = np.tile(np.linspace(-1, 1, grid.width, dtype=np.float32), len(sent))
        # Most signals leave the outer bands dark, and there is nothing to do in those.
        self._lit = np.flatnonzero(self._direct.any(axis=(1, 2)) | self._image.any(axis=(1, 2)))
        self._others = np.array([1, 1, 1, sent.shape[1] - 1, 1, 1, sent.shape[1] - 1])
        overlap = np.stack([self._products(term) for term in self._terms(self._direct, self._image)], axis=-1)
        self.power = overlap[..., DIRECT, DIRECT].real
        self.ridge = RIDGE * max(self.power.max(), 1e-3 / BANDS)
        self.inverse = np.linalg.inv(overlap + self.ridge * np.eye(TERMS))
        self.used = np.einsum("bpij,bpji->b", self.inverse, overlap).real

    @cached_property
    def sent_field(self) -> Array:
        """`sent` in time."""
        return fourier.ifft(self.sent, norm="forward")

    @property
    def values_per_band(self) -> int:
        return int(self._direct[0].size)

    def _terms(self, direct: Array, image: Array) -> Iterator[Array]:
        """One after another, from their fields (..., polarisations, bins)."""
        u, other = self._u, np.float32(self._others[-1])
        yield from (direct, u * direct, (u * u - 1 / 3) * direct, other * direct[..., ::-1, :])
        yield from (image, u * image, other * image[..., ::-1, :])

    def terms(self, band: int) -> Array:
        """T in one band, as (polarisations, TERMS, bins)."""
        return np.stack(list(self._terms(self._direct[band], self._image[band])), axis=1)

    def _products(self, data: Array) -> Array:
        """T'y, as (bands, polarisations, TERMS)."""
        products = np.zeros((*data.shape[:2], TERMS), np.complex64)
        _with_terms(self._direct, self._image, self._u, self._lit, np.ascontiguousarray(data), products)
        return np.asarray(products * self._others)

    def project(self, data: Array) -> Projected:
        """y - T c, with c = inv(T'T + ridge) T'y for the banded `data` y."""
        rest = np.array(data, np.complex64, order="C")
        coefficients = self.inverse @ self._products(rest)[..., None]
        taken = (coefficients[..., 0] * self._others).astype(np.complex64)
        _less_terms(self._direct, self._image, self._u, self._lit, taken, rest)
        return Projected(rest, coefficients)

    def inner(self, left: Projected, right: Projected) -> Array:
        """x'y in each band, (bands), with the linear terms projected out.

        At the signal's edge the ridge leaves part of the linear terms in both, and they must be counted only once.
        """
        rests, coefficients = (
            np.vecdot(x.reshape(BANDS, -1), y.reshape(BANDS, -1)) for x, y in zip(left, right, strict=True)
        )
        return np.asarray(rests + self.ridge * coefficients)


@kernel
def _with_terms(direct: Array, image: Array, u: Array, bands: Array, data: Array, products: Array) -> None:
    """T'y in these `bands`. One polarisation is its own other one."""
    for band in bands:
        for row in range(data.shape[1]):
            y, other = data[band, row], data.shape[1] - 1 - row
            for first, field in ((DIRECT, direct), (IMAGE, image)):
                a, b = field[band, row], field[band, other]
                r0 = i0 = r1 = i1 = r2 = i2 = r3 = i3 = np.float32(0)
                for k in range(len(y)):
                    own, crossed = np.conj(a[k]) * y[k], np.conj(b[k]) * y[k]
                    r0, i0, r3, i3 = r0 + own.real, i0 + own.imag, r3 + crossed.real, i3 + crossed.imag
                    r1, i1 = r1 + own.real * u[k], i1 + own.imag * u[k]
                    r2, i2 = r2 + own.real * u[k] * u[k], i2 + own.imag * u[k] * u[k]
                out = products[band, row, first:]
                out[0], out[1], out[2] = complex(r0, i0), complex(r1, i1), complex(r3, i3)
                if first == DIRECT:
                    out[2], out[3] = complex(r2 - r0 / 3, i2 - i0 / 3), complex(r3, i3)


@kernel
def _less_terms(direct: Array, image: Array, u: Array, bands: Array, coefficients: Array, data: Array) -> None:
    """y -= T c in these `bands`."""
    for band in bands:
        for row in range(data.shape[1]):
            y, other = data[band, row], data.shape[1] - 1 - row
            c0, c1, c2, c3, c4, c5, c6 = coefficients[band, row]
            a, b, m, n = direct[band, row], direct[band, other], image[band, row], image[band, other]
            c0 -= c2 * np.float32(1 / 3)
            for k in range(len(y)):
                y[k] -= (c0 + (c1 + c2 * u[k]) * u[k]) * a[k] + c3 * b[k] + (c4 + c5 * u[k]) * m[k] + c6 * n[k]
