"""What captures add up to, and the three ways of averaging them."""

from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from functools import reduce

from rxdsp.config.estimation import Watch
from rxdsp.link import Array
from rxdsp.ppe.statistics import Carrier, Statistics

# A change is noticed within a few captures, and the average then starts again from those.
RECENT = 4


@dataclass(frozen=True)
class Tally:
    """Sums over captures, each weighted by its symbols over its noise. Never changed in place.

    `arrays` hold a folded `perturbation` and its `counts`, or the fields of `Statistics`.
    """

    numbers: dict[str, float]
    arrays: dict[str, Array]

    @classmethod
    def of_capture(cls, arrays: dict[str, Array], symbols: int, noise: float, means: dict[str, float]) -> "Tally":
        weight = symbols / noise
        numbers = {"weight": weight, "symbols": float(symbols), "captures": 1.0, "squares": 1.0}
        return cls(numbers | {name: weight * value for name, value in means.items()}, arrays)

    def __add__(self, other: "Tally") -> "Tally":
        numbers = {name: value + other.numbers[name] for name, value in self.numbers.items()}
        return Tally(numbers, {name: array + other.arrays[name] for name, array in self.arrays.items()})

    def faded(self, keep: float) -> "Tally":
        numbers = {name: value * (keep**2 if name == "squares" else keep) for name, value in self.numbers.items()}
        return Tally(numbers, {name: array * keep for name, array in self.arrays.items()})

    def mean(self, name: str) -> float:
        return self.numbers[name] / self.numbers["weight"]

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
    def statistics(self) -> Statistics:
        statistics = Statistics(*(self.arrays[field.name] for field in fields(Statistics)))
        return replace(statistics, freedom=statistics.freedom * self._fading_gain)


def total(tallies: Iterable[Tally]) -> Tally:
    return reduce(Tally.__add__, tallies)


@dataclass(frozen=True)
class Average:
    """The last few captures one by one, and the sum of those before them. `count` is since the last restart."""

    older: Tally | None = None
    recent: tuple[Tally, ...] = ()
    count: int = 0

    def plus(self, tally: Tally, watch: Watch) -> "Average":
        recent, older = (*self.recent, tally), self.older
        if watch.average == "window":
            return Average(None, recent[-max(watch.captures, RECENT + 1) :], self.count + 1)
        if len(recent) > RECENT:
            older, recent = _sum([older, recent[0]] if older else [recent[0]], watch), recent[1:]
        return Average(older, recent, self.count + 1)

    def total(self, watch: Watch) -> Tally:
        parts = [self.older, *self.recent] if self.older else list(self.recent)
        return _sum(parts[-watch.captures :] if watch.average == "window" else parts, watch)

    def size(self, watch: Watch) -> int:
        return min(self.count, watch.captures) if watch.average == "window" else self.count

    def last(self, count: int) -> "Average":
        return Average(None, self.recent[-count:], len(self.recent[-count:]))

    def before_last(self, count: int) -> "Average":
        return Average(self.older, self.recent[:-count], self.count - min(count, len(self.recent)))


def _sum(tallies: list[Tally], watch: Watch) -> Tally:
    if watch.average != "exponential":
        return total(tallies)
    return reduce(lambda older, newer: older.faded(1 - 1 / watch.captures) + newer, tallies)
