"""Finding ROADM filters at span ends. Light that was made ahead of one is cut by it, and light made behind it is not."""

from collections.abc import Sequence
from itertools import product

import numpy as np
from scipy.optimize import minimize

from rxdsp.link import Array
from rxdsp.ppe.finders.residual import MIN_GAIN, NOTHING, Proposal, Residual, unchanged
from rxdsp.ppe.forward.grid import BANDS
from rxdsp.ppe.forward.periodic import PeriodicFibre
from rxdsp.ppe.link.filters import Passband
from rxdsp.ppe.link.parts import as_received, at_unit_power, ways_to_receiver

SLICES = 4
# In symbol rates: where the search begins. The priors are weak, and keep an edge that no light reaches in its place.
WIDTHS, OFFSETS = np.arange(0.95, 1.9, 0.08), (-0.12, -0.06, 0.0, 0.06, 0.12)
ORDER, SIGMAS = 4.0, np.array([0.5, 0.1, 0.4])
PROBES, MAX_STEPS = np.array([0.004, 0.002, 0.02]), np.array([0.1, 0.05, 0.5])
# A response that stays above this share of its middle shows no filter.
DIMMED = 0.7


def _vector(filters: Sequence[Passband], baud_ghz: float) -> Array:
    """(filters, 3): the logarithm of the width and the offset, in symbol rates, and that of the order over ORDER."""
    rows = [(np.log(f.width_ghz / baud_ghz), f.offset_ghz / baud_ghz, np.log(f.order / ORDER)) for f in filters]
    return np.reshape(rows, (-1, 3))


def _with_vector(filters: Sequence[Passband], vector: Array, baud_ghz: float) -> list[Passband]:
    """The inverse of `_vector`."""
    rows = np.clip(vector, -2, 2).reshape(-1, 3)
    values = np.c_[baud_ghz * np.exp(rows[:, 0]), baud_ghz * rows[:, 1], ORDER * np.exp(rows[:, 2])].tolist()
    return [Passband(one.z_km, *row) for one, row in zip(filters, values, strict=True)]


class _Lights:
    """The inner products of each section's light ahead of all filters, in SLICES of each band.

    They show where a filter is, but only roughly its shape: it also changes the light that is made behind it.
    """

    def __init__(self, residual: Residual, held: Sequence[Passband]) -> None:
        grid, parts = residual.columns.grid, residual.layout.fibre.parts
        self.residual, self.baud_ghz = residual, grid.baud_hz / 1e9
        open_parts = [Passband(p.z_km, np.inf, 0.0, 1.0, gain=p.gain) if isinstance(p, Passband) else p for p in parts]
        ways = ways_to_receiver(open_parts, residual.launched.shape[1], residual.f_hz)
        lights = residual.lights([(unchanged, unchanged)], ways)[0] if held else residual.light
        slices = np.array_split(np.arange(grid.width), min(SLICES, grid.width))
        self.f_hz = np.stack([grid.band_bins[:, k].mean(axis=1) for k in slices], axis=1) * (
            grid.baud_hz / grid.symbols
        )
        self.gram = np.zeros((*self.f_hz.shape, len(lights), len(lights)))
        self.cross = np.zeros(self.gram.shape[:-1], complex)
        lights = np.array([residual.columns.project(light).rest for light in lights])
        for k, bins in enumerate(slices):
            rows = lights[..., bins].reshape(len(lights), BANDS, -1).swapaxes(0, 1)
            self.gram[:, k] = (rows.conj() @ rows.swapaxes(1, 2)).real
            self.cross[:, k] = (rows.conj() @ residual.rest[..., bins].reshape(BANDS, -1, 1))[..., 0]
        self.cross += (self.gram @ self._passed(held)[..., None])[..., 0]

    def _passed(self, filters: Sequence[Passband]) -> Array:
        """The amplitude with which each section's light reaches the receiver: (bands, slices, sections)."""
        passed = np.ones(self.cross.shape)
        for one in filters:
            passed[..., self.residual.starts_km < one.z_km - 1e-6] *= one.response(self.f_hz)[..., None]
        return passed

    def score(self, filters: Sequence[Passband]) -> float:
        """The chi-square that the light explains behind these filters, with any gain in each band; less the priors'."""
        passed = self._passed(filters)
        power = np.sum((self.gram @ passed[..., None])[..., 0] * passed, axis=(1, 2))
        explained = 2 * self.residual.weight @ (abs(np.sum(passed * self.cross, axis=(1, 2))) ** 2 / (power + 1e-30))
        return float(explained - np.sum((_vector(filters, self.baud_ghz) / SIGMAS) ** 2))

    def _fitted(self, kept: Sequence[Passband], new: Passband) -> Passband:
        first = self.score([*kept, new])

        def cost(percent: Array) -> float:
            return first - self.score([*kept, *_with_vector([new], percent / 100, self.baud_ghz)])

        start = 100 * _vector([new], self.baud_ghz)[0]
        found = minimize(cost, start, method="L-BFGS-B", options={"eps": 1e-4, "maxiter": 30})
        return _with_vector([new], found.x / 100, self.baud_ghz)[0]

    def with_best(self, filters: Sequence[Passband]) -> list[Passband]:
        """The `filters` and the best further one, if a span end is left for it."""
        ends_km = np.intersect1d(self.residual.starts_km[1:], self.residual.layout.fibre.ends_km).tolist()
        free_km = [z_km for z_km in ends_km if all(abs(z_km - one.z_km) > 1e-6 for one in filters)]
        trials = [
            Passband(z_km, width * self.baud_ghz, offset * self.baud_ghz, ORDER)
            for z_km, width, offset in product(free_km, WIDTHS.tolist(), OFFSETS)
        ]
        best = max(trials, key=lambda trial: self.score([*filters, trial]), default=None)
        return [*filters, self._fitted(filters, best)] if best else list(filters)


def _light_with(residual: Residual, filters: Sequence[Passband]) -> Array:
    """The model's banded light with these filters in place of its own, if the receiver's response makes up for them.

    The product of all responses is measured, wherever the signal is.
    """
    grid, f_hz, sent, places = residual.columns.grid, residual.f_hz, residual.launched, {f.z_km: f for f in filters}
    held = residual.layout.fibre.parts
    parts = at_unit_power([places[p.z_km] if isinstance(p, Passband) else p for p in held], sent, f_hz)
    field = PeriodicFibre(grid, residual.layout.with_parts(parts), sent.shape[1]).first_order(sent, residual.power_mw)
    light = grid.banded((field - as_received(parts, 0, sent, f_hz)) / residual.roll_off)
    old, new = (
        np.prod(
            [
                p.gain * p.response(grid.band_bins * (grid.baud_hz / grid.symbols))
                for p in ps
                if isinstance(p, Passband)
            ],
            axis=0,
        )
        for ps in (held, parts)
    )
    return np.asarray(light * np.where(residual.is_lit[:, None], old / new, 1).astype(np.float32)[:, None])


def _corrected(residual: Residual, held: Sequence[Passband]) -> Proposal:
    """One Gauss-Newton step on the shapes of all filters."""
    baud_ghz = residual.columns.grid.baud_hz / 1e9
    vector, steps, light = _vector(held, baud_ghz).ravel(), np.tile(PROBES, len(held)), _light_with(residual, held)
    probes = (_light_with(residual, _with_vector(held, vector + step, baud_ghz)) - light for step in np.diag(steps))
    change = residual.quadratic(np.array(list(probes)) / steps.astype(np.float32)[:, None, None, None], with_free=True)
    step = change.from_zero(vector).best(np.tile(SIGMAS, len(held))) - vector
    step /= max(np.max(abs(step) / np.tile(MAX_STEPS, len(held))), 1)
    return Proposal(tuple(_with_vector(held, vector + step, baud_ghz)), change.gain(step))


def find_passbands(residual: Residual) -> Proposal:
    """The model's filters with better shapes; or, once those are right, with all further ones that earn their place."""
    gain, held = abs(residual.response), [part for part in residual.layout.fibre.parts if isinstance(part, Passband)]
    if not residual.is_misfit and gain.min() > DIMMED * gain[BANDS // 2]:
        return NOTHING
    if held and (corrected := _corrected(residual, held)).gain >= MIN_GAIN:
        return corrected
    lights, filters = _Lights(residual, held), held
    while lights.score(trial := lights.with_best(filters)) > lights.score(filters) + MIN_GAIN:
        filters = trial
    return Proposal(tuple(filters), lights.score(filters) - lights.score(held))
