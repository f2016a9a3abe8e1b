"""Finding the transmitter's share of the measured response. A linear receiver cannot tell it from its own."""

import numpy as np

from rxdsp.link import Array
from rxdsp.ppe.finders.residual import MIN_GAIN, NOTHING, Change, Proposal, Residual
from rxdsp.ppe.link.filters import MeasuredResponse

AMPLITUDE_NEPERS_PER_DB = np.log(10) / 20
# A response that is flatter than this, in RMS nepers or rad, has nothing to share out.
FLAT = 0.008
# Up to this, the fitted roll-off alone is a good model. Beyond it, G should be built on the true spectrum.
MAX_DROOP_DB = 1.5
PROBE = 0.02
# For each of `_shapes`.
SHAPE_SIGMAS = np.array([1.0, 1.0, 3.0, 3.0, 3.0])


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
