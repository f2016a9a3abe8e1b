"""The guard's stray light on the block path, where no second period shows the noise alone.

PMD and PDL turn Kerr light away from G, on to columns of their own. The residual's products with those columns agree
from block to block, and those of noise or of neighbouring channels do not.
"""

from collections.abc import Sequence

import numpy as np

from rxdsp.link import Array
from rxdsp.ppe.forward.traffic import TrafficFibre
from rxdsp.ppe.inverse.solve import Solution
from rxdsp.ppe.link.layout import Layout
from rxdsp.ppe.link.polarisation import Pdl, Waveplate
from rxdsp.ppe.sums.linear_terms import LinearTerms

SECTIONS = 9
PROBE_SYMBOLS, PROBE_DB = 0.02, 0.2
# A link's PMD vector turns with frequency, so plates of a fixed axis see only about this much of its stray light.
SEEN_PMD = 0.5


def _pmd_strength(terms: LinearTerms, fibre: TrafficFibre, probe: Waveplate, power_mw: Array, weight: Array) -> float:
    """The weighted power of the change that the `probe` makes to the Kerr light, over that light's."""
    f_hz, sent = terms.grid.period_f_hz, terms.sent
    whole = fibre.first_order(sent, power_mw)
    change = probe.undo(fibre.first_order(probe.apply(sent, f_hz), power_mw), f_hz) - whole
    powers = [
        weight @ np.sum(abs(terms.project(terms.grid.banded(x)).rest) ** 2, axis=(1, 2)) for x in (change, whole - sent)
    ]
    return float(powers[0] / powers[1])


def _agreement(gradients: Sequence[Array], normal: Array) -> tuple[float, float]:
    """The mean of g_i' inv(N) g_j over pairs of different blocks, summed over the `gradients`; and its variance."""
    products = sum(gradient @ np.linalg.solve(normal, gradient.T) for gradient in gradients)
    pairs = np.asarray(products)[np.triu_indices(len(gradients[0]), 1)]
    return float(pairs.mean()), float(np.mean(pairs**2) / len(pairs))


def stray_light(
    terms: LinearTerms, fibre: TrafficFibre, layout: Layout, rest: Array, gram: Array, fit: Solution, with_pmd: bool
) -> tuple[float, float]:
    """The stray share of the Kerr light and its variance, from the residual `rest` of a batch of two polarisations.

    `gram` is one block's Re[G'G] in each band. The columns of a probe have the same, times its strength. For PDL that
    is (2 a)^2, since exp(a sigma) adds 2 a (A' sigma A) A to the Kerr term.
    """
    grid, sent, cells, f_hz = terms.grid, terms.sent, layout.size, terms.grid.period_f_hz
    power_mw, weight = fit.values[:cells], abs(fit.response) ** 2 / fit.noise
    sections = layout.groups(SECTIONS) * power_mw[:, None]
    normal = sections.T @ np.tensordot(weight, gram[:, :cells, :cells], 1) @ sections
    data = grid.unbanded(rest * (fit.response.conj() / fit.noise).astype(np.complex64)[:, None, None])
    base, axes = fibre.correlate(sent, data), [(x, y, z) for x, y, z in np.eye(3).tolist()]

    def gradient(probed: Array, seen: Array, strength: float) -> Array:
        return np.asarray((fibre.correlate(probed, seen) - base).real.sum(axis=1) @ sections / np.sqrt(strength))

    pdls = [Pdl(0.0, (PROBE_DB * x, PROBE_DB * y, PROBE_DB * z)) for x, y, z in axes]
    gradients = [
        gradient(one.apply(sent, f_hz), one.undo(data, f_hz), (PROBE_DB * np.log(10) / 20) ** 2) for one in pdls
    ]
    if with_pmd:
        ps = PROBE_SYMBOLS * 1e12 / grid.baud_hz
        plates = [Waveplate(0.0, (ps * x, ps * y, ps * z)) for x, y, z in axes]
        strength = SEEN_PMD * _pmd_strength(terms, fibre, plates[0], power_mw, weight)
        gradients += [gradient(one.apply(sent, f_hz), one.apply(data, f_hz), strength) for one in plates]
    stray, variance = _agreement(gradients, normal + 1e-6 * np.trace(normal) * np.eye(len(normal)))
    return stray / normal.sum(), variance / normal.sum() ** 2
