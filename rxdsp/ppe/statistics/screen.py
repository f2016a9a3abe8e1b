"""G on a few long cells, against which every capture is held. Its size sets how many can be watched each second."""

import math

import numpy as np

from rxdsp.dsp.vector.layout import LANES
from rxdsp.link import Array
from rxdsp.ppe.fit.equations.carrier import CarrierTerms, PooledPhases
from rxdsp.ppe.fit.equations.columns import ColumnProducts, Columns
from rxdsp.ppe.model.propagation.batch import fibre_kernels
from rxdsp.ppe.model.propagation.grid import BANDS
from rxdsp.ppe.observation import Carrier


class ScreenColumns(ColumnProducts):
    """G M, for the 0/1 matrix M = `groups` (cells, coarser cells) of neighbours to merge.

    It is rounded to 8 bits. That error is 40 dB below a column and unlike any data, and the same for every capture.
    """

    def __init__(self, fine: Columns, groups: Array) -> None:
        super().__init__(fine.grid, fine.sent, fine.augmented, fine.parts)
        merge, runs = groups.astype(np.float32), math.ceil(self.values_per_band / LANES)
        self.gram, self.coefficients = merge.T @ fine.gram @ merge, fine.coefficients @ groups
        self.foreign = fine.foreign
        self._phases = PooledPhases(np.add.reduceat(fine.phases, groups.argmax(axis=0)), fine.grid.symbols)
        self._codes = np.zeros((BANDS, groups.shape[1], runs, 2, LANES), np.int8)
        self._scales = np.array(fine.by_band(lambda band: self._rounded(fine.matrix[band], groups, self._codes[band])))

    @staticmethod
    def _rounded(columns: Array, groups: Array, codes: Array) -> Array:
        """Fill one band's `codes`, each column as a batch, and return the size of a step in each."""
        merged = np.zeros((len(codes), codes.shape[1] * LANES), np.complex64)
        for column, group in zip(columns, groups.argmax(axis=1), strict=True):
            merged[group, : column.size] += column.ravel()
        parts = merged.view(np.float32)
        scales = np.maximum(parts.max(axis=1), -parts.min(axis=1)) / 127 + 1e-30
        parts /= scales[:, None]
        codes[...] = np.rint(parts, out=parts).reshape(len(codes), -1, LANES, 2).swapaxes(2, 3)
        return np.asarray(scales)

    def correlate(self, data: Array) -> Array:
        products = np.empty(self._scales.shape, complex)
        fibre_kernels().correlate_codes(self._codes, np.ascontiguousarray(data).reshape(BANDS, -1), products)
        return np.asarray(products * self._scales)

    def carrier_terms(self, carrier: Carrier, repeats: float) -> CarrierTerms:
        if self.foreign:
            return CarrierTerms.none(len(self.whole_gram))
        return self._phases.carrier_terms(self.whole_gram, carrier, repeats, with_mean=not self.augmented)
