"""Removing chromatic dispersion from a stream."""

import math

import numpy as np

from rxdsp.dsp.overlap_save import Spectra, flattened
from rxdsp.dsp.vector import layout
from rxdsp.link import Array, dispersion_phase_rad, phasor, spread_s
from rxdsp.outgoing import empty_field


def guard_samples(beta2: float, baud_hz: float) -> int:
    """The samples by which `beta2` ps^2 moves light a symbol rate from the carrier, with a margin."""
    return math.ceil(spread_s(beta2, baud_hz) * 2 * baud_hz * 1.05) + 32


def compensate(field: Array, baud_hz: float, beta2: float, beta3: float, centre_hz: float) -> tuple[Array, int]:
    """Undo exp(j (b2 w^2 / 2 - b3 w^3 / 6)), in ps^2 and ps^3, with w counted from the carrier at `centre_hz`.

    A static all-pass filter (Savory, Opt. Express 16, 2008), applied by overlap-save. Takes and returns a field
    (polarisations, samples) at two samples per symbol, and returns the input sample at which it starts.
    """
    guard = guard_samples(beta2, baud_hz)
    points = max(2048, 1 << math.ceil(math.log2(8 * guard)))
    points = min(points, 1 << int(math.log2(field.shape[1])))
    hop = points - 2 * guard
    starts = np.arange(0, field.shape[1] - points + 1, hop)
    f_hz = (np.arange(points) * (2 * baud_hz / points) - centre_hz + baud_hz) % (2 * baud_hz) - baud_hz
    spectra, stream, out = Spectra(points), flattened(field), empty_field(len(field), len(starts) * hop)
    response, rows = spectra.response(phasor(-dispersion_phase_rad(f_hz, beta2, beta3))), np.arange(len(field))
    sources = layout.filled(np.add.outer(rows * field.shape[1], starts).ravel())
    for source, target in zip(sources, layout.filled(np.arange(0, out.size, hop)), strict=True):
        spectra.read(stream, source)
        spectra.write(out.reshape(-1), target, guard, response)
    return out, guard
