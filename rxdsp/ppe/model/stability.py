"""Choosing cells that the estimator can tell apart, and refusing those it cannot."""

import math
from dataclasses import dataclass, replace

import numpy as np

from rxdsp.config.estimation import MAX_CELLS, PpeSettings
from rxdsp.errors import ConfigError
from rxdsp.link import Array
from rxdsp.ppe.model.fibre import Fibre
from rxdsp.ppe.model.layout import Layout
from rxdsp.ppe.model.theory import Theory
from rxdsp.ppe.model.ties import has_ties, is_tied, relative_dispersion, unfolded

# The paper sees profiles collapse at 10^4.3. Well before that, small errors of the model outgrow the noise.
MAX_CONDITION = 500.0
EASY_CONDITION = 30.0
MIN_CELLS = 2


@dataclass(frozen=True)
class Spectrum:
    """The signal, and the +-`band` symbol rates of it that reach the estimator."""

    baud_hz: float
    roll_off: float
    band: float

    def limit_km(self, fibre: Fibre) -> Array:
        """The finest stable step in each span, 1 / (pi |b2| (W + B/2)^2): the paper's (12) for any band W."""
        reach_thz = (self._bands(fibre) + (1 + self.roll_off) / 2) * self.baud_hz * 1e-12
        return np.asarray(1 / (math.pi * np.maximum(abs(fibre.beta2_per_km), 1e-9) * reach_thz**2))

    def _bands(self, fibre: Fibre) -> Array:
        """W for the light of each span: as far as the filters behind it pass half of the amplitude."""
        f_hz, passed = np.linspace(-1, 1, 201) * self.band * self.baud_hz, np.ones((len(fibre.ends_km) - 1, 201))
        for one in fibre.filters:
            passed[np.array(fibre.ends_km[:-1]) < one.z_km] *= one.response(f_hz)
        return np.asarray(self.band * np.mean(passed > 0.5, axis=1))

    def theory(self, layout: Layout) -> Theory:
        """Re[G'G] on these cells, as far as the spectrum tells."""
        return Theory(layout, self.baud_hz, self.roll_off, self.band)

    def condition(self, layout: Layout) -> float:
        """cond(G) for a Gaussian signal in two polarisations, as if no cells were tied."""
        return condition_number(self.theory(replace(layout, fibre=unfolded(layout.fibre))).gram(2))


def resolution_km(fibre: Fibre, baud_hz: float) -> float:
    """The paper's (13), 0.156 / (|b2| BW^2), in the span where it is coarsest. BW is the symbol rate."""
    return float(0.156 / (np.maximum(abs(fibre.beta2_per_km), 1e-9).min() * (baud_hz * 1e-12) ** 2))


def _cells_of(fibre: Fibre, step_km: float) -> Layout:
    """Compensating fibre gets shorter cells, with no more dispersion than those of the fibre that it is tied to."""
    return Layout.with_step(fibre, step_km / np.maximum(relative_dispersion(fibre), 1) if has_ties(fibre) else step_km)


def _is_above_limit(layout: Layout, spectrum: Spectrum, step_km: float) -> bool:
    divided = np.array(layout.cells_per_span) > 1
    return bool(np.all(step_km >= spectrum.limit_km(layout.fibre)[divided]))


def _works(layout: Layout, spectrum: Spectrum, step_km: float, condition: float) -> bool:
    """Whether the step is above each divided span's limit, and leaves cond(G) at most `condition`."""
    above_limit = _is_above_limit(layout, spectrum, step_km)
    return above_limit and layout.size >= MIN_CELLS and spectrum.condition(layout) <= condition


def finest_step_km(fibre: Fibre, spectrum: Spectrum) -> float | None:
    """The finest single step that is accepted, to two digits. None if there is none."""
    step_km = max(float(spectrum.limit_km(fibre).min()), fibre.ends_km[-1] / MAX_CELLS)
    refused: set[tuple[int, ...]] = set()  # Many steps give the same cells, and judging those of a long link is slow.
    while step_km < fibre.ends_km[-1]:
        unit = 10.0 ** (math.floor(math.log10(step_km)) - 1)
        step_km = round(math.ceil(step_km / unit - 1e-9) * unit, 6)
        layout = _cells_of(fibre, step_km)
        if layout.cells_per_span not in refused and _is_above_limit(layout, spectrum, step_km):
            if _works(layout, spectrum, step_km, MAX_CONDITION):
                return step_km
            refused.add(layout.cells_per_span)
        step_km *= 1.05
    return None


def choose_layout(fibre: Fibre, spectrum: Spectrum, settings: PpeSettings, coarser: float = 1.0) -> Layout:
    """The cells for `ppe.step_km`; without it, the finest in each span that leave G well conditioned."""
    layout = _stable_layout(fibre, spectrum, settings, coarser)
    if is_tied(fibre, layout.edges_km).all():
        remedy = "Remove ppe.step_km, or measure" if settings.step_km else "Measure"
        raise ConfigError(
            "The link is dispersion-managed so fully that every cell shares its accumulated dispersion with another "
            f"place, and looks just like it. {remedy} with less compensation or at a higher symbol rate."
        )
    return layout


def _stable_layout(fibre: Fibre, spectrum: Spectrum, settings: PpeSettings, coarser: float) -> Layout:
    if settings.step_km is None:
        return _finest_layout(fibre, spectrum, coarser)
    layout = _cells_of(fibre, settings.step_km)
    if layout.size < MIN_CELLS:
        raise ConfigError(f"ppe.step_km = {settings.step_km:g} leaves one cell. Give it in km, or remove it.")
    if layout.size > MAX_CELLS:
        raise ConfigError(
            f"ppe.step_km = {settings.step_km:g} makes {layout.size} cells, and the most is {MAX_CELLS}. "
            f"Check that each length_km is in km, not metres. {_remedy(fibre, spectrum)}"
        )
    takes_any_step = settings.regularisation != "none" or settings.method == "correlation"
    if takes_any_step or _works(layout, spectrum, settings.step_km, MAX_CONDITION):
        return layout
    raise ConfigError(
        f"ppe.step_km = {settings.step_km:g} is too fine for this link: cond(G) would be "
        f"{spectrum.condition(layout):.3g}, and the profile garbage. {_remedy(fibre, spectrum)}"
    )


def _finest_layout(fibre: Fibre, spectrum: Spectrum, coarser: float) -> Layout:
    """From each span's limit, 10 % coarser at a time until cond(G) is at most EASY_CONDITION."""
    steps_km = np.maximum(spectrum.limit_km(fibre) * 1.05, fibre.ends_km[-1] / (0.4 * MAX_CELLS)) * coarser
    while (layout := Layout.with_step(fibre, steps_km)).size >= MIN_CELLS:
        if spectrum.condition(layout) <= EASY_CONDITION:
            return layout
        if max(layout.cells_per_span) == 1:
            break
        steps_km = steps_km * 1.1
    raise ConfigError(f"This link cannot be cut into cells that the signal tells apart. {_remedy(fibre, spectrum)}")


def coarsened(layout: Layout, spectrum: Spectrum, settings: PpeSettings) -> Layout | None:
    """Longer cells, where the link's filters cut the light that tells these apart. None if they will do."""
    fibre, limit = layout.fibre, 2 * EASY_CONDITION if settings.step_km is None else MAX_CONDITION
    if settings.regularisation != "none" or not fibre.filters or spectrum.condition(layout) < limit:
        return None
    steps_km = np.diff(fibre.ends_km) / layout.cells_per_span
    for share in np.arange(0.8, 1.5, 0.05):
        coarse = Layout.with_step(fibre, np.maximum(steps_km, share * spectrum.limit_km(fibre))).sloped()
        if spectrum.condition(coarse) < limit / 2:
            break
    return coarse if MIN_CELLS <= coarse.size < layout.size else None


def _remedy(fibre: Fibre, spectrum: Spectrum) -> str:
    if step_km := finest_step_km(fibre, spectrum):
        return f"The finest step that works is {step_km:g} km: set ppe.step_km = {step_km:g} or more, or remove it."
    return (
        "The link has too little dispersion for this symbol rate. No step works. Check dispersion_ps_nm_km, or "
        "measure at a higher rate."
    )


def condition_number(gram: Array) -> float:
    """cond(G) with columns of equal length, so that a short cell does not count as ill-posed."""
    scale = 1 / np.sqrt(np.diag(gram))
    strengths = np.linalg.eigvalsh(gram * np.outer(scale, scale))
    return float(np.sqrt(strengths[-1] / max(strengths[0], 1e-14 * strengths[-1])))
