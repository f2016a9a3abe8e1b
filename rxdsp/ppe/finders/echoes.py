"""Finding echoes: a second peak in the residual's correlation with the signal. Its Kerr terms tell where it joins."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.optimize import minimize_scalar

from rxdsp.dsp import fourier
from rxdsp.link import Array, phasor
from rxdsp.ppe.finders.residual import MIN_GAIN, NOTHING, Proposal, Residual
from rxdsp.ppe.link.filters import Echo

MAX_ECHOES, MIN_LEFT = 4, 0.3
# An echo that gains less is too faint for its Kerr terms to show.
PLACEABLE_GAIN = 2000.0
# A copy below this is the model's own rounding.
MIN_LEVEL_DB = -55.0


class Correlation:
    """The weighted product of the residual and the model's field, (polarisations, polarisations, bins)."""

    def __init__(self, residual: Residual) -> None:
        self.residual, columns, self.f_hz = residual, residual.columns, residual.f_hz
        field = columns.grid.banded(columns.linear) + columns.first_order(residual.power_mw)
        weighted = columns.grid.unbanded(field * (2 * residual.weight.astype(np.float32))[:, None, None])[0].conj()
        self.products = columns.grid.unbanded(residual.rest)[0][:, None] * weighted
        self.field, self.sample_ns = columns.grid.unbanded(field), 0.5e9 / columns.grid.baud_hz

    def at(self, delay_ns: float) -> tuple[float, Array]:
        """The fall in chi-square from a copy that late, and its least-squares Jones matrix.

        The linear terms have taken part of a short echo, which counts neither way. A copy that they hold nearly
        whole, as where Y is a late X, is none.
        """
        columns, turn = self.residual.columns, phasor(-2e-9 * np.pi * delay_ns * self.f_hz)
        late, overlap = columns.grid.banded(self.field * turn), self.products @ turn.conj()
        whole, left = (
            2 * self.residual.weight @ np.sum(abs(x) ** 2, axis=2) for x in (late, columns.project(late).rest)
        )
        power = np.where(left > MIN_LEFT * whole, left, np.inf)
        return float(np.sum(abs(overlap) ** 2 / power)), overlap / power


def peak_ns(correlations: Sequence[Correlation]) -> float:
    """The likeliest delay, within one period of the pattern. The copy may differ in each of the `correlations`."""
    lag = np.argmax(sum(np.sum(abs(fourier.ifft(one.products)) ** 2, axis=(0, 1)) for one in correlations))
    sample_ns = correlations[0].sample_ns

    def shortfall(samples: float) -> float:
        turn = phasor(2e-9 * np.pi * (lag + samples) * sample_ns * correlations[0].f_hz)
        return -float(np.linalg.norm([one.products @ turn for one in correlations]))

    return float((lag + minimize_scalar(shortfall, bounds=(-1, 1), method="bounded").x) * sample_ns)


def _with_jones(echo: Echo, jones: Array) -> Echo:
    return replace(echo, jones=tuple(map(tuple, jones.tolist())))


def kerr_terms(residual: Residual, echo: Echo) -> Array:
    """What changes in each section's light if the `echo` joins ahead of it, and not behind."""

    def behind(light: Array, f_hz: Array) -> Array:
        return np.asarray(light - echo.copy(light, f_hz))

    return np.asarray(residual.lights([(echo.apply, behind)])[0] - residual.light)


def _placed(residual: Residual, echo: Echo) -> Echo:
    """At the start of the section from which on its Kerr terms explain the most, or else at the link's end."""
    change = residual.quadratic(kerr_terms(residual, echo))
    sections = len(residual.starts_km)
    best = int(np.argmax([change.gain(1.0 * (np.arange(sections) >= first)) for first in range(sections + 1)]))
    return replace(echo, z_km=float(residual.starts_km[best])) if best < sections else echo


def find_echoes(residual: Residual) -> Proposal:
    """The model's echoes with their matrices corrected, and the strongest further one."""
    if residual.locked == 0:
        return NOTHING
    correlation, echoes, gain = Correlation(residual), [], 0.0
    for part in residual.layout.fibre.parts:
        if isinstance(part, Echo):
            better, jones = correlation.at(part.delay_ns)
            echoes.append(_with_jones(part, np.array(part.jones) + jones))
            gain += better
    better, jones = correlation.at(delay_ns := peak_ns([correlation]))
    is_new = all(abs(delay_ns - echo.delay_ns) > 2 * correlation.sample_ns for echo in echoes)
    is_faint = np.sum(abs(jones) ** 2) / len(jones) < 10 ** (MIN_LEVEL_DB / 10)
    if better < MIN_GAIN or is_faint or not is_new or len(echoes) == MAX_ECHOES:
        return Proposal(tuple(echoes), gain)
    echo = _with_jones(Echo(float(residual.layout.edges_km[-1]), delay_ns, ()), jones)
    return Proposal((*echoes, _placed(residual, echo) if better > PLACEABLE_GAIN else echo), gain + better)
