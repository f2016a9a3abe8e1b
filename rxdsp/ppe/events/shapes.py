"""The Span shape interface: how the power falls from a span's launch to its end. The shapes' losses in dB add."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np

from rxdsp.link import Array

# These only matter in a span too short or too dark to measure.
SLOPE_DB_PER_KM, SLOPE_SIGMA, LEVEL_SIGMA_DB = 0.2, 0.3, 30.0
HELD_SLOPE_SIGMA = 1e-5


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

    @property
    def jumps_km(self) -> Array:
        """Where the loss is not continuous."""
        return np.empty(0)


@dataclass(frozen=True)
class Slopes(SpanShape):
    """The fibre's attenuation in each span."""

    db_per_km: Array

    def loss_db(self, ends_km: Array, z_km: Array) -> Array:
        span = span_of(ends_km, z_km)
        return np.asarray(self.db_per_km[span] * (z_km - ends_km[span]))

    @property
    def vector(self) -> Array:
        return self.db_per_km

    def with_vector(self, vector: Array) -> Self:
        return type(self)(vector)

    def prior(self, length_km: float, is_change: bool) -> Prior:
        """A change is held to no slope."""
        centre, sigma = (0, HELD_SLOPE_SIGMA) if is_change else (SLOPE_DB_PER_KM, SLOPE_SIGMA)
        return Prior(np.full(len(self.db_per_km), centre), np.full(len(self.db_per_km), sigma))

    def split(self, span: int, z_km: float) -> Self:
        return type(self)(np.insert(self.db_per_km, span + 1, self.db_per_km[span]))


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
