"""Where a part lies. The light that is made behind it differs, so each place has its own fall in chi-square."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rxdsp.link import Array
from rxdsp.ppe.model.layout import Layout
from rxdsp.ppe.model.ties import tied_extents
from rxdsp.ppe.parts.tools.residual import Residual

POINTS_PER_CELL, MAX_ZOOMS, MAX_SECTIONS = 8, 4, 60
# First order, and whatever else the link has, misplace this share of a part's light.
MODEL_ERROR = 0.002
MIN_SIGMA_CELLS = 0.15
PLAUSIBLE = 0.005
# Of a figure's value, where the part lies among tied stretches.
TIED_ERRORS = {"pdl_db": 0.3, "width_ghz": 0.04}
# In cells to each side of a part, or in multiples of that within a long section.
CUTS = np.array([0, 1, 2, 4, 7])


@dataclass(frozen=True)
class Place:
    """On the cells' axis. The part lies `within_km` 99 times in 100."""

    z_km: float
    sigma_km: float
    within_km: tuple[float, float]

    def covering(self, rival_km: float) -> "Place":
        """With another possible place within two sigmas."""
        within_km = min(self.within_km[0], rival_km), max(self.within_km[1], rival_km)
        return Place(self.z_km, math.hypot(self.sigma_km, (rival_km - self.z_km) / 2), within_km)


ANYWHERE = Place(0.0, math.inf, (0.0, math.inf))


@dataclass(frozen=True)
class Gauged:
    """One part. `figures` has a value and its sigma under each field's name."""

    kind: str
    place: Place
    figures: Mapping[str, tuple[float, float]]


def padded_ties(layout: Layout) -> list[tuple[float, float]]:
    """The tied extents, each with a cell more at both ends."""
    step_km, length_km = layout.step_km, float(layout.edges_km[-1])
    return [(max(near - step_km, 0), min(far + step_km, length_km)) for near, far in tied_extents(layout.fibre)]


def among_ties(part: Gauged, layout: Layout) -> Gauged:
    """A part in a tied extent may lie anywhere in it. Its size is less sure too, as it may stand for several."""
    for near, far in padded_ties(layout):
        if near <= part.place.z_km <= far:
            within_km = min(near, part.place.within_km[0]), max(far, part.place.within_km[1])
            figures = {
                name: (value, math.hypot(sigma, TIED_ERRORS.get(name, 0.0) * value))
                for name, (value, sigma) in part.figures.items()
            }
            return replace(part, place=Place(part.place.z_km, math.inf, within_km), figures=figures)
    return part


class Scan:
    """The places `z_km` that are tried, for the sections of a `residual`."""

    def __init__(self, residual: Residual) -> None:
        self.residual, layout = residual, residual.layout
        steps = np.arange(layout.size * POINTS_PER_CELL + 1) / POINTS_PER_CELL
        self.z_km = np.interp(steps, np.arange(layout.size + 1), layout.edges_km)

    @cached_property
    def behind(self) -> Array:
        """The share of each section's light that is made behind each place, (places, sections)."""
        layout, power_mw = self.residual.layout, self.residual.power_mw
        cell = np.arange(layout.size).repeat(POINTS_PER_CELL)
        light = np.maximum(power_mw, 0.02 * abs(power_mw).mean()) * layout.phase_per_mw(1)
        made = np.r_[0, np.cumsum(light[cell] * layout.shape(cell, (self.z_km[1:] + self.z_km[:-1]) / 2))]
        bounds = made[POINTS_PER_CELL * np.r_[self.residual.first_cells, layout.size]]
        return np.asarray(np.clip((bounds[1:] - made[:, None]) / np.diff(bounds), 0, 1))

    @cached_property
    def ties(self) -> Array:
        """For each place, the number of the tied extent that holds it, or -1."""
        numbers = np.full(len(self.z_km), -1)
        for number, (near, far) in enumerate(padded_ties(self.residual.layout)):
            numbers[(self.z_km >= near) & (self.z_km <= far)] = number
        return numbers

    def nearest(self, z_km: float) -> int:
        """The index of that place."""
        return int(np.argmin(abs(self.z_km - z_km)))

    def place(self, gains: Array, strength: float, at_nodes: float = 0.5, gain_error: float = 0.0) -> Place:
        """From the fall in chi-square at each place, of a part whose whole light has the chi-square `strength`.

        It is the median of prior times exp(gain / 2). The prior has the share `at_nodes` on the span ends. Gains count
        for less where they may be off by the share `gain_error` of the largest.
        """
        layout, z_km = self.residual.layout, self.z_km
        prior, nodes = (1 - at_nodes) * np.gradient(z_km) / z_km[-1], np.cumsum([0, *layout.cells_per_span])
        prior[nodes * POINTS_PER_CELL] += at_nodes / len(nodes)
        posterior = prior * np.exp((gains - gains.max()) / (2 + MODEL_ERROR * strength / 10 + gain_error * gains.max()))
        posterior /= posterior.sum()
        low, best, high = z_km[np.searchsorted(np.cumsum(posterior), [PLAUSIBLE, 0.5, 1 - PLAUSIBLE])].tolist()
        cell_km = POINTS_PER_CELL * np.gradient(z_km)[self.nearest(best)]
        sigma_km = np.hypot(np.sqrt(posterior @ (z_km - best) ** 2), MIN_SIGMA_CELLS * cell_km)
        return Place(best, float(sigma_km), (low, high))


def zoomed(residual: Residual, gauge: Callable[[Scan], Sequence[Gauged]]) -> list[Gauged]:
    """What `gauge` finds, once the sections around each part are as short as its place is known."""
    for _ in range(MAX_ZOOMS):
        found, cuts = list(gauge(Scan(residual))), residual.first_cells.tolist()
        finer = [cut for part in found for cut in _finer_cuts(residual, part.place)]
        if not finer or len({*cuts, *finer}) > MAX_SECTIONS:
            break
        residual = replace(residual, cuts=cuts + finer)
    return found


def _finer_cuts(residual: Residual, place: Place) -> list[int]:
    """Cells that begin further sections, closer together near the `place`. None if its own is short enough."""
    layout, bounds = residual.layout, np.r_[residual.first_cells, residual.layout.size]
    cell = min(int(np.searchsorted(layout.edges_km, place.z_km, side="right")) - 1, layout.size - 1)
    section = np.searchsorted(bounds, cell, side="right") - 1
    cells = bounds[section + 1] - bounds[section]
    if cells <= max(place.sigma_km / np.diff(layout.edges_km)[cell], 1):
        return []
    steps = CUTS * max(cells // (2 * CUTS[-1]), 1)
    return list(np.clip(np.r_[cell - steps, cell + 1 + steps], 0, layout.size).tolist())
