"""Letting the capture decide how a reference file is to be read."""

from dataclasses import dataclass

from rxdsp.dsp.acquisition.acquire import Match, PatternAcquirer
from rxdsp.dsp.acquisition.search import dispersions_around
from rxdsp.dsp.reference.readings import Readings
from rxdsp.link import Array, spread_s

# No other reading can do much better than one that explains this much of the capture's power.
ENOUGH = 0.93
# Of the best row's coherence: an earlier row that does as well is the plainer one; the other polarisation's.
AS_GOOD, PARTNER = 0.98, 0.25

MAX_REFOCUS, BLUR_SYMBOLS = 3, 8.0


@dataclass(frozen=True)
class Choice:
    """The rows of the readings that the capture holds, counted from 0, and how it matches them."""

    rows: tuple[int, ...]
    match: Match


class Chooser:
    """For captures behind about `beta2` ps^2 of dispersion."""

    def __init__(self, readings: Readings, beta2: float, beta3: float) -> None:
        self.readings, self.beta2, self.beta3, self.likeliest = readings, beta2, beta3, readings.likeliest

    def _acquirer(self, rows: tuple[int, ...]) -> PatternAcquirer:
        return PatternAcquirer(self.readings.reference(rows), self.beta3)

    def choose(self, lanes: Array) -> Choice | None:
        """`lanes` are real, of unit power, at two samples per symbol. None if no row is in them.

        After the configured dispersion come none at all and then all others, so that a wrong config can be named.
        """
        for beta2 in dict.fromkeys((self.beta2, 0.0)):
            if choice := self._near(lanes, beta2):
                return self._focused(lanes, choice, beta2)
        acquirer = self._acquirer(self.likeliest)
        found = acquirer.find(lanes, dispersions_around(self.beta2, acquirer.reference))
        choice = self._near(lanes, found.place.beta2) if found else None
        return self._focused(lanes, choice, found.place.beta2) if found and choice else None

    def _focused(self, lanes: Array, choice: Choice, beta2: float) -> Choice:
        """Far from the true dispersion, one row may lock without its partner. So choose again where it has led."""
        for _ in range(MAX_REFOCUS):
            shown, baud_hz = choice.match.correlator.beta2, choice.match.correlator.reference.baud_hz
            if spread_s(shown - beta2, baud_hz) * baud_hz < BLUR_SYMBOLS or not (again := self._near(lanes, shown)):
                break
            choice, beta2 = again, shown
        return choice

    def _near(self, lanes: Array, beta2: float) -> Choice | None:
        """The best row and its partner behind `beta2` ps^2. Rows are scored one by one only if the likeliest fail."""
        first = self._tried(self.likeliest, lanes, beta2)
        if len(self.readings.rows) == 1:
            return first
        if first and (first.match.explained > ENOUGH or len(self.readings.rows) == len(first.rows)):
            return first
        found = (self._acquirer((at,)).find(lanes, [beta2]) for at in range(len(self.readings.rows)))
        scores = [one.coherence if one else 0.0 for one in found]
        if not any(scores):
            return None
        best = next(at for at, score in enumerate(scores) if score >= AS_GOOD * max(scores))
        other = max(self.readings.partners(best), key=scores.__getitem__, default=best)
        best, other = self.readings.first_copy(best), self.readings.first_copy(other)
        if other != best and scores[other] > PARTNER * scores[best]:
            pair = tuple(sorted((best, other)))
            if both := first if first and first.rows == pair else self._tried(pair, lanes, beta2):
                return both
        return self._tried((best,), lanes, beta2)

    def _tried(self, rows: tuple[int, ...], lanes: Array, beta2: float) -> Choice | None:
        """These rows as the reference, if all of them are in the lanes behind `beta2` ps^2."""
        match = self._acquirer(rows).match(lanes, beta2)
        return Choice(rows, match) if match else None
