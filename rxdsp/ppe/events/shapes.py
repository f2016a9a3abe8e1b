"""The Span shape interface: how the power falls from a span's launch to its end. The shapes' losses in dB add."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from rxdsp.link import Array

# These only matter in a span too short or too dark to measure.
SLOPE_DB_PER_KM, SLOPE_SIGMA, LEVEL_SIGMA_DB = 0.2, 0.3, 30.0
HELD_SLOPE_SIGMA = 1e-5
# Pumps lie near 1450 nm, where fibre loses more than at the signal's wavelength.
PUMP_DB_PER_KM, PUMP_SIGMA = 0.25, 0.02


class Prior(NamedTuple):
    """What is expected of each parameter before the data: `centre` +- `sigma`."""

    centre: Array
    sigma: Array


def span_of(ends_km: Array, z_km: Array) -> Array:
    """The index of the span that holds each place. `ends_km` starts with 0."""
    return np.asarray(np.searchsorted(ends_km[1:-1], z_km))


class SpanShape(ABC):
    """One effect along all spans of a link, with its parameters."""

    @abstractmethod
    def loss_db(self, ends_km: Array, z_km: Array) -> Array:
        """The loss from the start of its span to each of `z_km`. A gain is negative."""

    @property
    @abstractmethod
    def vector(self) -> Array:
        """The parameters, for the fit."""

    @abstractmethod
    def with_vector(self, vector: Array) -> Self:
        """The inverse of `vector`."""

    @abstractmethod
    def prior(self, length_km: float, is_change: bool) -> Prior:
        """On `vector`, for a link of that length. If `is_change`, the model is a change against an earlier one."""

    @abstractmethod
    def split(self, span: int, z_km: float) -> Self:
        """For the link with one more span, which starts at an amplifier at `z_km` inside `span`."""

    def spans(self, ends_km: Array) -> Array | None:
        """The one span that each parameter acts on, or -1 for all. The fit then probes far spans at the same time."""
        return None

    @property
    def jumps_km(self) -> Array:
        """Where the loss is not continuous."""
        return np.empty(0)


@dataclass(frozen=True)
class Slopes(SpanShape):
    """The fibre's attenuation in each span. `expected` is what the link's other spans say of it, if anything."""

    db_per_km: Array
    expected: Prior | None = None

    def loss_db(self, ends_km: Array, z_km: Array) -> Array:
        span = span_of(ends_km, z_km)
        return np.asarray(self.db_per_km[span] * (z_km - ends_km[span]))

    @property
    def vector(self) -> Array:
        return self.db_per_km

    def with_vector(self, vector: Array) -> Self:
        return replace(self, db_per_km=vector)

    def prior(self, length_km: float, is_change: bool) -> Prior:
        """A change is held to no slope."""
        if self.expected is not None:
            return self.expected
        centre, sigma = (0, HELD_SLOPE_SIGMA) if is_change else (SLOPE_DB_PER_KM, SLOPE_SIGMA)
        return Prior(np.full(len(self.db_per_km), centre), np.full(len(self.db_per_km), sigma))

    def split(self, span: int, z_km: float) -> Self:
        def doubled(values: Array) -> Array:
            return np.insert(values, span + 1, values[span])

        return type(self)(doubled(self.db_per_km), self.expected and Prior(*map(doubled, self.expected)))


@dataclass(frozen=True)
class LumpedSteps(SpanShape):
    """A step of `db`, positive for a loss, at each of `km`. It lasts to the end of its span."""

    km: Array = field(default_factory=lambda: np.empty(0))
    db: Array = field(default_factory=lambda: np.empty(0))

    def loss_db(self, ends_km: Array, z_km: Array) -> Array:
        past = (z_km[:, None] > self.km) & (span_of(ends_km, z_km)[:, None] == span_of(ends_km, self.km))
        return np.asarray(past @ self.db)

    @property
    def vector(self) -> Array:
        return np.concatenate([self.km, self.db])

    def with_vector(self, vector: Array) -> Self:
        return type(self)(vector[: len(self.km)], vector[len(self.km) :])

    def prior(self, length_km: float, is_change: bool) -> Prior:
        """Anywhere, and of any size."""
        return Prior(np.r_[self.km, np.zeros(len(self.km))], np.repeat([length_km, LEVEL_SIGMA_DB], len(self.km)))

    def split(self, span: int, z_km: float) -> Self:
        """The amplifier takes the place of a step there."""
        return type(self)(self.km[self.km != z_km], self.db[self.km != z_km])

    @property
    def jumps_km(self) -> Array:
        return self.km


class Pump(NamedTuple):
    """A Raman pump in a span, counted from 0. A forward one enters at the span's start, a backward one at its end."""

    span: int
    is_forward: bool = False


@dataclass(frozen=True)
class RamanPumps(SpanShape):
    """Each of the `pumps` has the on-off gain `gain_db`. Their powers all fade by `db_per_km`.

    The gain per km follows the pump's power, if the signal does not deplete it (Bromage, J. Lightwave Technol. 22,
    2004). By z km into a span of length L, a forward pump has given the share s(z) of its gain in dB, and a backward
    pump the share 1 - s(L - z), where s(z) = (1 - exp(-a z)) / (1 - exp(-a L)).
    """

    pumps: tuple[Pump, ...]
    gain_db: Array
    db_per_km: float = PUMP_DB_PER_KM

    @property
    def gains_db(self) -> dict[Pump, float]:
        return dict(zip(self.pumps, self.gain_db.tolist(), strict=True))

    def by_span(self, spans: int, is_forward: bool) -> Array:
        """The on-off gain of every span from the pump of that direction."""
        gains_db = self.gains_db
        return np.array([gains_db.get(Pump(span, is_forward), 0.0) for span in range(spans)])

    def loss_db(self, ends_km: Array, z_km: Array) -> Array:
        span, fade = span_of(ends_km, z_km), np.log(10) / 10 * max(self.db_per_km, 0.01)
        from_start, to_end, whole = (
            -np.expm1(-fade * np.maximum(km, -10))
            for km in (z_km - ends_km[span], ends_km[span + 1] - z_km, np.diff(ends_km)[span])
        )
        forward_db, backward_db = (self.by_span(len(ends_km) - 1, is_forward)[span] for is_forward in (True, False))
        return np.asarray(-(forward_db * from_start + backward_db * (whole - to_end)) / (whole + 1e-12))

    @property
    def vector(self) -> Array:
        return np.append(self.gain_db, self.db_per_km)

    def with_vector(self, vector: Array) -> Self:
        return type(self)(self.pumps, vector[:-1], float(vector[-1]))

    def prior(self, length_km: float, is_change: bool) -> Prior:
        count = len(self.pumps)
        return Prior(np.r_[np.zeros(count), PUMP_DB_PER_KM], np.r_[np.full(count, LEVEL_SIGMA_DB), PUMP_SIGMA])

    def spans(self, ends_km: Array) -> Array:
        return np.array([*(pump.span for pump in self.pumps), -1])

    def split(self, span: int, z_km: float) -> Self:
        """A pump stays at the end of the fibre at which it enters."""
        moved = (Pump(k + (k > span if is_forward else k >= span), is_forward) for k, is_forward in self.pumps)
        return replace(self, pumps=tuple(moved))
