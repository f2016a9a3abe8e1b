"""What a deployed link has besides fibre, losses and amplifiers. Spectra are (polarisations, points)."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import erf

from rxdsp.config.simulation import PdlElement, Reflection, RoadmFilter, Simulation
from rxdsp.link import Array, phasor
from rxdsp.sim.frontend import random_jones
from rxdsp.sim.truth import Truth, plates_km


class Element(NamedTuple):
    """`act` takes a spectrum and its frequencies in Hz, and gives the spectrum behind `z_km`."""

    z_km: float
    act: Callable[[Array, Array], Array]


def _on_axes(axes: Array, gains: Array, spectrum: Array) -> Array:
    """With each of the two orthogonal states in the columns of `axes` multiplied by its row of `gains`."""
    return np.asarray(axes @ (gains * (axes.conj().T @ spectrum)), np.complex64)


def _plate(dgd_ps: float, axes: Array, spectrum: Array, f_hz: Array) -> Array:
    slow = phasor(-1e-12 * np.pi * dgd_ps * f_hz)
    return _on_axes(axes, np.stack([slow, slow.conj()]), spectrum)


def _pdl(element: PdlElement, axes: Array, spectrum: Array, f_hz: Array) -> Array:
    """The two transmissions have a mean of 1."""
    transmissions = np.array([[10 ** (element.pdl_db / 10)], [1.0]])
    return _on_axes(axes, np.sqrt(transmissions / transmissions.mean()).astype(np.float32), spectrum)


def _filter(slot: RoadmFilter, baud_hz: float, spectrum: Array, f_hz: Array) -> Array:
    """A rectangle convolved with a Gaussian (Pulikkaseril et al., Opt. Express 19, 2011), at the same power."""
    from_middle_ghz, sigma_ghz = 1e-9 * f_hz - slot.offset_ghz, slot.edge_ghz / math.sqrt(8 * math.log(2))
    upper, lower = (erf((slot.width_ghz / 2 + sign * from_middle_ghz) / (math.sqrt(2) * sigma_ghz)) for sign in (-1, 1))
    passed, channel = spectrum * ((upper + lower) / 2).astype(np.float32), abs(f_hz) < 0.55 * baud_hz
    return np.asarray(passed * (np.linalg.norm(spectrum[:, channel]) / np.linalg.norm(passed[:, channel])))


def _echo(echo: Reflection, jones: Array, spectrum: Array, f_hz: Array) -> Array:
    late = jones @ spectrum * phasor(-2e-9 * np.pi * echo.delay_ns * f_hz)
    return np.asarray(spectrum + np.float32(10 ** (echo.level_db / 20)) * late, np.complex64)


def elements_of(
    settings: Simulation, truth: Truth, baud_hz: float, fixed: np.random.Generator, fresh: np.random.Generator
) -> list[Element]:
    """In order of distance. Axes come from `fixed`, and what changes from capture to capture from `fresh`.

    N plates of DGD t add up to a mean of t sqrt(8 N / (3 pi)) (Foschini and Poole, J. Lightwave Technol. 9, 1991).
    """
    length_km = truth.stretches[-1].end_km if truth.stretches else 0.0
    places_km = plates_km(settings, length_km)
    dgd_ps = settings.pmd_ps_sqrt_km * math.sqrt(3 * math.pi * length_km / (8 * max(len(places_km), 1)))
    found = [
        Element(z_km, partial(_plate, dgd_ps, random_jones(fresh if settings.pmd_drifts else fixed)))
        for z_km in places_km
    ]
    found += [
        Element(one.z_km, partial(_pdl, one, random_jones(fresh if one.drifts else fixed))) for one in settings.pdl
    ]
    found += [Element(one.z_km, partial(_filter, one, baud_hz)) for one in settings.filters]
    for one in settings.echoes:
        jones = random_jones(fixed) if settings.polarisations == 2 else np.ones((1, 1))
        found.append(Element(one.z_km, partial(_echo, one, jones * np.exp(2j * np.pi * fresh.random()))))
    return sorted(found, key=lambda element: element.z_km)
