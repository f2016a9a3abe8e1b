"""Removing chromatic dispersion from a stream."""

import math

import numpy as np

from rxdsp.dsp.overlap_save import OverlapSave, copy_blocks, filter_blocks
from rxdsp.link import Array, dispersion_phase_rad, phasor, spread_s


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
    response = phasor(-dispersion_phase_rad(f_hz, beta2, beta3))

    def mix(chunk: slice, spectra: Array) -> Array:
        """Spectra (blocks, polarisations, points) times the response, in place."""
        spectra *= response
        return spectra

    blocks = OverlapSave(len(starts), points, points, guard)
    return filter_blocks(blocks, len(field), lambda chunk, out: copy_blocks(field, starts[chunk], out), mix), guard
