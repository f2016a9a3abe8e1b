"""ROADM filters.

Light that was made ahead of a filter is cut by it. Light that is made behind it is not, but comes from a narrower
signal. The product of all responses is measured wherever the signal is, so there the receiver's makes up for a change.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.optimize import least_squares

from rxdsp.link import Array
from rxdsp.ppe.model.fibre import Fibre
from rxdsp.ppe.model.part import Filter, LinkPart, as_received, at_unit_power
from rxdsp.ppe.model.propagation.grid import BANDS
from rxdsp.ppe.model.propagation.periodic import PeriodicFibre
from rxdsp.ppe.model.ties import tied_extents
from rxdsp.ppe.parts.tools.place import ANYWHERE, Gauged, Scan, zoomed
from rxdsp.ppe.parts.tools.residual import MIN_GAIN, NOTHING, Proposal, Quadratic, Residual, unchanged
from rxdsp.ppe.parts.transmitter import SHAPE_SIGMAS, MeasuredResponse, response_columns

# In symbol rates: where the search begins.
WIDTHS, ORDER = (1.05, 1.25, 1.55), 4.0
# For each of `as_vector`. The priors are weak, and keep an edge that no light reaches in its place.
SIGMAS, PROBES, MAX_STEPS = np.array([0.5, 0.1, 0.4]), np.array([0.004, 0.002, 0.02]), np.array([0.1, 0.05, 0.5])
# A response that stays above this share of its middle shows no filter.
DIMMED = 0.85
MIN_SHARE = 0.2
# Of the width. A real edge is no super-Gaussian, and the transmitter's response takes a share of it.
WIDTH_ERROR, OFFSET_ERROR = 0.01, 0.002
# A filter is lossy, so there is nearly always an amplifier beside it.
AT_NODES = 0.95
# A filter whose width is less sure than this share has no edge where there is light.
MAX_WIDTH_SIGMA = 0.08
# The fall in chi-square that moving a filter promises holds to first order only, and is off by this share.
MOVE_ERROR = 0.02
# In symbol rates: the signal's flat middle, and as far as it measures the response.
MIDDLE, EDGE = 0.35, 0.52
MIN_LOPSIDED_DB, RESPONSE_SIGMA_DB = 2.0, 0.15
# Of the width and the offset in symbol rates, the logarithm of the order, and the transceivers' droop and gain in dB.
UNPLACED_EXPECTED, UNPLACED_SIGMAS = np.array([1.1, 0, math.log(4), 0, 0]), np.array([0.15, 0.2, 0.4, 4, 10])


@dataclass(frozen=True)
class Passband(Filter):
    """A ROADM's port as a super-Gaussian: its power is 2^-(|2 (f - offset) / width|^(2 order))."""

    width_ghz: float
    offset_ghz: float
    order: float

    def response(self, f_hz: Array) -> Array:
        distance = np.minimum(abs(2 * (1e-9 * f_hz - self.offset_ghz) / self.width_ghz), 100 ** (0.5 / self.order))
        return np.asarray(np.exp2(-0.5 * distance ** (2 * self.order)))


def as_vector(filters: Sequence[Passband], baud_ghz: float) -> Array:
    """(filters, 3): the logarithm of the width and the offset, in symbol rates, and that of the order over ORDER."""
    rows = [(np.log(f.width_ghz / baud_ghz), f.offset_ghz / baud_ghz, np.log(f.order / ORDER)) for f in filters]
    return np.reshape(rows, (-1, 3))


def with_vector(filters: Sequence[Passband], vector: Array, baud_ghz: float) -> list[Passband]:
    """The inverse of `as_vector`."""
    rows = np.clip(vector, -1.5, 1.5).reshape(-1, 3)
    values = np.c_[baud_ghz * np.exp(rows[:, 0]), baud_ghz * rows[:, 1], ORDER * np.exp(rows[:, 2])].tolist()
    return [Passband(one.z_km, *row) for one, row in zip(filters, values, strict=True)]


def _passed(residual: Residual, parts: Sequence[LinkPart]) -> Array:
    """The response of all filters among the `parts`, banded."""
    grid = residual.columns.grid
    f_hz = grid.band_bins[:, None] * (grid.baud_hz / grid.symbols)
    return np.asarray(np.prod([p.gain * p.response(f_hz) for p in parts if isinstance(p, Passband)], axis=0))


def _light_with(residual: Residual, filters: Sequence[Passband]) -> Array:
    """The model's banded light with these filters in place of its own."""
    grid, f_hz, sent, held = residual.columns.grid, residual.f_hz, residual.launched, residual.layout.fibre.parts
    places = {one.z_km: one for one in filters}
    parts = at_unit_power([places[p.z_km] if isinstance(p, Passband) else p for p in held], sent, f_hz)
    field = PeriodicFibre(grid, residual.layout.with_parts(parts), sent.shape[1]).first_order(sent, residual.power_mw)
    made_up = np.where(residual.is_lit[:, None, None], _passed(residual, held) / _passed(residual, parts), 1)
    return np.asarray(
        grid.banded((field - as_received(parts, 0, sent, f_hz)) / residual.roll_off) * made_up.astype("f4")
    )


def shape_columns(residual: Residual, held: Sequence[Passband], baud_ghz: float) -> list[Array]:
    """One for each value in the `as_vector` of the model's filters."""
    vector, steps = as_vector(held, baud_ghz).ravel(), np.tile(PROBES, len(held))
    light = _light_with(residual, held) if held else 0
    probes = (with_vector(held, vector + step, baud_ghz) for step in np.diag(steps))
    return [
        (_light_with(residual, probe) - light) / np.float32(step) for probe, step in zip(probes, steps, strict=True)
    ]


def _new_columns(residual: Residual, sections: Sequence[int], baud_ghz: float) -> list[Array]:
    """What a further filter changes: for each of WIDTHS, at the start of each of the `sections`."""
    trials = [Passband(0.0, w * baud_ghz, 0.0, ORDER).at_unit_power(residual.launched, residual.f_hz) for w in WIDTHS]
    lit, columns = residual.is_lit[:, None, None], []
    for trial, lights in zip(trials, residual.lights([(trial.apply, unchanged) for trial in trials]), strict=True):
        passed = _passed(residual, [trial])
        for first in sections:
            light = residual.light[:first].sum(axis=0) * passed + lights[first:].sum(axis=0)
            columns.append((light / np.where(lit, passed, 1) - residual.light.sum(axis=0)).astype(np.complex64))
    return columns


def _selected(whole: Quadratic, sigmas: Array, always: list[int], places: list[list[int]]) -> tuple[list[int], Array]:
    """The unknowns, at most one from each of `places`, that earn their place beside the `always`; and all values."""

    def solved(chosen: list[int]) -> tuple[float, Array]:
        taken = np.eye(len(sigmas))[:, always + chosen]
        values = taken @ whole.through(taken).best(sigmas[always + chosen])
        return float(whole.gradient @ values) if np.all(values[chosen] > MIN_SHARE) else -np.inf, values

    chosen = list[int]()
    while trials := [[*chosen, k] for place in places if not set(place) & set(chosen) for k in place]:
        best = max(trials, key=lambda trial: solved(trial)[0])
        if solved(best)[0] < solved(chosen)[0] + MIN_GAIN / 2:
            break
        chosen = best
    return chosen, solved(chosen)[1]


def _site_km(fibre: Fibre, z_km: float) -> float:
    """A site holds one filter at most. It is a span end, or a whole tied extent, for which its start stands."""
    return next((near for near, far in tied_extents(fibre) if near <= z_km <= far), round(float(z_km), 6))


def find_passbands(residual: Residual) -> Proposal:
    """One Gauss-Newton step on the shapes of the model's filters, with all further ones that earn their place.

    A filter at 0 km stands for the transmitter's response meanwhile, if the data call for one.
    """
    gain, held = abs(residual.response), [part for part in residual.layout.fibre.parts if isinstance(part, Passband)]
    is_hidden = residual.columns.foreign is not None  # by another receiver's equaliser
    is_shaped = is_hidden or bool(residual.layout.fibre.parts) or gain.min() < DIMMED * gain[BANDS // 2]
    ends = np.flatnonzero(np.isin(residual.starts_km, residual.layout.fibre.ends_km[1:])).tolist()
    site_of = partial(_site_km, residual.layout.fibre)
    free = [k for k in ends if site_of(residual.starts_km[k]) not in {site_of(one.z_km) for one in held}]
    # A filter may be missing, or an edge gigahertz off, and still leave the profile right.
    if not (held or (is_shaped and free)):
        return NOTHING
    baud_ghz, count = residual.columns.grid.baud_hz / 1e9, 3 * len(held)
    columns = shape_columns(residual, held, baud_ghz) + _new_columns(residual, [0, *free], baud_ghz)
    change, new = (
        residual.with_shifts().quadratic(np.array(columns), with_free=True),
        np.arange(count, len(columns)).reshape(len(WIDTHS), -1),
    )
    vector, sigmas = (
        np.r_[as_vector(held, baud_ghz).ravel(), np.zeros(new.size)],
        np.r_[np.tile(SIGMAS, len(held)), np.ones(new.size)],
    )
    whole, sites = change.from_zero(vector), np.array([site_of(z_km) for z_km in residual.starts_km[free]])
    places = [new[:, 1:][:, sites == site].T.ravel().tolist() for site in np.unique(sites)]
    chosen, values = _selected(whole, sigmas, [*range(count), *new[:, 0]], places)
    tied = _selected(whole, sigmas, list(range(count)), places)
    if whole.gain(tied[1]) > whole.gain(values) - MIN_GAIN:
        chosen, values = tied
    step = (values - vector)[:count]
    step /= max(np.max(abs(step) / np.tile(MAX_STEPS, len(held)), initial=1), 1)
    filters = with_vector(held, vector[:count] + residual.stride * step, baud_ghz)
    for width, place in (divmod(k - count, new.shape[1]) for k in chosen):
        # The filter whose logarithm is that many times the trial's.
        width_ghz = WIDTHS[width] * baud_ghz * min(values[new[width, place]], 2) ** (-0.5 / ORDER)
        filters.append(Passband(float(residual.starts_km[free[place - 1]]), float(width_ghz), 0.0, ORDER))
    alone = change.through(np.eye(len(vector))[:, new[:, 0]])
    return Proposal(
        tuple(filters), change.gain(values - vector) - alone.gain(alone.best(1.0)) * values[new[:, 0]].any()
    )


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


def _lopsided_db(gain_db: Array, f_baud: Array) -> float:
    """How much more the upper edge passes than the lower one, beyond the tilt of the middle."""
    odd, middle = gain_db - gain_db[::-1], abs(f_baud) < MIDDLE
    beyond = odd - f_baud * (odd[middle] @ f_baud[middle]) / (f_baud[middle] @ f_baud[middle])
    return float(beyond[f_baud < EDGE][-1])


def unplaced_filters(response: Array, noise: Array, f_baud: Array, baud_hz: float) -> list[Gauged]:
    """From what the model leaves of the `response`, and the `noise`, in the bands at `f_baud`. At most one.

    It is at an end of the link, or in too little nonlinear light. A transmitter's response is even about its carrier,
    and a receiver's shapes the noise too. So an edge on one side alone, in the response and in its ratio to the noise,
    is an optical filter's.
    """
    gain_db, seen, baud_ghz = 20 * np.log10(abs(response) + 1e-9), abs(f_baud) < EDGE, baud_hz / 1e9
    sides_db = np.array([_lopsided_db(db, f_baud) for db in (gain_db, gain_db - 10 * np.log10(noise))])
    if abs(sides_db).min() < MIN_LOPSIDED_DB or sides_db.prod() < 0:
        return []

    def misfit(values: Array) -> Array:
        width, offset, order, droop_db, level_db = values
        passed = Passband(0.0, width * baud_ghz, offset * baud_ghz, math.exp(order)).response(f_baud[seen] * baud_hz)
        model_db = 20 * np.log10(passed) + level_db - droop_db * (2 * f_baud[seen]) ** 2
        return np.asarray(
            np.r_[(model_db - gain_db[seen]) / RESPONSE_SIGMA_DB, (values - UNPLACED_EXPECTED) / UNPLACED_SIGMAS]
        )

    best = least_squares(
        misfit,
        UNPLACED_EXPECTED,
        bounds=(UNPLACED_EXPECTED - 5 * UNPLACED_SIGMAS, UNPLACED_EXPECTED + 5 * UNPLACED_SIGMAS),
    )
    sigmas = np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac)) * max(2 * best.cost / seen.sum(), 1))
    width, offset = ((float(baud_ghz * best.x[k]), float(baud_ghz * sigmas[k])) for k in (0, 1))
    return [Gauged("filter", ANYWHERE, {"width_ghz": width, "offset_ghz": offset})]
