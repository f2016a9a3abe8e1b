"""What a receiver that compresses or softly clips its lanes adds to the field, and repeats with the pattern.

The carrier and the polarisation turn against the lanes, so on average the gain depends only on the power s of the
field u at the scope. Any such gain is a sum of the terms

    L_k(n s) / L_k(0) u,    k = 1, 2, ...

where n is the count of polarisations, s has a mean of 1, and L_k is the Laguerre polynomial of degree k and order n.
For a Gaussian field these terms are orthogonal to u and to one another (Blachman, IEEE Trans. Inf. Theory 14, 1968).
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
from scipy.special import eval_genlaguerre

from rxdsp.link import Array
from rxdsp.ppe.fit.equations.columns import Columns
from rxdsp.ppe.fit.equations.linear_terms import LinearTerms
from rxdsp.ppe.fit.field_model import FieldModel, gain_of, unexplained
from rxdsp.ppe.fit.joint_solve import Unknown
from rxdsp.ppe.fit.solve import Solution
from rxdsp.ppe.fit.unknowns import COMPRESSION_SIGMA, Unknowns
from rxdsp.ppe.model.layout import Layout
from rxdsp.ppe.model.part import carried, undone

# The unknown of each degree. The first is c in x (1 - c x^2), for a lane x of unit power.
NAMES = ("receiver_compression", "receiver_fifth_order", "receiver_seventh_order")
# Of the response's amplitude. The distortion is not followed into bands that the receiver has cut further.
LEAST_GAIN = 0.05
SIGMA = 0.2
# In symbol rates. A filter may follow the compression, so beyond the signal's edge each term's size is a broken line.
KNOTS = (0.5, 0.6, 0.8, 1.0)


def scope_distortions(terms: LinearTerms, layout: Layout, model: FieldModel, response: Array) -> dict[str, Array]:
    """The banded terms by name, for the `model`'s field behind the `response` of each band."""
    grid, rows = terms.grid, terms.sent.shape[1]
    # The model's field has the filters and echoes in it still. All else was undone by the receiver's DSP.
    link = [part for part in layout.fibre.ahead_of_receiver() if part.IS_UNDONE]
    field = grid.to_time(carried(link, grid.widen(model.spectrum * gain_of(grid, response)), grid.f_hz))
    power = np.sum(field.real**2 + field.imag**2, axis=1, keepdims=True)
    columns = {}
    for degree, name in enumerate(NAMES, 1):
        gain = 3 * eval_genlaguerre(degree, rows, rows * power / power.mean()) / eval_genlaguerre(degree, rows, 0)
        spectrum = grid.to_spectrum(field * gain.astype(np.float32))
        columns[name] = grid.banded(undone(link, spectrum, grid.f_hz))
    return columns


def as_column(distortion: Array, response: Array) -> Array:
    """A solve multiplies every column by the `response`. A `distortion` arises behind that, so it is divided out."""
    inverse = response.conj() / (abs(response) ** 2 + LEAST_GAIN**2)
    return np.asarray(distortion * inverse.astype(np.complex64)[:, None, None])


def band_shapes(terms: LinearTerms) -> Array:
    """(KNOTS, bands): broken lines that are 1 at one of the KNOTS, and 0 at the others."""
    f_baud = abs(terms.grid.band_centres)
    return np.array([np.interp(f_baud, KNOTS, row) for row in np.eye(len(KNOTS))], np.float32)


def _fitted(columns: Columns, distortions: Array, data: Array, light: Array, noise: Array) -> Array:
    """The least-squares sizes (distortions, KNOTS) in the banded `data`. Each band may hold any multiple of `light`."""
    light, shapes = columns.project(light).rest, band_shapes(columns)
    light /= np.linalg.norm(light, axis=(1, 2), keepdims=True) + 1e-30
    rests = np.array([columns.project(one).rest for one in (*map(columns.as_observed, distortions), data)])
    rests -= light * np.sum(light.conj() * rests, axis=(2, 3), keepdims=True)
    flat = rests.reshape(*rests.shape[:2], -1).view(np.float32).swapaxes(0, 1)
    products, count = flat @ flat.swapaxes(1, 2) / noise[:, None, None], len(distortions) * len(shapes)
    normal = np.einsum("bij,kb,lb->ikjl", products[:, :-1, :-1], shapes, shapes).reshape(count, count)
    gradient = (shapes @ products[:, :-1, -1]).T.ravel()
    return np.linalg.solve(normal + np.eye(count) / SIGMA**2, gradient).reshape(len(distortions), -1)


def _with_distortion(columns: Columns, layout: Layout, model: FieldModel, data: Array, last: Solution) -> FieldModel:
    """The `model` with the distortion that the banded `data` show, and with unknowns for what that leaves in band.

    Outside the signal's band the distortion can outweigh the fibre's, and would pull the response there. So it is
    taken out of the data before the solve. `last` is the solution behind whose response the `model` left those data.
    """
    assert model.first_order is not None
    distortions, shapes = scope_distortions(columns, layout, model, last.response), band_shapes(columns)
    stacked, in_band = np.array([distortions[name] for name in NAMES]), shapes[0][:, None, None]
    sizes = _fitted(columns, stacked, data, model.first_order, last.noise)
    unknowns = (
        Unknown.of(columns, name, as_column(distortions[name] * in_band, last.response), SIGMA) for name in NAMES
    )
    return replace(
        model,
        probed=(*(unknown for unknown in model.probed if unknown.name not in NAMES), *unknowns),
        at_scope=columns.as_observed(np.einsum("db,dbpf->bpf", sizes.astype(np.float32) @ shapes, stacked)),
        at_scope_values=dict(zip(NAMES, sizes[:, 0].tolist(), strict=True)),
    )


def cubic_column(terms: LinearTerms, layout: Layout) -> Array:
    """The banded first of the terms, for the linear field and a flat response: the mean of x^3 over all states."""
    grid, link = terms.grid, layout.fibre.ahead_of_receiver()
    wide = carried(link, grid.widen(terms.sent), grid.f_hz)
    lanes, received = 2 * wide.shape[1], grid.to_time(wide.copy())
    received *= np.sum(received.real**2 + received.imag**2, axis=1, keepdims=True) * np.float32(3 * lanes / (lanes + 2))
    return grid.banded(undone(link, 3 * wide - grid.to_spectrum(received), grid.f_hz))


class ScopeCubic(Unknowns):
    """The first of the terms alone. It is nearly the last cells' Kerr term."""

    def fixed(self) -> Iterator[Unknown]:
        yield Unknown.of(
            self.columns, NAMES[0], cubic_column(self.columns, self.layout), COMPRESSION_SIGMA, optional=True
        )


class ScopeCompression(ScopeCubic):
    """Once the first term is significant, refinement models them all."""

    def completed(self, model: FieldModel, faults: Mapping[str, float], last: Solution) -> FieldModel:
        if NAMES[0] not in faults:
            return model
        data = unexplained(self.columns, self.observed, model, last.response)
        return _with_distortion(self.columns, self.layout, model, data, last)
