"""The transmitter's compression, and its share of the response, which a linear receiver cannot tell from its own."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.interpolate import CubicSpline

from rxdsp.link import Array
from rxdsp.ppe.fit.equations.linear_terms import LinearTerms
from rxdsp.ppe.fit.field_model import FieldModel
from rxdsp.ppe.fit.joint_solve import Unknown
from rxdsp.ppe.fit.launch import modulator_cubic
from rxdsp.ppe.fit.unknowns import COMPRESSION_SIGMA, Unknowns
from rxdsp.ppe.model.part import Filter, as_received
from rxdsp.ppe.parts.tools.residual import MIN_GAIN, NOTHING, Change, Proposal, Residual

AMPLITUDE_NEPERS_PER_DB = np.log(10) / 20
# A response that is flatter than this, in RMS nepers or rad, has nothing to share out.
FLAT = 0.008
# Up to this, the fitted roll-off alone is a good model. Beyond it, G should be built on the true spectrum.
MAX_DROOP_DB = 1.5
PROBE = 0.02
# For each of `_shapes`.
SHAPE_SIGMAS = np.array([1.0, 1.0, 3.0, 3.0, 3.0])


@dataclass(frozen=True)
class MeasuredResponse(Filter):
    """Any smooth response: exp of a spline through `logarithm` at `f_hz`, which keeps its value beyond them."""

    f_hz: tuple[float, ...]
    logarithm: tuple[complex, ...]

    IS_ELECTRICAL: ClassVar[bool] = True

    def response(self, f_hz: Array) -> Array:
        spline = CubicSpline(self.f_hz, self.logarithm, bc_type="natural")
        return np.asarray(np.exp(spline(np.clip(f_hz, self.f_hz[0], self.f_hz[-1]))))


def _shapes(f_baud: Array, measured: Array) -> Array:
    """Logarithms that the transmitter may have any share of: the measured gain and phase, and roll-offs of 1 dB."""
    smooth = [-AMPLITUDE_NEPERS_PER_DB * abs(2 * f_baud) ** power for power in (2, 1, 4)]
    return np.array([measured.real, 1j * measured.imag, *smooth])


def _measured(residual: Residual) -> Array:
    """The logarithm of the response in the lit bands, less its mean."""
    response = residual.response[residual.is_lit]
    logarithm = np.log(abs(response)) + 1j * np.unwrap(np.angle(response))
    return np.asarray(logarithm - logarithm.mean())


def response_columns(residual: Residual) -> tuple[Array, Array]:
    """The `_shapes` in the lit bands, and the change of the banded light per unit of each in the transmitter."""
    f_baud = residual.columns.grid.band_centres[residual.is_lit]
    f_hz, shapes = tuple((f_baud * residual.columns.grid.baud_hz).tolist()), _shapes(f_baud, _measured(residual))
    steps = PROBE / (np.std(shapes, axis=1) + 1e-6)
    probes = (MeasuredResponse(0.0, f_hz, tuple(shape)) for shape in shapes * steps[:, None])
    changes = (_around(probe.at_unit_power(residual.launched, residual.f_hz), residual.f_hz) for probe in probes)
    lights = np.array([residual.lights([change])[0].sum(axis=0) for change in changes])
    return shapes, (lights - residual.light.sum(axis=0)) / steps.astype(np.float32)[:, None, None, None]


def find_response(residual: Residual) -> Proposal:
    """A filter at 0 km. It takes over the fitted roll-off too."""
    lit, grid = residual.is_lit, residual.columns.grid
    if lit.sum() < 4 or (np.std(_measured(residual)) < FLAT and abs(residual.droop_db) < MAX_DROOP_DB):
        return NOTHING
    f_hz, (shapes, slopes) = tuple((grid.band_centres[lit] * grid.baud_hz).tolist()), response_columns(residual)
    change = residual.quadratic(slopes)
    values = change.best(SHAPE_SIGMAS)
    logarithm = values @ shapes + residual.droop_db * shapes[2]
    for part in residual.layout.fibre.parts:
        if isinstance(part, MeasuredResponse):
            logarithm += np.log(part.response(np.array(f_hz)))
    gain = change.gain(values) + MIN_GAIN * (abs(residual.droop_db) >= MAX_DROOP_DB)
    return Proposal((MeasuredResponse(0.0, f_hz, tuple(logarithm.tolist())),), gain)


def _around(probe: MeasuredResponse, f_hz: Array) -> tuple[Change, Change]:
    """The probe ahead of the fibre, and its inverse behind, where the receiver's response makes up for it."""
    gain = probe.apply(np.ones(len(f_hz), np.complex64), f_hz)
    return lambda field, _: field * gain, lambda light, _: light / gain


def compression_column(terms: LinearTerms) -> Array:
    """The banded change of the field per unit of the modulator's compression."""
    return terms.grid.banded(as_received(terms.parts, 0, modulator_cubic(terms), terms.grid.period_f_hz))


class Compression(Unknowns):
    """c in x (1 - c x^2) on each of the transmitter's lanes of unit power. It is nearly the first cells' Kerr term."""

    def fixed(self) -> Iterator[Unknown]:
        column = compression_column(self.columns)
        yield Unknown.of(self.columns, "transmitter_compression", column, COMPRESSION_SIGMA, optional=True)

    def held(self, model: FieldModel) -> dict[str, float]:
        return {"transmitter_compression": model.transmitter.compression}
