"""Cells of equal dispersion along a whole link, for as long as nothing says where its spans end."""

import math
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache

import numpy as np

from rxdsp.config.estimation import PpeSettings
from rxdsp.errors import ConfigError
from rxdsp.fibre_types import G652
from rxdsp.ppe.model.fibre import Fibre
from rxdsp.ppe.model.layout import Layout
from rxdsp.ppe.model.stability import Spectrum, choose_layout

# Each capture measures its own total, and all must arrive at the same number of cells. So that is chosen for the next
# lower of these mean dispersions, which lie clear of the usual fibres'.
RUNG_PS2_KM, RUNG_RATIO = 18.4, 1.6


def _even(fibre: Fibre, beta2: float) -> Fibre:
    """One span as long as the whole `fibre`, whose dispersion ends at `beta2` ps^2."""
    return Fibre((0.0, fibre.ends_km[-1]), (fibre.beta2[0], beta2), (0.0, fibre.beta3[-1]), (G652.gamma_per_w_km,))


def stable_layout(fibre: Fibre, spectrum: Spectrum, settings: PpeSettings) -> Layout:
    """With `ppe.step_km` wherever the fibre allows it, which its user could not know."""
    if settings.step_km is not None:
        with suppress(ConfigError):
            return choose_layout(fibre, spectrum, settings)
    finest = choose_layout(fibre, spectrum, settings.model_copy(update={"step_km": None}))
    return Layout.with_step(fibre, np.maximum(np.diff(fibre.ends_km) / finest.cells_per_span, settings.step_km or 0))


@lru_cache(4)
def _cells(fibre: Fibre, spectrum: Spectrum, settings: PpeSettings) -> int:
    return stable_layout(fibre, spectrum, settings).size


def axis_layout(fibre: Fibre, beta2: float, spectrum: Spectrum, settings: PpeSettings) -> Layout:
    """For a link that ends at `beta2` ps^2. A profile on it is gamma P / D, up to a factor."""
    rung = RUNG_PS2_KM * fibre.ends_km[-1]
    total = rung * RUNG_RATIO ** math.floor(math.log(abs(beta2 - fibre.beta2[0]) / rung, RUNG_RATIO))
    return Layout(_even(fibre, beta2), (_cells(_even(fibre, fibre.beta2[0] - total), spectrum, settings),)).sloped()


def with_ends(axis: Layout, edges: list[int]) -> Layout:
    """The same cells, with a span end on each of these edges, from the first to the last."""
    fibre = axis.fibre
    for edge in edges[1:-1]:
        fibre = fibre.split(float(axis.edges_km[edge]))
    return Layout(fibre, tuple(np.diff(edges).tolist()), axis.db_per_km)


def relabelled(axis: Layout, fibre: Fibre) -> Layout:
    """The cells of the `axis` along the real `fibre`, whose span ends go to the nearest edges.

    That stretches a span by up to a cell. Its gamma makes up for it, so that its power stays right.
    """
    shares = (np.array(fibre.beta2) - fibre.beta2[0]) / (fibre.beta2[-1] - fibre.beta2[0])
    counts = np.arange(len(shares))
    edges = counts + np.maximum.accumulate(np.clip(np.rint(shares * axis.size) - counts, 0, axis.size - counts[-1]))
    cut = with_ends(axis, edges.astype(int).tolist())
    gammas = np.array(fibre.gamma_per_w_km) * np.diff(cut.fibre.beta2) / np.diff(fibre.beta2)
    return Layout(
        replace(cut.fibre, ends_km=fibre.ends_km, gamma_per_w_km=tuple(gammas.tolist())), cut.cells_per_span
    ).sloped()
