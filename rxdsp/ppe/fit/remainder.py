"""Traffic beyond the sample that is at hand, as further normal equations for any fit of that sample.

Of all traffic, only the correlation with the columns U of a plain link is kept, band by band. It need not be unbiased.
A model of the link predicts it too: by how that model's field differs from the plain one's, on the sample's own
symbols. That is indirect inference (Gourieroux, Monfort and Renault, J. Appl. Econom. 8, 1993). With Q an orthonormal
basis of U in one band, and r the residual of a model,

    mean of Q'r over all traffic = (the same for the plain model) + Q'(r - r_plain) on the sample

So the remainder adds the design Q'J for the fit's columns J, whatever its cells and parts. The prediction is exact
but for the part of r - r_plain that lies outside Q. That counts as noise which no further traffic lowers.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import numpy as np

from rxdsp.link import Array
from rxdsp.ppe.fit.equations.columns import Columns
from rxdsp.ppe.fit.equations.normal import NormalEquations, each_array
from rxdsp.ppe.model.propagation.grid import BANDS

# Against a band's strongest mode. Weaker ones are lost in single precision.
LEAST_STRENGTH = 1e-6
# Of the sample's noise. The sums were made about other models, so where the sample is nearly all, it alone counts.
METHOD_NOISE = 0.05


class PlainBasis:
    """Q for the plain link's `columns` on a sample, and for `further` banded columns, with no linear terms in them."""

    def __init__(self, columns: Columns, further: Sequence[Array]) -> None:
        self.columns, cells = columns, columns.matrix.shape[1]
        self._further = _side_by_side([columns.project(one).rest for one in further], columns)
        self._gram = np.pad(columns.gram, ((0, 0), (0, len(further)), (0, len(further))))
        self._gram[:, :, cells:] = self._products(self._further).real
        self._gram[:, cells:, :cells] = self._gram[:, :cells, cells:].swapaxes(1, 2)
        self._whitening = np.array(list(map(_whitening, self._gram)), np.float32)
        self._designs: WeakKeyDictionary[Columns, Array] = WeakKeyDictionary()

    def _products(self, rests: Array) -> Array:
        """U'x, (bands, columns, fields), for fields x as `_side_by_side` has them, which are free of linear terms."""
        flat = self.columns.matrix.reshape(*self.columns.matrix.shape[:2], -1)
        conjugates = rests.conj().swapaxes(1, 2)
        return np.concatenate([flat @ conjugates, self._further @ conjugates], axis=1).conj()

    def whitened(self, products: Array) -> Array:
        """Q'x from U'x. Both are (bands, columns, fields)."""
        return np.asarray(self._whitening.swapaxes(1, 2) @ products)

    def coordinates(self, rests: Sequence[Array]) -> Array:
        """Q'x, (bands, columns, fields), of banded fields that are free of linear terms."""
        return self.whitened(self._products(_side_by_side(rests, self.columns)))

    def design(self, other: Columns) -> Array:
        """Q'G for the cells of a fit, (bands, columns, cells)."""
        plain, cells = self.columns, other.matrix.shape[1]

        def products(band: int) -> Array:
            linear = np.einsum("ptk,ptc->cpk", plain.terms(band), plain.coefficients[band].astype("c8"), optimize=True)
            rests = np.concatenate([(plain.matrix[band] - linear).reshape(len(linear), -1), self._further[band]])
            return np.asarray(rests.conj() @ other.matrix[band].reshape(cells, -1).T)

        if other not in self._designs:
            whole = self._gram[:, :, :cells] if other is plain else np.array(plain.by_band(products))
            self._designs[other] = self.whitened(whole)
        return self._designs[other]


def _side_by_side(fields: Sequence[Array], columns: Columns) -> Array:
    """Banded fields as (bands, fields, values)."""
    return np.array(fields, np.complex64).reshape(len(fields), BANDS, columns.values_per_band).swapaxes(0, 1)


def _whitening(gram: Array) -> Array:
    """V with V' `gram` V = 1, but for columns of zeros in the place of modes that are too weak."""
    scale = 1 / np.sqrt(np.maximum(np.diag(gram), 1e-35), dtype=float)
    strengths, modes = np.linalg.eigh(gram * np.outer(scale, scale))
    is_kept = strengths > LEAST_STRENGTH * max(strengths[-1], 1.0)
    return np.asarray(scale[:, None] * modes * (is_kept / np.sqrt(np.where(is_kept, strengths, 1))))


@dataclass(frozen=True)
class Remainder:
    """A plain model behind the receiver's `response` leaves the banded `residual` of the sample.

    Over all traffic it leaves `left`, which is Re[Q'r] per sample's worth, (bands, columns), with the response's phase
    taken out. That has the noise power `noise` in each band, which is vast where nothing was summed: beyond the symbol
    rates that were `modelled`, if not all were.
    """

    basis: PlainBasis
    response: Array
    residual: Array
    left: Array
    noise: Array
    modelled: float | None

    def joined(
        self,
        equations: NormalEquations,
        columns: Columns,
        further: Sequence[Array],
        residual: Array,
        values: Array,
        response: Array,
        noise: Array,
    ) -> NormalEquations:
        """The sample's `equations` with those of the remainder. Their energy no longer gives the `noise`.

        They are for the `columns` and the banded `further` ones, about a model with these `values` and that `response`,
        which leaves the banded `residual`. `noise` is the sample's own, in each band.
        """
        plain, phase, turn = self.basis.columns, np.exp(1j * np.angle(response)), np.exp(-1j * np.angle(self.response))
        change, *rests = (plain.project(one).rest for one in (residual - self.residual, residual, *further))
        found = self.basis.coordinates([change, *rests]) * turn[:, None, None]
        moved, own = found[..., 0], found[..., 1].real
        design = self.basis.design(columns) * turn.astype(np.complex64)[:, None, None]
        design = (np.dstack([design, found[..., 2:].astype("c8")]) * phase.astype(np.complex64)[:, None, None]).real
        outside = np.maximum(np.sum(abs(change) ** 2, axis=(1, 2)) - np.sum(abs(moved) ** 2, axis=1), 0) / plain.freedom
        # All traffic is worth so many samples more.
        more = np.maximum(noise / self.noise - 1, 1e-9)
        weight = 1 / (1 / more + outside / noise + METHOD_NOISE / more**2)
        data = ((1 + more[:, None]) * (self.left + moved.real) - own) / more[:, None]
        data += abs(response)[:, None] * (design @ values)
        in_band = np.average(1 + weight, weights=plain.power.sum(axis=1) + 1e-12)
        return replace(
            equations,
            gram=equations.gram + weight.astype(np.float32)[:, None, None] * (design.swapaxes(1, 2) @ design),
            cross=equations.cross + (weight * phase)[:, None] * (data[:, None] @ design)[:, 0],
            carrier=each_array(lambda term: term * in_band, equations.carrier),
            restored=equations.restored * in_band,
        )
