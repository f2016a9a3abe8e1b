"""Finding echoes: a second peak in the residual's correlation with the signal. Its Kerr terms tell where it joins."""

from dataclasses import replace

import numpy as np
from scipy import fft
from scipy.optimize import minimize_scalar

from rxdsp.link import Array, phasor
from rxdsp.ppe.finders.residual import MIN_GAIN, NOTHING, Proposal, Residual
from rxdsp.ppe.link.filters import Echo

MAX_ECHOES, MIN_LEFT = 4, 0.3
# An echo that gains less is too faint for its Kerr terms to show.
PLACEABLE_GAIN = 2000.0
# A copy below this is the model's own rounding.
MIN_LEVEL_DB = -55.0


class _Correlation:
    """The weighted product of the residual and the model's field, (polarisations, polarisations, bins)."""

    def __init__(self, residual: Residual) -> None:
        self.residual, columns, self.f_hz = residual, residual.columns, residual.f_hz
        field = columns.grid.banded(columns.linear) + columns.first_order(residual.power_mw)
        weighted = columns.grid.unbanded(field * (2 * residual.weight.astype(np.float32))[:, None, None])[0].conj()
        self.products = columns.grid.unbanded(residual.rest)[0][:, None] * weighted
        self.field, self.sample_ns = columns.grid.unbanded(field), 0.5e9 / columns.grid.baud_hz

    def _overlap(self, delay_ns: float) -> Array:
        return np.asarray(self.products @ phasor(2e-9 * np.pi * delay_ns * self.f_hz))

    def at(self, delay_ns: float) -> tuple[float, Array]:
        """The fall in chi-square from a copy that late, and its least-squares Jones matrix.

        The linear terms have taken part of a short echo, which counts neither way. A copy that they hold nearly
        whole, as where Y is a late X, is none.
        """
        columns, overlap = self.residual.columns, self._overlap(delay_ns)
        late = columns.grid.banded(self.field * phasor(-2e-9 * np.pi * delay_ns * self.f_hz))
        whole, left = (
            2 * self.residual.weight @ np.sum(abs(x) ** 2, axis=2) for x in (late, columns.project(late).rest)
        )
        power = np.where(left > MIN_LEFT * whole, left, np.inf)
        return float(np.sum(abs(overlap) ** 2 / power)), overlap / power

    def peak_ns(self) -> float:
        """The likeliest delay, within one period of the pattern."""
        lag = np.argmax(np.sum(abs(fft.ifft(self.products)) ** 2, axis=(0, 1)))
        fine = minimize_scalar(
            lambda x: -np.linalg.norm(self._overlap((lag + x) * self.sample_ns)), bounds=(-1, 1), method="bounded"
        )
        return float((lag + fine.x) * self.sample_ns)


def _with_jones(echo: Echo, jones: Array) -> Echo:
    return replace(echo, jones=tuple(map(tuple, jones.tolist())))


def _placed(residual: Residual, echo: Echo) -> Echo:
    """At the start of the section from which on its Kerr terms explain the most, or else at the link's end."""

    def behind(light: Array, f_hz: Array) -> Array:
        return np.asarray(light - echo.copy(light, f_hz))

    change = residual.quadratic(residual.lights([(echo.apply, behind)])[0] - residual.light)
    sections = len(residual.starts_km)
    best = int(np.argmax([change.gain(1.0 * (np.arange(sections) >= first)) for first in range(sections + 1)]))
    return replace(echo, z_km=float(residual.starts_km[best])) if best < sections else echo


def find_echoes(residual: Residual) -> Proposal:
    """The model's echoes with their matrices corrected, and the strongest further one."""
    if residual.locked == 0:
        return NOTHING
    correlation, echoes, gain = _Correlation(residual), [], 0.0
    for part in residual.layout.fibre.parts:
        if isinstance(part, Echo):
            better, jones = correlation.at(part.delay_ns)
            echoes.append(_with_jones(part, np.array(part.jones) + jones))
            gain += better
    better, jones = correlation.at(delay_ns := correlation.peak_ns())
    is_new = all(abs(delay_ns - echo.delay_ns) > 2 * correlation.sample_ns for echo in echoes)
    is_faint = np.sum(abs(jones) ** 2) / len(jones) < 10 ** (MIN_LEVEL_DB / 10)
    if better < MIN_GAIN or is_faint or not is_new or len(echoes) == MAX_ECHOES:
        return Proposal(tuple(echoes), gain)
    echo = _with_jones(Echo(float(residual.layout.edges_km[-1]), delay_ns, ()), jones)
    return Proposal((*echoes, _placed(residual, echo) if better > PLACEABLE_GAIN else echo), gain + better)
