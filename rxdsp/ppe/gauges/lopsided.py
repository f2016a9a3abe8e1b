"""A filter that only the linear response shows: one at an end of the link, or in too little nonlinear light.

A transmitter's response is even about its carrier, and a receiver's shapes the noise too. So an edge on one side
alone, in the response and in its ratio to the noise, is an optical filter's.
"""

import math

import numpy as np
from scipy.optimize import least_squares

from rxdsp.link import Array
from rxdsp.ppe.gauges.place import ANYWHERE, Gauged
from rxdsp.ppe.link.filters import Passband

# In symbol rates: the signal's flat middle, and as far as it measures the response.
MIDDLE, EDGE = 0.35, 0.52
MIN_LOPSIDED_DB, RESPONSE_SIGMA_DB = 2.0, 0.15
# Of the width and the offset in symbol rates, the logarithm of the order, and the transceivers' droop and gain in dB.
EXPECTED, SIGMAS = np.array([1.1, 0, math.log(4), 0, 0]), np.array([0.15, 0.2, 0.4, 4, 10])


def _lopsided_db(gain_db: Array, f_baud: Array) -> float:
    """How much more the upper edge passes than the lower one, beyond the tilt of the middle."""
    odd, middle = gain_db - gain_db[::-1], abs(f_baud) < MIDDLE
    beyond = odd - f_baud * (odd[middle] @ f_baud[middle]) / (f_baud[middle] @ f_baud[middle])
    return float(beyond[f_baud < EDGE][-1])


def unplaced_filters(response: Array, noise: Array, f_baud: Array, baud_hz: float) -> list[Gauged]:
    """From what the model leaves of the `response`, and the `noise`, in the bands at `f_baud`. At most one."""
    gain_db, seen, baud_ghz = 20 * np.log10(abs(response) + 1e-9), abs(f_baud) < EDGE, baud_hz / 1e9
    sides_db = np.array([_lopsided_db(db, f_baud) for db in (gain_db, gain_db - 10 * np.log10(noise))])
    if abs(sides_db).min() < MIN_LOPSIDED_DB or sides_db.prod() < 0:
        return []

    def misfit(values: Array) -> Array:
        width, offset, order, droop_db, level_db = values
        passed = Passband(0.0, width * baud_ghz, offset * baud_ghz, math.exp(order)).response(f_baud[seen] * baud_hz)
        model_db = 20 * np.log10(passed) + level_db - droop_db * (2 * f_baud[seen]) ** 2
        return np.asarray(np.r_[(model_db - gain_db[seen]) / RESPONSE_SIGMA_DB, (values - EXPECTED) / SIGMAS])

    best = least_squares(misfit, EXPECTED, bounds=(EXPECTED - 5 * SIGMAS, EXPECTED + 5 * SIGMAS))
    sigmas = np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac)) * max(2 * best.cost / seen.sum(), 1))
    width, offset = ((float(baud_ghz * best.x[k]), float(baud_ghz * sigmas[k])) for k in (0, 1))
    return [Gauged("filter", ANYWHERE, {"width_ghz": width, "offset_ghz": offset})]
