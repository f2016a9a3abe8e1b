"""The response of a dispersive fibre on many frequencies, which every capture and every stretch of a link needs."""

import numpy as np

from rxdsp.jit import kernel
from rxdsp.link import Array


def fibre_response(f_hz: Array, beta2: float, beta3: float) -> Array:
    """`phasor(dispersion_phase_rad(f_hz, beta2, beta3))`, for one axis of frequencies."""
    response = np.empty(len(f_hz), np.complex64)
    turns = 2e-24 * np.pi * beta2 / 2, -((2 * np.pi) ** 2) * 1e-36 * beta3 / 6
    _phasors(np.ascontiguousarray(f_hz, float), *turns, response.view(np.float32))
    return response


@kernel
def _phasors(f: Array, square: float, cube: float, out: Array) -> None:
    """exp(j 2 pi (square f^2 + cube f^3)) as pairs of floats: the series of a quarter of the angle, squared twice."""
    for k in range(len(f)):
        turns = f[k] * f[k] * (square + cube * f[k])
        x = (turns - np.rint(turns)) * (np.pi / 2)
        y = x * x
        cos = 1 - y * (1 / 2 - y * (1 / 24 - y * (1 / 720 - y * (1 / 40320 - y * (1 / 3628800)))))
        sin = x * (1 - y * (1 / 6 - y * (1 / 120 - y * (1 / 5040 - y * (1 / 362880)))))
        cos, sin = cos * cos - sin * sin, 2 * cos * sin
        out[2 * k], out[2 * k + 1] = cos * cos - sin * sin, 2 * cos * sin
