"""After each capture: has the link changed? If so, restart the average and raise alarms."""

from dataclasses import replace
from typing import Any

import numpy as np

from rxdsp.ppe import change
from rxdsp.ppe.estimator import Estimator, Reading, screen_groups
from rxdsp.ppe.layout import Layout
from rxdsp.ppe.tally import RECENT, Tally, total
from rxdsp.stages.analyser import Analyser, alarm_of
from rxdsp.stages.stored import State

MAX_SCREENS = 64


def is_due(count: int) -> bool:
    """Slow checks run whenever the average has doubled, and then every 64 captures."""
    return count.bit_count() == 1 or count % 64 == 0


class Watcher:
    def __init__(self, analyser: Analyser) -> None:
        self._analyser, self._watch = analyser, analyser.setup.config.watch
        self._read: tuple[Tally, Layout, Reading] | None = None

    def watch(self, state: State) -> tuple[State, list[dict[str, Any]]]:
        """`state` already holds the new capture."""
        assert state.frame is not None
        estimator, layout = self._analyser.estimator(state.frame), self._analyser.layout(state.frame)
        if estimator.settings.method == "correlation":
            return state, []
        state, length = self._screened(state, estimator, layout)
        if length:
            now = total(state.average.last(min(length, RECENT)).recent)
            state = self._after_change(state, length)
        elif state.reference and is_due(state.average.count) and not state.blended:
            now = state.average.total(self._watch)
        else:
            return state, []
        assert state.reference is not None
        before = self._reading(state.reference, estimator, layout)
        changes = change.locate(before, estimator.quick(now, layout), change.excess(state.scatters))
        places, news = change.follow(state.places, changes, before, self._watch.min_change_db)
        stamp = {"capture": state.used, "time_unix_s": state.time_unix_s}
        places = [place | stamp if place in news else place for place in places]
        return replace(state, places=places), [alarm_of(place | stamp) for place in news]

    def _screened(self, state: State, estimator: Estimator, layout: Layout) -> tuple[State, int | None]:
        """The first capture waits for the second, so that building G does not hold it up."""
        if state.average.count < 2:
            return state, None
        groups = screen_groups(layout)
        # A resumed run may have other cells than its stored screens.
        screens = tuple(screen for screen in state.screens if screen.shape[1] == groups.shape[1])
        for tally in state.average.recent[-1 if screens else -2 :]:
            solution = estimator.screen(tally, layout)
            screens = (*screens, np.vstack([solution.values, solution.covariance]))[-MAX_SCREENS:]
        table, span = np.array(screens), layout.fibre.span_of(layout.z_km)[groups.argmax(axis=0)]
        length = change.changed_since(table[:, 0], table[:, 1:], span, state.scatters, self._watch.min_change_db)
        scatters = [*state.scatters, change.scatter(table[:, 0], table[:, 1:], span)][-MAX_SCREENS:]
        return replace(state, screens=screens, scatters=scatters), length

    def _after_change(self, state: State, length: int) -> State:
        kept = min(length, RECENT, state.average.count - 1)
        reference = state.reference or state.average.before_last(kept).total(self._watch)
        state = replace(state, reference=reference, screens=state.screens[-kept:])
        if self._watch.restart_on_change:
            return replace(state, average=state.average.last(kept))
        return replace(state, blended=True)

    def _reading(self, reference: Tally, estimator: Estimator, layout: Layout) -> Reading:
        if self._read is None or self._read[0] is not reference or self._read[1] != layout:
            self._read = reference, layout, estimator.read(estimator.quick(reference, layout))
        return self._read[2]
