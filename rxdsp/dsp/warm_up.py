"""An input on which kernels can be compiled before the first capture comes."""

import numpy as np

from rxdsp.link import Array


def noise_field(points: int = 1 << 16) -> Array:
    """White noise (2, points), complex64 and read-only as a hand-over's field is: Numba compiles for each type."""
    field = np.random.default_rng(0).standard_normal((2, 2 * points), np.float32).view(np.complex64)
    field.flags.writeable = False
    return field
