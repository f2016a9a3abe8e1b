"""Finding ROADM filters at span ends.

Light that was made ahead of a filter is cut by it. Light that is made behind it is not, but comes from a narrower
signal. The product of all responses is measured wherever the signal is, so there the receiver's makes up for a change.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from rxdsp.link import Array
from rxdsp.ppe.finders.residual import MIN_GAIN, NOTHING, Proposal, Quadratic, Residual, unchanged
from rxdsp.ppe.forward.grid import BANDS
from rxdsp.ppe.forward.periodic import PeriodicFibre
from rxdsp.ppe.link.fibre import Fibre
from rxdsp.ppe.link.filters import Passband
from rxdsp.ppe.link.parts import LinkPart, as_received, at_unit_power
from rxdsp.ppe.link.ties import tied_extents

# In symbol rates: where the search begins.
WIDTHS, ORDER = (1.05, 1.25, 1.55), 4.0
# For each of `as_vector`. The priors are weak, and keep an edge that no light reaches in its place.
SIGMAS, PROBES, MAX_STEPS = np.array([0.5, 0.1, 0.4]), np.array([0.004, 0.002, 0.02]), np.array([0.1, 0.05, 0.5])
# A response that stays above this share of its middle shows no filter.
DIMMED = 0.85
MIN_SHARE = 0.2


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
    is_shaped = bool(residual.layout.fibre.parts) or gain.min() < DIMMED * gain[BANDS // 2]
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
