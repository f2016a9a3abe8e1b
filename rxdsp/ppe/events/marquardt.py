"""Nonlinear least squares by the normal equations.

SciPy's factors the Jacobian itself, column by column. With the 300 parameters of a long link that takes twenty times
as long.
"""

from collections.abc import Callable

import numpy as np

from rxdsp import cores
from rxdsp.link import Array

MAX_TRIALS = 60
# A step that promises less chi-square is the last: this share of it, or a hundredth of a sigma in each parameter.
SETTLED_SHARE, SETTLED_SIGMAS = 1e-5, 0.01
FIRST_DAMPING, LEAST_DAMPING = 1e-6, 1e-12


def minimised(residual: Callable[[Array], Array], jacobian: Callable[[Array], Array], start: Array) -> Array:
    """The x near `start` with the least |residual(x)|^2, by steps -inv(J'J + damping diag(J'J)) J'r (Marquardt, 1963).

    The damping follows how much of its promise a step has kept (Nielsen, IMM-REP-1999-05, DTU).
    """
    x, left, damping, growth = start, residual(start), FIRST_DAMPING, 4.0
    normal, gradient, scale = None, 0 * start, 0 * start
    for _ in range(MAX_TRIALS):
        cores.check_needed()
        if normal is None:
            slopes = jacobian(x)
            normal, gradient = slopes.T @ slopes, left @ slopes
            scale = np.maximum(scale, np.diag(normal))
        step = -np.linalg.solve(normal + np.diag(damping * scale), gradient)
        trial, promised = residual(x + step), -step @ (2 * gradient + normal @ step)
        gained, enough = left @ left - trial @ trial, max(SETTLED_SHARE * (left @ left), len(x) * SETTLED_SIGMAS**2)
        if gained > 0:
            x, left, normal, growth = x + step, trial, None, 4.0
            damping = max(damping * max(0.1, 1 - (2 * gained / promised - 1) ** 3), LEAST_DAMPING)
        else:
            damping, growth = damping * growth, 2 * growth
        if promised <= enough and abs(gained) <= enough:
            break
    return x
