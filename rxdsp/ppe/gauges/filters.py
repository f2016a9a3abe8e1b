"""Filters. The model holds them already, so what is left is a last step on their shapes, and their places."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from rxdsp.ppe.finders.passbands import SIGMAS, as_vector, shape_columns, with_vector
from rxdsp.ppe.finders.residual import Residual, unchanged
from rxdsp.ppe.finders.response import SHAPE_SIGMAS, response_columns
from rxdsp.ppe.gauges.place import Gauged, Scan, zoomed
from rxdsp.ppe.link.filters import MeasuredResponse, Passband

# Of the width. A real edge is no super-Gaussian, and the transmitter's response takes a share of it.
WIDTH_ERROR, OFFSET_ERROR = 0.01, 0.002
# A filter is lossy, so there is nearly always an amplifier beside it.
AT_NODES = 0.95
# A filter whose width is less sure than this share has no edge where there is light.
MAX_WIDTH_SIGMA = 0.08
# The fall in chi-square that moving a filter promises holds to first order only, and is off by this share.
MOVE_ERROR = 0.02


def _placed(one: Passband, scan: Scan) -> list[Gauged]:
    """Light that is made behind the filter comes from a narrower signal, and is not cut itself."""
    behind, ahead = scan.residual.lights([(one.apply, unchanged), (unchanged, one.apply)])
    change = scan.residual.quadratic(behind - ahead)
    moved = scan.behind - scan.behind[scan.nearest(one.z_km)]
    gains = 2 * moved @ change.gradient - np.sum(moved @ change.normal * moved, axis=1)
    return [Gauged("filter", scan.place(gains, change.normal.sum() / 4, AT_NODES, MOVE_ERROR), {})]


def gauge_filters(residual: Residual) -> list[Gauged]:
    """Each of the model's filters."""
    held, found = [part for part in residual.layout.fibre.parts if isinstance(part, Passband)], []
    if not held:
        return []
    baud_ghz = residual.columns.grid.baud_hz / 1e9
    columns, vector = shape_columns(residual, held, baud_ghz), as_vector(held, baud_ghz).ravel()
    priors, count = np.tile(SIGMAS, len(held)), len(vector)
    if any(isinstance(part, MeasuredResponse) for part in residual.layout.fibre.parts):
        # It may have taken some of a filter's edge.
        columns, priors = [*columns, *response_columns(residual)[1]], np.r_[priors, SHAPE_SIGMAS]
    change = residual.quadratic(np.array(columns), with_free=len(columns) == count)
    best = with_vector(held, change.from_zero(np.pad(vector, (0, len(priors) - count))).best(priors)[:count], baud_ghz)
    sigmas = np.sqrt(np.diag(np.linalg.inv(change.normal + np.diag(priors**-2))))[:count].reshape(-1, 3)
    for one, shape, (width, offset, _) in zip(held, best, sigmas.tolist(), strict=True):
        if width > MAX_WIDTH_SIGMA:
            continue
        cell = int(np.argmin(abs(residual.layout.edges_km - one.z_km)))
        cuts = np.clip(cell + np.array([-4, -2, -1, 0, 1, 2]), 0, residual.layout.size).tolist()
        (placed,) = zoomed(replace(residual.without([one]), cuts=cuts), partial(_placed, one))
        figures = {
            "width_ghz": (shape.width_ghz, one.width_ghz * math.hypot(width, WIDTH_ERROR)),
            "offset_ghz": (shape.offset_ghz, math.hypot(offset * baud_ghz, OFFSET_ERROR * one.width_ghz)),
        }
        found.append(replace(placed, figures=figures))
    return found
