"""G for one sent field beside the linear terms of Remark 1, and the normal equations that they make with data."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import fft

from rxdsp import cores
from rxdsp.link import Array
from rxdsp.packet import read_only
from rxdsp.ppe.fit.equations.carrier import CarrierTerms, carrier_terms
from rxdsp.ppe.fit.equations.foreign_dsp import ForeignDsp
from rxdsp.ppe.fit.equations.linear_terms import DIRECT, IMAGE, LinearTerms, Projected
from rxdsp.ppe.fit.equations.normal import LinearFit, NormalEquations
from rxdsp.ppe.model.layout import Layout
from rxdsp.ppe.model.part import LinkPart
from rxdsp.ppe.model.propagation.grid import BANDS, Grid
from rxdsp.ppe.model.propagation.matrix import build_columns
from rxdsp.ppe.observation import Carrier

MIN_BAND_POWER = 0.25
# Of G: what one thread takes at a time. Less is not worth starting it.
SHARE_BYTES = 32e6


class ColumnProducts(LinearTerms, ABC):
    """G as the normal equations need it, however it is held.

    `gram` is Re[G'G] with the linear terms projected out, (bands, cells, cells), and `coefficients` are those terms'
    in each column, (bands, polarisations, terms, cells). Behind a `foreign` DSP, the columns are `as_observed`.
    """

    gram: Array
    coefficients: Array
    foreign: ForeignDsp | None

    def as_observed(self, banded: Array) -> Array:
        """Without what a foreign DSP may have followed. Every column and every residual goes through it once."""
        return self.foreign.applied(banded) if self.foreign else banded

    @property
    def freedom(self) -> Array:
        """The complex values of noise that a residual has in each band."""
        return self.foreign.freedom if self.foreign else np.asarray(self.values_per_band - self.used)

    @abstractmethod
    def correlate(self, data: Array) -> Array:
        """G'y per mW, as (bands, cells), for the banded `data` y."""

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
        coefficients = projected.coefficients[..., 0]
        return NormalEquations(
            gram=self.gram,
            cross=self.correlate(projected.rest),
            energy=self.inner(projected, projected).real,
            freedom=self.freedom,
            direct=self._linear_fit(DIRECT, coefficients[..., DIRECT] + np.reshape(removed, (-1, 1))),
            image=self._linear_fit(IMAGE, coefficients[..., IMAGE]),
            carrier=carrier,
            restored=np.zeros(len(carrier.signal)) if restored_mw is None else carrier.signal @ restored_mw,
        )

    def _linear_fit(self, term: int, in_data: Array) -> LinearFit:
        """For one linear term, whose coefficient in the data is (bands, polarisations)."""
        # The signal's edge says more about the pulse shape than about the receiver.
        weight = (self.power > MIN_BAND_POWER * self.power.max()) / self.inverse[..., term, term].real
        return LinearFit(weight, weight * in_data, weight[..., None] * self.coefficients[:, :, term])

    @abstractmethod
    def carrier_terms(self, carrier: Carrier, repeats: float) -> CarrierTerms:
        """For data in which each symbol was seen `repeats` times."""

    @cached_property
    def whole_gram(self) -> Array:
        """Over all bands."""
        return np.asarray(self.gram.sum(axis=0, dtype=float))


class Columns(ColumnProducts):
    """`matrix` is G per mW, (bands, cells, polarisations, bins). `phases` are as `carrier_terms` takes them.

    `fibre_gram` is `gram` before a foreign DSP took its share.
    """

    def __init__(
        self,
        grid: Grid,
        sent: Array,
        matrix: Array,
        phases: Array,
        augmented: bool,
        parts: Sequence[LinkPart] = (),
        foreign: ForeignDsp | None = None,
    ) -> None:
        super().__init__(grid, sent, augmented, parts)
        self.matrix, self.phases, self._flat = matrix, phases, matrix.reshape(*matrix.shape[:2], -1)
        self.gram, self.coefficients = self._grams()
        self.foreign, self.fibre_gram = foreign, self.gram
        if foreign:
            for cell in range(matrix.shape[1]):
                matrix[:, cell] = foreign.applied(matrix[:, cell])
            self.gram, self.coefficients = self._grams()
        self._lights: list[tuple[bytes, Array]] = []

    @classmethod
    def build(
        cls, grid: Grid, layout: Layout, sent: Array, augmented: bool, foreign: ForeignDsp | None = None
    ) -> "Columns":
        """The paper's (8) and (9) on the cells of `layout`."""
        matrix, phases, power = build_columns(grid, grid.nodes(layout, sent.shape[1]), sent)
        if augmented:  # the linear terms have taken the mean phase
            phases -= power * (phases.sum(axis=2, keepdims=True) / power.sum(axis=1, keepdims=True))
        phases /= np.sqrt(power)
        phases = np.ascontiguousarray(fft.rfft(phases, norm="forward"))
        return cls(grid, sent, matrix, phases, augmented, layout.fibre.parts, foreign)

    def by_band(self, work: Callable[[int], object]) -> list[Any]:
        """`work` for each band, on all cores if G is large."""
        shares = np.array_split(np.arange(BANDS), int(np.clip(self.matrix.nbytes / SHARE_BYTES, 1, BANDS)))
        return [result for done in cores.each(lambda bands: list(map(work, bands)), shares) for result in done]

    def _grams(self) -> Iterator[Array]:
        """`gram` and `coefficients`."""
        return map(np.array, zip(*self.by_band(self._gram_of), strict=True))

    def _gram_of(self, band: int) -> tuple[Array, Array]:
        """Re[G'G - G'T inv(T'T) T'G] in one band, and inv(T'T) T'G."""
        flat, cells = self._flat[band].view(np.float32), self.matrix.shape[1]
        shared = self.terms(band).conj() @ self.matrix[band].transpose(1, 2, 0)
        coefficients = self.inverse[band] @ shared
        taken = shared.reshape(-1, cells).conj().T @ coefficients.reshape(-1, cells).astype(np.complex64)
        return flat @ flat.T - taken.real, coefficients

    def first_order(self, power_mw: Array) -> Array:
        """The banded G p, the paper's (7). Fits ask for the same few again and again, so it is kept, and read-only."""
        power, lights = power_mw.astype(np.float32), self._lights
        if not power.any():
            return np.zeros_like(self.matrix[:, 0])
        if (light := dict(lights).get(key := power.tobytes())) is None:
            light = np.array(self.by_band(lambda band: power @ self._flat[band].view(np.float32)))
            light = read_only(light.view(np.complex64).reshape(self.matrix[:, 0].shape))
        self._lights = [*(kept for kept in lights if kept[0] != key), (key, light)][-2:]
        return light

    def correlate(self, data: Array) -> Array:
        return np.array(self.by_band(lambda band: self._flat[band] @ data[band].ravel().conj()), complex).conj()

    def carrier_terms(self, carrier: Carrier, repeats: float) -> CarrierTerms:
        if self.foreign:  # All that our own carrier recovery follows is out of the columns.
            return CarrierTerms.none(self.matrix.shape[1])
        return carrier_terms(self.phases, self.whole_gram, carrier, self.grid.symbols, repeats, not self.augmented)
