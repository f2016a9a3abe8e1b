"""The link model: a launch power for each span, less the losses of the span shapes."""

from dataclasses import dataclass, field, replace

import numpy as np

from rxdsp.link import Array
from rxdsp.ppe.events.shapes import LEVEL_SIGMA_DB, LumpedSteps, Prior, Slopes, SpanShape, span_of

NEPERS_PER_DB = np.log(10) / 10
END_SIGMA_SHARE, HELD_END_SIGMA_KM = 0.02, 1e-4


@dataclass(frozen=True)
class LinkModel:
    """`ends_km` are the span ends, from 0. `stated_km` are the config's, and NaN for an end that was found.

    `levels_db` are the launch powers in dBm, or their change. Every link has `slopes` and `steps`; any other span
    shape goes in `further`.
    """

    ends_km: Array
    stated_km: Array
    levels_db: Array
    slopes: Slopes
    steps: LumpedSteps = field(default_factory=LumpedSteps)
    further: tuple[SpanShape, ...] = ()

    @property
    def shapes(self) -> tuple[SpanShape, ...]:
        return self.slopes, self.steps, *self.further

    def span_of(self, z_km: Array) -> Array:
        return span_of(self.ends_km, z_km)

    def level_db(self, z_km: Array) -> Array:
        """The power at each place, in the unit of `levels_db`."""
        level_db = self.levels_db[self.span_of(z_km)]
        for shape in self.shapes:
            level_db = level_db - shape.loss_db(self.ends_km, z_km)
        return np.asarray(level_db)

    def mean_power(self, edges_km: Array) -> Array:
        """The linear power averaged over each interval: the midpoint rule on its pieces between jumps."""
        jumps_km = np.concatenate([self.ends_km, *(shape.jumps_km for shape in self.shapes)])
        cuts = np.sort(np.r_[edges_km, np.clip(jumps_km, edges_km[0], edges_km[-1])])
        middles, lengths = (cuts[1:] + cuts[:-1]) / 2, np.diff(cuts)
        owner = np.clip(np.searchsorted(edges_km, middles) - 1, 0, len(edges_km) - 2)
        power = np.exp(NEPERS_PER_DB * np.minimum(self.level_db(middles), 100))
        return np.asarray(np.bincount(owner, lengths * power, len(edges_km) - 1) / np.diff(edges_km))

    def _groups(self) -> list[Array]:
        """The parameters: levels, slopes, inner span ends, steps, and those of each further shape."""
        return [self.levels_db, self.slopes.vector, self.ends_km[1:-1], *(shape.vector for shape in self.shapes[1:])]

    @property
    def vector(self) -> Array:
        """The parameters, in dB, dB/km and km."""
        return np.concatenate(self._groups())

    def with_vector(self, vector: Array) -> "LinkModel":
        """The inverse of `vector`."""
        levels, slopes, ends, steps, *further = np.split(vector, np.cumsum([len(one) for one in self._groups()[:-1]]))
        return LinkModel(
            np.r_[self.ends_km[0], ends, self.ends_km[-1]],
            self.stated_km,
            levels,
            self.slopes.with_vector(slopes),
            self.steps.with_vector(steps),
            tuple(shape.with_vector(values) for shape, values in zip(self.further, further, strict=True)),
        )

    def prior(self, is_change: bool) -> Prior:
        """On `vector`. A stated end is known to 2 % of its way from the link's nearer end, and at worst to 2 km."""
        spans, length_km = len(self.levels_db), self.ends_km[-1]
        found, reach_km = np.isnan(self.stated_km[1:-1]), np.minimum(self.ends_km, length_km - self.ends_km)[1:-1]
        sigma_km = HELD_END_SIGMA_KM if is_change else END_SIGMA_SHARE * np.minimum(reach_km, 100)
        ends = Prior(np.where(found, self.ends_km[1:-1], self.stated_km[1:-1]), np.where(found, length_km, sigma_km))
        levels = Prior(np.zeros(spans), np.full(spans, LEVEL_SIGMA_DB))
        slopes, *others = (shape.prior(length_km, is_change) for shape in self.shapes)
        return Prior(*map(np.concatenate, zip(levels, slopes, ends, *others, strict=True)))

    def with_step(self, z_km: float, size_db: float) -> "LinkModel":
        return replace(self, steps=LumpedSteps(np.r_[self.steps.km, z_km], np.r_[self.steps.db, size_db]))

    def without_step(self, index: int) -> "LinkModel":
        return replace(self, steps=LumpedSteps(np.delete(self.steps.km, index), np.delete(self.steps.db, index)))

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
        )
