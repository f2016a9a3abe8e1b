"""What captures add up to, and the three ways of averaging them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from rxdsp.config.estimation import WatchSettings
from rxdsp.link import Array
from rxdsp.ppe.sums.equations import Carrier, NormalEquations

BLOCK_ARRAYS = ("gram", "cross", "energy", "freedom", "linear", "carrier", "restored")


@dataclass(frozen=True)
class Sums:
    """Sums over captures, each weighted by its symbols over its noise. Never changed in place.

    `arrays` hold a folded `perturbation` and its `counts`, or the BLOCK_ARRAYS of `Statistics`. A capture's are in
    single precision and a sum's in double: in single, the millionth capture would be rounded to a tenth of itself.
    """

    numbers: dict[str, float]
    arrays: dict[str, Array]

    @classmethod
    def of_capture(cls, arrays: dict[str, Array], symbols: int, noise: float, means: dict[str, float]) -> "Sums":
        weight = symbols / noise
        numbers = {"weight": weight, "symbols": float(symbols), "captures": 1.0, "squares": 1.0}
        return cls(numbers | {name: weight * value for name, value in means.items()}, arrays)

    def __add__(self, other: "Sums") -> "Sums":
        numbers = {name: value + other.numbers[name] for name, value in self.numbers.items()}
        return Sums(numbers, {name: _double(array) + other.arrays[name] for name, array in self.arrays.items()})

    def faded(self, keep: float) -> "Sums":
        numbers = {name: value * (keep**2 if name == "squares" else keep) for name, value in self.numbers.items()}
        return Sums(numbers, {name: _double(array) * keep for name, array in self.arrays.items()})

    def compact(self) -> "Sums":
        """With its large arrays in single precision. For a sum that is added to only a few times more."""
        large = {"perturbation": np.complex64, "counts": np.float32, "gram": np.float32}
        return Sums(self.numbers, {name: np.asarray(array, large.get(name)) for name, array in self.arrays.items()})

    def mean(self, name: str) -> float:
        return self.numbers[name] / self.weight

    @property
    def weight(self) -> float:
        return self.numbers["weight"]

    @property
    def captures(self) -> int:
        return round(self.numbers["captures"])

    @property
    def is_finite(self) -> bool:
        return all(np.isfinite(array).all() for array in (np.array([*self.numbers.values()]), *self.arrays.values()))

    @property
    def folded(self) -> bool:
        return "perturbation" in self.arrays

    @property
    def beta2(self) -> float:
        return self.mean("beta2")

    @property
    def carrier(self) -> Carrier:
        return Carrier(1 / self.mean("per_window"), self.mean("walk"))

    @property
    def _fading_gain(self) -> float:
        """Unequal weights average the noise down further than their sum says."""
        return self.numbers["captures"] / self.numbers["squares"]

    @property
    def symbols(self) -> float:
        return self.numbers["symbols"] * self._fading_gain

    @property
    def statistics(self) -> NormalEquations:
        arrays = self.compact().arrays
        statistics = NormalEquations(**{name: arrays[name] for name in BLOCK_ARRAYS})
        return replace(statistics, freedom=statistics.freedom * self._fading_gain)


def _double(array: Array) -> Array:
    return np.asarray(array, np.result_type(array, np.float64))


def block_arrays(statistics: NormalEquations) -> dict[str, Array]:
    return {name: getattr(statistics, name) for name in BLOCK_ARRAYS}


def total(tallies: Iterable[Sums]) -> Sums:
    return reduce(Sums.__add__, tallies)


@dataclass(frozen=True)
class Average:
    """What the profile shows. `parts` are a window's captures, oldest first, or else one sum.

    `count` is of the captures since the last restart.
    """

    parts: tuple[Sums, ...] = ()
    count: int = 0

    def plus(self, tally: Sums, watch: WatchSettings) -> "Average":
        parts = (*self.parts, tally)
        return Average(parts[-watch.captures :] if watch.average == "window" else (_sum(parts, watch),), self.count + 1)

    def total(self, watch: WatchSettings) -> Sums:
        return _sum(self.parts[-watch.captures :] if watch.average == "window" else self.parts, watch)

    def size(self, watch: WatchSettings) -> int:
        return min(self.count, watch.captures) if watch.average == "window" else self.count

    def only(self, latest: Sequence[Sums], watch: WatchSettings) -> "Average":
        """Without the captures before those that `latest` sum up."""
        count = sum(tally.captures for tally in latest)
        if count >= self.count:
            return self
        return Average(self.parts[-count:] if watch.average == "window" else (_sum(latest, watch),), count)

    def share_before(self, latest: int, watch: WatchSettings) -> float:
        """How much of the average comes from captures before the `latest` ones."""
        if latest >= (size := self.size(watch)):
            return 0.0
        if watch.average != "exponential":
            return 1 - latest / size
        return (_keep(watch) ** latest - _keep(watch) ** size) / (1 - _keep(watch) ** size)


def _keep(watch: WatchSettings) -> float:
    return 1 - 1 / watch.captures


def _sum(tallies: Sequence[Sums], watch: WatchSettings) -> Sums:
    if watch.average != "exponential":
        return total(tallies)
    return reduce(lambda older, newer: older.faded(_keep(watch) ** newer.captures) + newer, tallies)
