"""Choosing the kernels. The compiled ones reach deep into numba and LLVM, so they are tried before use."""

import warnings
from functools import cache
from importlib import import_module
from types import ModuleType

import numpy as np

from rxdsp.dsp.vector import layout, plain
from rxdsp.dsp.vector.plan import LARGEST_PRIME, plan
from rxdsp.link import Array

TRIAL_POINTS = 480


def _trial(kernels: ModuleType) -> Array:
    """The spectra of some noise, which takes the shuffles and the vector arithmetic."""
    values = np.random.default_rng(0).standard_normal(4 * TRIAL_POINTS, np.float32).view(np.complex64)
    values.flags.writeable = False
    batch, stages = layout.zeros(TRIAL_POINTS), plan(TRIAL_POINTS)
    kernels.gather(values, np.arange(layout.LANES), batch, stages.places)
    kernels.forward(batch, stages.stages, stages.twiddles)
    return batch


@cache
def vector_kernels() -> ModuleType:
    """compiled.py if it compiles here and agrees with SciPy, and else plain.py, with a warning."""
    try:
        fast = import_module("rxdsp.dsp.vector.compiled")
        if np.allclose(_trial(fast), _trial(plain), atol=1e-3):
            return fast
        cause = "it gives wrong values"
    except MemoryError:
        raise
    except Exception as error:
        cause = f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"
    warnings.warn(
        f"rxdsp's vector FFT does not work on this machine ({cause}), so SciPy's is used. Everything will be several "
        "times slower. Another version of numba may mend it.",
        RuntimeWarning,
        stacklevel=1,
    )
    return plain


def kernels_for(points: int) -> ModuleType:
    """For transforms of that size. SciPy has a better way for a large prime factor."""
    return plain if plan(points).stages[:, 0].max() > LARGEST_PRIME else vector_kernels()
