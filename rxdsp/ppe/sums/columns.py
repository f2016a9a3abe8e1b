"""G for one sent field beside the linear terms of Remark 1, and the normal equations that they make with data."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft

from rxdsp.link import Array
from rxdsp.modulation import mirrored
from rxdsp.ppe.forward import propagate
from rxdsp.ppe.forward.grid import BANDS, Grid
from rxdsp.ppe.forward.periodic import period_f_hz
from rxdsp.ppe.link.layout import Layout
from rxdsp.ppe.link.parts import LinkPart, as_received
from rxdsp.ppe.sums.carrier import Carrier, CarrierTerms, carrier_terms
from rxdsp.ppe.sums.equations import LinearFit, NormalEquations

# The places of A(f) and of conj A(-f) among the linear terms.
DIRECT, IMAGE = 0, 4
RIDGE = 1e-6
MIN_BAND_POWER = 0.25


class Projected(NamedTuple):
    """A banded spectrum less its linear terms, and their coefficients (bands, polarisations, terms, 1)."""

    rest: Array
    coefficients: Array


class LinearTerms:
    """What a transceiver adds that is linear in one sent field: Remark 1 of the paper, in each band.

    `sent` is (chunks, polarisations, bins) at two samples per symbol, of unit power in all. With `augmented` off there
    are no such terms, which is the paper's equation (11). They are made of the `linear` field: `sent` as it is
    received behind the link's `parts`.
    """

    def __init__(self, grid: Grid, sent: Array, augmented: bool, parts: Sequence[LinkPart] = ()) -> None:
        self.grid, self.sent, self.augmented, self.parts = grid, sent, augmented, parts
        self.linear = as_received(parts, 0, sent, period_f_hz(grid))
        self.terms = _linear_terms(grid, self.linear) * np.float32(augmented)
        overlap = (self.terms.conj() @ self.terms.swapaxes(2, 3)).astype(complex)
        self.power, terms = overlap[..., DIRECT, DIRECT].real, overlap.shape[-1]
        self.ridge = RIDGE * max(self.power.max(), 1e-3 / BANDS)
        self.inverse = np.linalg.inv(overlap + self.ridge * np.eye(terms))
        self.used = np.einsum("bpij,bpji->b", self.inverse, overlap).real

    def project(self, data: Array) -> Projected:
        """y - T c, with c = inv(T'T + ridge) T'y for the linear terms T and the banded `data` y."""
        coefficients = self.inverse @ (self.terms @ data.conj()[..., None]).conj()
        return Projected(data - (coefficients.swapaxes(2, 3).astype(np.complex64) @ self.terms)[:, :, 0], coefficients)

    def inner(self, left: Projected, right: Projected) -> Array:
        """x'y in each band, (bands), with the linear terms projected out.

        At the signal's edge the ridge leaves part of the linear terms in both, and they must be counted only once.
        """
        rests, coefficients = (
            np.vecdot(x.reshape(BANDS, -1), y.reshape(BANDS, -1)) for x, y in zip(left, right, strict=True)
        )
        return np.asarray(rests + self.ridge * coefficients)


class Columns(LinearTerms):
    """`matrix` is G per mW, (bands, cells, polarisations, bins). `phases` are as `carrier_terms` takes them."""

    def __init__(
        self, grid: Grid, sent: Array, matrix: Array, phases: Array, augmented: bool, parts: Sequence[LinkPart] = ()
    ) -> None:
        super().__init__(grid, sent, augmented, parts)
        self.matrix, self.phases = matrix, phases
        shared = (matrix.swapaxes(1, 2) @ self.terms.conj().swapaxes(2, 3)).swapaxes(2, 3)
        self.coefficients = self.inverse @ shared
        # The signal's edge says more about the pulse shape than about the receiver.
        inside = self.power > MIN_BAND_POWER * self.power.max()
        self._weights = inside[..., None] / np.einsum("bpjj->bpj", self.inverse).real
        self.gram = _gram(matrix, shared, self.coefficients)

    @classmethod
    def build(cls, grid: Grid, layout: Layout, sent: Array, augmented: bool) -> "Columns":
        """The paper's (8) and (9) on the cells of `layout`."""
        matrix, phases, power = propagate.columns(grid, layout.nodes(grid.reach_hz, sent.shape[1]), sent)
        if augmented:  # the linear terms have taken the mean phase
            phases -= power * (phases.sum(axis=2, keepdims=True) / power.sum(axis=1, keepdims=True))
        phases /= np.sqrt(power)
        phases = np.ascontiguousarray(fft.rfft(phases, norm="forward"))
        return cls(grid, sent, matrix, phases, augmented, layout.fibre.parts)

    def merged(self, groups: Array) -> "Columns":
        """G M, for the 0/1 matrix M (cells, coarser cells) of neighbours to merge."""
        starts = groups.argmax(axis=0)
        matrix, phases = np.add.reduceat(self.matrix, starts, axis=1), np.add.reduceat(self.phases, starts)
        return Columns(self.grid, self.sent, matrix, phases, self.augmented, self.parts)

    def first_order(self, power_mw: Array) -> Array:
        """The banded G p, the paper's (7)."""
        flat = self.matrix.reshape(*self.matrix.shape[:2], -1).view(np.float32)
        return np.asarray(power_mw.astype(np.float32) @ flat).view(np.complex64).reshape(self.matrix[:, 0].shape)

    def correlate(self, data: Array) -> Array:
        """G'y per mW, as (bands, cells), for the banded `data` y."""
        flat = self.matrix.reshape(*self.matrix.shape[:2], -1)
        return np.asarray((flat @ data.reshape(BANDS, -1, 1).conj())[..., 0].conj(), complex)

    def equations(
        self,
        projected: Projected,
        carrier: CarrierTerms,
        removed: Array | float = 1.0,
        restored_mw: Array | None = None,
    ) -> NormalEquations:
        """Both sides of the paper's (11) for a `projected` perturbation.

        The sent field was taken out of the data with the gain `removed` in each band. `restored_mw` is the profile
        whose tracked phase is back in the data.
        """
        rest, coefficients = projected.rest.reshape(BANDS, -1), projected.coefficients[..., 0]
        return NormalEquations(
            gram=self.gram,
            cross=self.correlate(projected.rest),
            energy=self.inner(projected, projected).real,
            freedom=rest.shape[1] - self.used,
            direct=self._linear_fit(DIRECT, coefficients[..., DIRECT] + np.reshape(removed, (-1, 1))),
            image=self._linear_fit(IMAGE, coefficients[..., IMAGE]),
            carrier=carrier,
            restored=np.zeros(len(carrier.signal)) if restored_mw is None else carrier.signal @ restored_mw,
        )

    def _linear_fit(self, term: int, in_data: Array) -> LinearFit:
        """For one linear term, whose coefficient in the data is (bands, polarisations)."""
        weight = self._weights[..., term]
        return LinearFit(weight, weight * in_data, weight[..., None] * self.coefficients[:, :, term])

    def carrier_terms(self, carrier: Carrier, repeats: float) -> CarrierTerms:
        """For data in which each symbol was seen `repeats` times."""
        gram = self.gram.sum(axis=0, dtype=float)
        return carrier_terms(self.phases, gram, carrier, self.grid.symbols, repeats, with_mean=not self.augmented)


def _linear_terms(grid: Grid, sent: Array) -> Array:
    """T as (bands, polarisations, terms, bins): a smooth response, crosstalk, and the images from IQ imbalance."""
    direct = grid.banded(sent)
    image = grid.banded(mirrored(sent))
    u = np.tile(np.linspace(-1, 1, grid.width, dtype=np.float32), len(sent))
    other = np.float32(sent.shape[1] == 2)
    terms = [direct, u * direct, (u * u - 1 / 3) * direct, other * direct[:, ::-1], image, u * image]
    return np.stack([*terms, other * image[:, ::-1]], axis=2)


def _gram(matrix: Array, shared: Array, coefficients: Array) -> Array:
    """Re[G'G - G'T inv(T'T) T'G] as (bands, cells, cells), from `shared` = T'G and its `coefficients`."""
    gram = np.empty((BANDS, matrix.shape[1], matrix.shape[1]), np.float32)
    for band, columns in enumerate(matrix):
        flat = columns.reshape(len(columns), -1).view(np.float32)
        left, right = (x[band].reshape(-1, len(columns)) for x in (shared, coefficients))
        gram[band] = flat @ flat.T - (left.conj().T.astype(np.complex64) @ right.astype(np.complex64)).real
    return gram
