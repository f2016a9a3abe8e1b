"""The link cut into cells, and the points at which each cell's column is integrated."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rxdsp.link import Array
from rxdsp.ppe.model.fibre import MANAKOV, Fibre
from rxdsp.ppe.model.part import LinkPart

MAX_NODE_PHASE_RAD, MAX_NODE_FALL_DB = 5.5, 1.5
# A band that is narrowed to save nodes spares them their margin too: the phase may reach 2 pi, where it aliases.
NARROWED_REACH = math.sqrt(MAX_NODE_PHASE_RAD / (2 * math.pi))
SCREEN_CELLS = 24
NEPERS_PER_DB = math.log(10) / 10
# The slope that cells are given until a span's own is known, and the longest cell that does as well without one.
USUAL_DB_PER_KM, FLAT_KM = 0.2, 3.0


@dataclass(frozen=True)
class Nodes:
    """Points that integrate over the cells, in order along the link. Each array has one value per node.

    `beta2` (ps^2) and `beta3` (ps^3) are accumulated. `phase_per_mw` is gamma dz, the nonlinear phase in rad of 1 mW
    there. Each of the lumped `parts` lies just ahead of the node whose index stands at its place in `part_nodes`.
    """

    cell: Array
    beta2: Array
    beta3: Array
    phase_per_mw: Array
    parts: tuple[LinkPart, ...] = ()
    part_nodes: tuple[int, ...] = ()

    def parts_at(self, node: int) -> list[LinkPart]:
        """Those between this node and the one before."""
        return [part for part, first in zip(self.parts, self.part_nodes, strict=True) if first == node]

    def parts_passed(self, node: int) -> int:
        """How many lie ahead of this node."""
        return sum(first <= node for first in self.part_nodes)

    def between(self, first: int, last: int) -> "Nodes":
        """Those from `first` up to `last`. The parts ahead of them have a negative index."""
        arrays = (values[first:last] for values in (self.cell, self.beta2, self.beta3, self.phase_per_mw))
        cell, beta2, beta3, phase_per_mw = arrays
        return Nodes(cell, beta2, beta3, phase_per_mw, self.parts, tuple(node - first for node in self.part_nodes))


@dataclass(frozen=True)
class Layout:
    """Cells with edges on the span ends, since an amplifier inside a cell rings into its neighbours.

    A cell's unknown is the power at its centre. Within it the power falls by `db_per_km`, which has one value per
    cell, or none for flat cells.
    """

    fibre: Fibre
    cells_per_span: tuple[int, ...]
    db_per_km: tuple[float, ...] = ()

    @classmethod
    def with_step(cls, fibre: Fibre, step_km: Array | float) -> "Layout":
        """The whole number of cells in each span that comes nearest to `step_km`, which may differ by span."""
        return cls(fibre, tuple(np.maximum(np.rint(np.diff(fibre.ends_km) / step_km), 1).astype(int).tolist()))

    def sloped(self, db_per_km: Array | float = USUAL_DB_PER_KM) -> "Layout":
        """With that slope in each cell that is longer than FLAT_KM."""
        slopes = np.where(np.diff(self.edges_km) > FLAT_KM, db_per_km, 0.0)
        return replace(self, db_per_km=tuple(slopes.tolist()) if slopes.any() else ())

    def with_parts(self, parts: tuple[LinkPart, ...]) -> "Layout":
        """The same cells, with those of the `parts` that lie along the fibre."""
        return replace(self, fibre=replace(self.fibre, parts=tuple(part for part in parts if not part.in_transmitter)))

    @property
    def slopes(self) -> Array:
        """Of every cell, in dB/km."""
        return np.array(self.db_per_km) if self.db_per_km else np.zeros(self.size)

    def shape(self, cell: Array, z_km: Array) -> Array:
        """The power at each of `z_km`, over that at the centre of its `cell`."""
        return np.asarray(np.exp(-NEPERS_PER_DB * self.slopes[cell] * (z_km - self.z_km[cell])))

    @cached_property
    def edges_km(self) -> Array:
        """(cells + 1), from 0."""
        ends = self.fibre.ends_km
        parts = [np.linspace(ends[k], ends[k + 1], n + 1)[1:] for k, n in enumerate(self.cells_per_span)]
        return np.concatenate([[0.0], *parts])

    @property
    def z_km(self) -> Array:
        """The cells' centres."""
        return np.asarray((self.edges_km[1:] + self.edges_km[:-1]) / 2)

    @property
    def size(self) -> int:
        """The number of cells."""
        return sum(self.cells_per_span)

    @property
    def step_km(self) -> float:
        """The median length of a cell."""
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
        fibre, spans, first = self.fibre, [], 0
        for span, cells in enumerate(self.cells_per_span):
            length_km = fibre.ends_km[span + 1] - fibre.ends_km[span]
            phase_rad = math.pi**2 * abs(fibre.beta2[span + 1] - fibre.beta2[span]) * (reach_hz * 1e-12) ** 2
            fall_db = abs(self.slopes[first : first + cells]).max() * length_km
            each = max(math.ceil(max(phase_rad / MAX_NODE_PHASE_RAD, fall_db / MAX_NODE_FALL_DB) / cells), 1)
            count = each * cells
            place, weights = _midpoint_rule(count, phase_rad / count)
            cell = first + np.clip(place * cells, 0, cells - 1).astype(int)
            beta2, beta3 = (b[span] + place * (b[span + 1] - b[span]) for b in (fibre.beta2, fibre.beta3))
            # The nodes astride a span's ends count as inside it.
            z_km = fibre.ends_km[span] + np.clip(place, 1e-9, 1 - 1e-9) * length_km
            weights = weights * self.shape(cell, fibre.ends_km[span] + place * length_km)
            spans.append((cell, beta2, beta3, weights * length_km, z_km))
            first += cells
        cell, beta2, beta3, weights_km, z_km = (np.concatenate(column) for column in zip(*spans, strict=True))
        phase_per_mw = (self.phase_per_mw(polarisations) / np.diff(self.edges_km))[cell] * weights_km
        part_nodes = tuple(np.searchsorted(z_km, [part.z_km for part in fibre.parts]).tolist())
        return Nodes(cell, beta2, beta3, phase_per_mw, fibre.parts, part_nodes)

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

    At the phase t per node, the plain rule misses 1 / (2 sin(t/2)) - 1 / t of a step. A pair at +-a gives 2 w sin(a t).
    """
    t = max(max_phase_rad, 1.0) * np.array([0.35, 0.7])
    near, far = np.linalg.solve(2 * np.sin(np.outer(t, [0.125, 0.5])), 1 / (2 * np.sin(t / 2)) - 1 / t)
    inner = np.ones(count)
    inner[0] -= far
    inner[-1] -= far
    places = np.r_[-0.5, -0.125, 0.125, np.arange(count) + 0.5, count - 0.125, count + 0.125, count + 0.5]
    return places / count, np.r_[far, near, -near, inner, -near, near, far] / count


def merging_matrix(fine: Layout, coarse: Layout) -> Array | None:
    """M, (fine cells, coarse cells), such that G M are the columns of `coarse` for the columns G of `fine`.

    None unless each coarse edge has the accumulated dispersion of a fine one.
    """
    fine_edges, edges = (
        np.r_[0, np.cumsum(abs(np.diff(x.fibre.beta2_at(x.edges_km))) + 1e-12)] for x in (fine, coarse)
    )
    places = np.interp(edges, fine_edges, np.arange(fine.size + 1))
    is_same_way = np.allclose(
        fine.fibre.beta2_at(fine.edges_km[np.rint(places).astype(int)]), coarse.fibre.beta2_at(coarse.edges_km)
    )
    if abs(places - np.rint(places)).max() > 1e-4 or np.diff(np.rint(places)).min() < 1 or not is_same_way:
        return None
    owner, edges_km = (
        np.arange(coarse.size).repeat(np.diff(np.rint(places)).astype(int)),
        np.interp(fine_edges, edges, coarse.edges_km),
    )
    phase_per_mw = (coarse.phase_per_mw(1) / np.diff(coarse.edges_km))[owner] * np.diff(edges_km)
    weights = coarse.shape(owner, (edges_km[1:] + edges_km[:-1]) / 2) * phase_per_mw / fine.phase_per_mw(1)
    return np.asarray(np.eye(coarse.size)[owner] * weights[:, None])
