"""The link as the estimator sees it: accumulated dispersion against distance, cut into cells."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rxdsp.config.optics import Link
from rxdsp.link import Array, beta2_ps2

MANAKOV = 8 / 9
MAX_NODE_PHASE_RAD = 5.5
SCREEN_CELLS = 24


@dataclass(frozen=True)
class Fibre:
    """Spans. `beta2` (ps^2) and `beta3` (ps^3) are accumulated up to each of `ends_km`, which starts with 0.

    `beta2` starts with any pre-compensation.
    """

    ends_km: tuple[float, ...]
    beta2: tuple[float, ...]
    beta3: tuple[float, ...]
    gamma_per_w_km: tuple[float, ...]

    @classmethod
    def from_link(cls, link: Link, carrier_thz: float) -> "Fibre":
        spans = [(1, span.beta2_ps2_km(carrier_thz), span.beta3_ps3_km(carrier_thz)) for span in link.spans]
        lengths = [span.length_km for span in link.spans]
        ends, beta2, beta3 = ((0.0, *np.cumsum(column * lengths).tolist()) for column in np.array(spans).T)
        ahead = beta2_ps2(link.precompensation_ps_nm, carrier_thz)
        return cls(ends, tuple(ahead + b for b in beta2), beta3, tuple(span.gamma_per_w_km for span in link.spans))

    def measured(self, total_beta2: float) -> "Fibre":
        """Trust the lengths, and share the datasheets' error among the spans by their dispersion."""
        share = np.r_[0, np.cumsum(abs(np.diff(self.beta2)))]
        return replace(self, beta2=tuple((self.beta2 + (total_beta2 - self.beta2[-1]) * share / share[-1]).tolist()))

    def split(self, z_km: float) -> "Fibre":
        """The same fibre with one more span end."""
        k = int(np.searchsorted(self.ends_km, z_km))
        ends, beta2, beta3 = (
            (*values[:k], float(np.interp(z_km, self.ends_km, values)), *values[k:])
            for values in (self.ends_km, self.beta2, self.beta3)
        )
        return Fibre(ends, beta2, beta3, self.gamma_per_w_km[:k] + self.gamma_per_w_km[k - 1 :])

    def joined(self, end_km: float) -> "Fibre":
        """The fibre without this span end. The longer of its two spans gives gamma."""
        k = self.ends_km.index(end_km)
        ends, beta2, beta3 = ((*values[:k], *values[k + 1 :]) for values in (self.ends_km, self.beta2, self.beta3))
        shorter = k - 1 + int(np.argmin(np.diff(self.ends_km[k - 1 : k + 2])))
        return Fibre(ends, beta2, beta3, self.gamma_per_w_km[:shorter] + self.gamma_per_w_km[shorter + 1 :])

    def beta2_at(self, z_km: Array) -> Array:
        return np.asarray(np.interp(z_km, self.ends_km, self.beta2))

    def span_of(self, z_km: Array) -> Array:
        return np.asarray(np.searchsorted(self.ends_km[1:-1], z_km))

    @property
    def beta2_per_km(self) -> Array:
        return np.asarray(np.diff(self.beta2) / np.diff(self.ends_km))


@dataclass(frozen=True)
class Nodes:
    """Points that integrate over the cells. `phase_per_mw` is gamma dz, the nonlinear phase of 1 mW there."""

    cell: Array
    beta2: Array
    beta3: Array
    phase_per_mw: Array


@dataclass(frozen=True)
class Layout:
    """Cells with edges on the span ends, since an amplifier inside a cell rings into its neighbours."""

    fibre: Fibre
    cells_per_span: tuple[int, ...]

    @classmethod
    def with_step(cls, fibre: Fibre, step_km: Array | float) -> "Layout":
        return cls(fibre, tuple(np.maximum(np.rint(np.diff(fibre.ends_km) / step_km), 1).astype(int).tolist()))

    @cached_property
    def edges_km(self) -> Array:
        ends = self.fibre.ends_km
        parts = [np.linspace(ends[k], ends[k + 1], n + 1)[1:] for k, n in enumerate(self.cells_per_span)]
        return np.concatenate([[0.0], *parts])

    @property
    def z_km(self) -> Array:
        return np.asarray((self.edges_km[1:] + self.edges_km[:-1]) / 2)

    @property
    def size(self) -> int:
        return sum(self.cells_per_span)

    @property
    def step_km(self) -> float:
        return float(np.median(np.diff(self.edges_km)))

    def phase_per_mw(self, polarisations: int) -> Array:
        """gamma dz of each cell, with the Manakov equation's 8/9 for two polarisations."""
        gamma = np.repeat(self.fibre.gamma_per_w_km, self.cells_per_span) * (MANAKOV if polarisations == 2 else 1)
        return np.asarray(1e-3 * gamma * np.diff(self.edges_km))

    def nodes(self, reach_hz: float, polarisations: int) -> Nodes:
        """Evenly spaced points in each cell, as many as its largest phase mismatch, pi^2 |b2| (W + B/2)^2 dz, needs.

        The integrand holds no faster turn than that, so within a span the midpoint rule is exact (the sampling
        theorem). Only the cut at each span end is missed, and the rule has end terms for it.
        """
        fibre, parts, first = self.fibre, [], 0
        for span, cells in enumerate(self.cells_per_span):
            length_km = fibre.ends_km[span + 1] - fibre.ends_km[span]
            phase_rad = math.pi**2 * abs(fibre.beta2[span + 1] - fibre.beta2[span]) * (reach_hz * 1e-12) ** 2
            each = max(math.ceil(phase_rad / cells / MAX_NODE_PHASE_RAD), 1)
            count = each * cells
            place, weights = _midpoint_rule(count, phase_rad / count)
            cell = first + np.clip(place * cells, 0, cells - 1).astype(int)
            beta2, beta3 = (b[span] + place * (b[span + 1] - b[span]) for b in (fibre.beta2, fibre.beta3))
            parts.append((cell, beta2, beta3, weights * length_km))
            first += cells
        cell, beta2, beta3, weights_km = (np.concatenate(column) for column in zip(*parts, strict=True))
        return Nodes(cell, beta2, beta3, (self.phase_per_mw(polarisations) / np.diff(self.edges_km))[cell] * weights_km)

    @cached_property
    def screen_groups(self) -> Array:
        """The long cells on which every capture is looked at."""
        return self.groups(max(SCREEN_CELLS, 2 * len(self.cells_per_span)))

    def groups(self, count: int) -> Array:
        """A 0/1 matrix (cells, about `count`) that merges neighbouring cells within spans."""
        labels, first = [], 0
        for cells in self.cells_per_span:
            parts = min(cells, max(1, round(count * cells / self.size)))
            labels.append(first + np.arange(cells) * parts // cells)
            first += parts
        return np.asarray(np.eye(first)[np.concatenate(labels)])


def _midpoint_rule(count: int, max_phase_rad: float) -> tuple[Array, Array]:
    """Places in 0..1 and their weights, with pairs of opposite nodes astride each end (Euler-Maclaurin).

    At the phase t a node, the plain rule misses 1 / (2 sin(t/2)) - 1 / t of a step. A pair at +-a gives 2 w sin(a t).
    """
    t = max(max_phase_rad, 1.0) * np.array([0.35, 0.7])
    near, far = np.linalg.solve(2 * np.sin(np.outer(t, [0.125, 0.5])), 1 / (2 * np.sin(t / 2)) - 1 / t)
    inner = np.ones(count)
    inner[0] -= far
    inner[-1] -= far
    places = np.r_[-0.5, -0.125, 0.125, np.arange(count) + 0.5, count - 0.125, count + 0.125, count + 0.5]
    return places / count, np.r_[far, near, -near, inner, -near, near, far] / count
