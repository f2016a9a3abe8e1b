"""Choosing a batch's kernels. The vector ones reach deep into numba and LLVM, so they are tried before use."""

import warnings
from functools import cache
from importlib import import_module
from types import ModuleType

import numpy as np

from rxdsp.link import Array
from rxdsp.ppe.forward import plain_kernels, vectors

TRIAL_POINTS = 256


def _trial(kernels: ModuleType) -> Array:
    """One Kerr step of noise at unit power, which takes both FFTs and the vector arithmetic."""
    wide, step = vectors.zeros(TRIAL_POINTS), np.exp(1j * np.arange(TRIAL_POINTS)).astype(np.complex64)
    wide[:] = np.random.default_rng(0).normal(0, (4 * TRIAL_POINTS) ** -0.5, wide.shape)
    kernels.kerr_step(wide, step, *map(np.float32, (0.1, 1.5, 1, 1 / TRIAL_POINTS)), vectors.twiddles(TRIAL_POINTS))
    return wide


@cache
def batch_kernels() -> ModuleType:
    """vector_kernels if they compile here and agree with SciPy, and else plain_kernels, with a warning."""
    try:
        fast = import_module("rxdsp.ppe.forward.vector_kernels")
        if np.allclose(_trial(fast), _trial(plain_kernels), atol=1e-5):
            return fast
        cause = "it gives wrong values"
    except MemoryError:
        raise
    except Exception as error:
        cause = f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"
    warnings.warn(
        f"rxdsp's vector FFT does not work on this machine ({cause}), so SciPy's is used. Refinement and blind mode "
        "will be slower. Another version of numba may mend it.",
        RuntimeWarning,
        stacklevel=1,
    )
    return plain_kernels
