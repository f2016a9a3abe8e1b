"""The link model: a launch power for each span, less the losses of the span shapes."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from itertools import accumulate, pairwise

import numpy as np
from scipy.sparse import csr_array

from rxdsp.link import Array
from rxdsp.ppe.events.outside import Outside
from rxdsp.ppe.events.shapes import LEVEL_SIGMA_DB, LumpedSteps, Prior, Pump, RamanPumps, Slopes, SpanShape, span_of
from rxdsp.ppe.model.layout import NEPERS_PER_DB

END_SIGMA_SHARE, HELD_END_SIGMA_KM = 0.02, 1e-4
APART = 5


def _turns(spans: Array) -> Array:
    """A label for each parameter of the `spans`, which is the same only for spans that lie APART. -1 is all spans."""
    earlier_in_span = np.tril(spans[:, None] == spans, -1).sum(axis=1)
    return np.asarray(np.where(spans < 0, -1 - earlier_in_span, spans % APART + APART * earlier_in_span))


@dataclass(frozen=True)
class LinkModel:
    """`ends_km` are the span ends, from 0. `stated_km` are the config's, and NaN for an end that was found.

    `levels_db` are the launch powers in dBm, or their change. Every link has `slopes` and `steps`; any other span
    shape goes in `further`. Places are along the link. With dispersion `outside` the spans, the cells' axis differs.
    """

    ends_km: Array
    stated_km: Array
    levels_db: Array
    slopes: Slopes
    steps: LumpedSteps = field(default_factory=LumpedSteps)
    further: tuple[SpanShape, ...] = ()
    outside: Outside | None = None

    @property
    def shapes(self) -> tuple[SpanShape, ...]:
        return self.slopes, self.steps, *self.further

    @property
    def listed_km(self) -> Array:
        """The span ends as the config states them, and those that were found where they show."""
        return np.where(np.isnan(self.stated_km), self.ends_km, self.stated_km)

    def span_of(self, z_km: Array) -> Array:
        return span_of(self.ends_km, z_km)

    def level_db(self, z_km: Array) -> Array:
        """The power at each place, in the unit of `levels_db`."""
        level_db = self.levels_db[self.span_of(z_km)]
        for shape in self.shapes:
            level_db = level_db - shape.loss_db(self.ends_km, z_km)
        return np.asarray(level_db)

    def link_km(self, axis_km: Array) -> Array:
        """The places along the link that show at these places of the cells' axis."""
        return self.outside.link_km(axis_km) if self.outside else axis_km

    def axis_km(self, link_km: Array) -> Array:
        """The inverse of `link_km`."""
        return self.outside.axis_km(link_km) if self.outside else link_km

    def mean_power(self, axis_km: Array) -> Array:
        """The linear power averaged over each interval of the cells' axis: the midpoint rule between its jumps."""
        edges_km = self.link_km(axis_km)
        jumps_km = np.concatenate([self.ends_km, *(shape.jumps_km for shape in self.shapes)])
        cuts = np.sort(np.concatenate([edges_km, np.clip(jumps_km, edges_km[0], edges_km[-1])]))
        middles, lengths = (cuts[1:] + cuts[:-1]) / 2, np.diff(cuts)
        owner = np.clip(np.searchsorted(edges_km, middles) - 1, 0, len(edges_km) - 2)
        power = np.exp(NEPERS_PER_DB * np.minimum(self.level_db(middles), 100))
        power *= (middles > self.ends_km[0]) & (middles < self.ends_km[-1])
        return np.asarray(np.bincount(owner, lengths * power, len(edges_km) - 1) / np.diff(axis_km))

    def _groups(self) -> list[Array]:
        """The parameters: levels, slopes, inner span ends, steps, each further shape's, and what lies outside."""
        outside = np.array([self.outside.ahead, self.outside.behind] if self.outside else [])
        return [
            self.levels_db,
            self.slopes.vector,
            self.ends_km[1:-1],
            *(shape.vector for shape in self.shapes[1:]),
            outside,
        ]

    @property
    def vector(self) -> Array:
        """The parameters, in dB, dB/km and km."""
        return np.concatenate(self._groups())

    def with_vector(self, vector: Array) -> "LinkModel":
        """The inverse of `vector`."""
        cuts = pairwise(accumulate(map(len, self._groups()), initial=0))
        levels, slopes, ends, steps, *further, outside = (vector[first:last] for first, last in cuts)
        return LinkModel(
            np.concatenate([self.ends_km[:1], ends, self.ends_km[-1:]]),
            self.stated_km,
            levels,
            self.slopes.with_vector(slopes),
            self.steps.with_vector(steps),
            tuple(shape.with_vector(values) for shape, values in zip(self.further, further, strict=True)),
            self.outside and replace(self.outside, ahead=outside[0], behind=outside[1]),
        )

    def slopes_of(self, quantity: Callable[["LinkModel"], Array]) -> Array:
        """The derivative of some figures by `vector`, (parameters, figures), from forward differences."""
        vector, here = self.vector, quantity(self)
        return np.array(
            [(quantity(self.with_vector(vector + 1e-5 * unit)) - here) * 1e5 for unit in np.eye(len(vector))]
        )

    def power_slopes(self, edges_km: Array) -> csr_array:
        """The derivative of `mean_power` by `vector`, (parameters, intervals), from forward differences.

        Parameters of spans that lie APART or further are probed at the same time.
        """
        vector, here, spans = self.vector, self.mean_power(edges_km), np.arange(len(self.levels_db))
        places, entries, first = self.span_of(self.link_km((edges_km[1:] + edges_km[:-1]) / 2)), [], 0
        owners = [spans, spans, spans[1:], *(shape.spans(self.ends_km) for shape in self.shapes[1:]), None]
        for group, owner in zip(self._groups(), owners, strict=True):
            turns = np.arange(len(group)) if owner is None else _turns(owner)
            for turn in np.unique(turns):
                members, probe = np.flatnonzero(turns == turn), vector.copy()
                probe[first + members] += 1e-6
                nearest = 0 * spans if owner is None else np.argmin(abs(spans[:, None] - owner[members]), axis=1)
                change = (self.with_vector(probe).mean_power(edges_km) - here) * 1e6
                moved = np.flatnonzero(change)
                entries.append((change[moved], first + members[nearest[places[moved]]], moved))
            first += len(group)
        slopes, *where = map(np.concatenate, zip(*entries, strict=True))
        return csr_array((slopes, where), (len(vector), len(here)))

    def prior(self, is_change: bool, holds_ends: bool) -> Prior:
        """On `vector`. A stated end is known to 2 % of its way from the link's nearer end, and at worst to 2 km."""
        spans, length_km = len(self.levels_db), self.ends_km[-1]
        found, reach_km = np.isnan(self.stated_km[1:-1]), np.minimum(self.ends_km, length_km - self.ends_km)[1:-1]
        sigma_km = HELD_END_SIGMA_KM if holds_ends else END_SIGMA_SHARE * np.minimum(reach_km, 100)
        ends = Prior(np.where(found, self.ends_km[1:-1], self.stated_km[1:-1]), np.where(found, length_km, sigma_km))
        levels = Prior(np.zeros(spans), np.full(spans, LEVEL_SIGMA_DB))
        slopes, *others = (shape.prior(length_km, is_change) for shape in self.shapes)
        spare = self.outside.sigmas if self.outside else np.empty(0)
        return Prior(*map(np.concatenate, zip(levels, slopes, ends, *others, Prior(0 * spare, spare), strict=True)))

    def with_step(self, z_km: float, size_db: float) -> "LinkModel":
        return replace(self, steps=LumpedSteps(np.r_[self.steps.km, z_km], np.r_[self.steps.db, size_db]))

    def without_step(self, index: int) -> "LinkModel":
        return replace(self, steps=LumpedSteps(np.delete(self.steps.km, index), np.delete(self.steps.db, index)))

    @property
    def pumps(self) -> RamanPumps:
        return next((shape for shape in self.further if isinstance(shape, RamanPumps)), RamanPumps((), np.empty(0)))

    def with_pumps(self, gains_db: Mapping[Pump, float]) -> "LinkModel":
        """With these pumps, each of that on-off gain, and no others."""
        pumps = replace(self.pumps, pumps=tuple(gains_db), gain_db=np.array(list(gains_db.values())))
        others = tuple(shape for shape in self.further if not isinstance(shape, RamanPumps))
        return replace(self, further=(*others, pumps) if gains_db else others)

    def with_amplifier(self, z_km: float) -> "LinkModel":
        """The same curve, with a span of its own from `z_km` on."""
        span, level_db = int(self.span_of(np.array(z_km))), self.level_db(np.array([z_km + 1e-6]))[0]
        return LinkModel(
            np.insert(self.ends_km, span + 1, z_km),
            np.insert(self.stated_km, span + 1, np.nan),
            np.insert(self.levels_db, span + 1, level_db),
            self.slopes.split(span, z_km),
            self.steps.split(span, z_km),
            tuple(shape.split(span, z_km) for shape in self.further),
            self.outside,
        )
