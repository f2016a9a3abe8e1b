"""The Average interface: which captures count in the profile, and how much."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Self

from rxdsp.config.estimation import WatchSettings
from rxdsp.ppe.statistics.base import Sums, total


@dataclass(frozen=True)
class Average(ABC):
    """`memory` is the config's watch.captures. `parts` are oldest first. `count` is of the captures since a restart."""

    memory: int
    parts: tuple[Sums, ...] = ()
    count: int = 0

    @abstractmethod
    def total(self) -> Sums:
        """What the profile is solved from."""

    def plus(self, sums: Sums) -> Self:
        """With one more capture."""
        return replace(self, parts=(replace(self, parts=(*self.parts, sums)).total(),), count=self.count + 1)

    def only(self, latest: Sequence[Sums]) -> Self:
        """Without the captures before those that `latest` sum up."""
        count = sum(sums.captures for sums in latest)
        return self if count >= self.count else replace(self, parts=self._latest(latest, count), count=count)

    def _latest(self, latest: Sequence[Sums], count: int) -> tuple[Sums, ...]:
        """The `parts` that hold only the last `count` captures, which `latest` sum up."""
        return (replace(self, parts=tuple(latest)).total(),)

    def restarted(self) -> Self:
        return replace(self, parts=(), count=0)

    @property
    def size(self) -> int:
        """The number of captures that have a share in it."""
        return self.count

    def share_before(self, latest: int) -> float:
        """How much of the average, from 0 to 1, comes from captures before the `latest` ones."""
        return 1 - latest / self.size if latest < self.size else 0.0


class Cumulative(Average):
    """All captures count alike."""

    def total(self) -> Sums:
        return total(self.parts)


class MovingWindow(Average):
    """The last `memory` captures count alike. Each is a part of its own, since subtraction would leave its rounding."""

    def total(self) -> Sums:
        return total(self.parts[-self.memory :])

    def plus(self, sums: Sums) -> Self:
        return replace(self, parts=(*self.parts, sums)[-self.memory :], count=self.count + 1)

    def _latest(self, latest: Sequence[Sums], count: int) -> tuple[Sums, ...]:
        return self.parts[-count:]

    @property
    def size(self) -> int:
        return min(self.count, self.memory)


class Exponential(Average):
    """A capture that is n captures old counts (1 - 1 / memory)^n."""

    @property
    def _keep(self) -> float:
        return 1 - 1 / self.memory

    def total(self) -> Sums:
        return reduce(lambda older, newer: older.faded(self._keep**newer.captures) + newer, self.parts)

    def share_before(self, latest: int) -> float:
        """The tail of a geometric series."""
        return (self._keep**latest - self._keep**self.size) / (1 - self._keep**self.size) if latest < self.size else 0.0


KINDS: dict[str, type[Average]] = {"cumulative": Cumulative, "window": MovingWindow, "exponential": Exponential}


def empty_average(watch: WatchSettings) -> Average:
    """Of the kind that the config asks for."""
    return KINDS[watch.average](watch.captures)
