"""After each capture: has the link changed? If so, restart the average and bring the faults up to date."""

from dataclasses import replace

import numpy as np

from rxdsp.errors import may_pass
from rxdsp.link import Array
from rxdsp.monitor.analyser import Analyser
from rxdsp.monitor.change import Known
from rxdsp.monitor.comparison import Comparer
from rxdsp.monitor.evidence import CHANGE_SIGMAS, Evidence, Onset, Segment, Steps, scatter, thinned
from rxdsp.monitor.places import ChangedPlace, follow, known
from rxdsp.monitor.polarisation_drift import STEADY_DB, swing_db
from rxdsp.monitor.state import State
from rxdsp.ppe.model.layout import Layout
from rxdsp.ppe.statistics.base import Sums, Totals, total

MAX_SCATTERS = 64
# Lower than CHANGE_SIGMAS, since it is tried less often, and the search for losses must then agree.
SUSPECT_SIGMAS = 5.0
# That a loss is there and where is known by then, and only its time is asked.
ONSET_SIGMAS = 3.0
# The link as it was until a change becomes the reference if it was measured this many times as long.
BETTER_REFERENCE = 2.0
# A change that fits two explanations alike waits for this many captures, and is then told with its doubt.
PATIENCE_CAPTURES = 4


def is_due(count: int) -> bool:
    """Slow checks run at 1, 2, 3, 4, 6, 8, 12 ... 64 captures, and then every 64."""
    return count % 64 == 0 or (count < 64 and count // (count & -count) in (1, 3))


def _total(evidence: Evidence) -> Sums:
    return total(segment.sums for segment in evidence)


def _totals(state: State) -> list[Totals]:
    """Of all that the watch compares."""
    return [segment.sums.totals for segment in state.evidence] + ([state.reference.totals] if state.reference else [])


def _count(evidence: Evidence) -> int:
    return sum(segment.sums.captures for segment in evidence)


class Watcher:
    def __init__(self, analyser: Analyser) -> None:
        self._analyser, self._watch = analyser, analyser.setup.config.watch
        self._comparer = Comparer(analyser)

    def watch(self, state: State, sums: Sums) -> State:
        """The state after one more capture, which its average already holds.

        A failure keeps what was done until then, shows as a warning, and makes the next capture try again.
        """
        if self._analyser.setup.config.ppe.method == "correlation":
            return state
        try:
            state = self._with_capture(state, sums)
            due = bool(state.watch_failure) or is_due(_count(state.evidence))
            onset = self._onset(state, due)
            if not onset and due and state.reference:
                compared, found = self._compared(state, state.evidence)
                if not (onset := self._onset_at(state, found)):
                    state = compared
            if onset:
                state = self._after_change(state, onset)
                state = self.compared(state)
        except Exception as error:
            return _failed(state, error)
        return replace(state, watch_failure=None)

    def compared(self, state: State) -> State:
        """With the places of all captures since the last change, against the reference."""
        return self._compared(state, state.evidence)[0] if state.evidence else state

    def _with_capture(self, state: State, sums: Sums) -> State:
        """The first capture waits for the second, so that building G does not hold it up."""
        if not state.evidence:
            return replace(state, evidence=(Segment(sums),))
        evidence, spans = thinned((*state.evidence, Segment(sums))), self._spans(state)
        evidence = tuple(self._screened(state, segment, len(spans)) for segment in evidence)
        scatters = [*state.scatters, scatter(evidence, spans)][-MAX_SCATTERS:]
        return replace(state, evidence=evidence, scatters=scatters)

    def _screened(self, state: State, segment: Segment, cells: int) -> Segment:
        """The segment with its coarse profile in mW above its covariance: (1 + cells, cells)."""
        # A resumed run may have other cells than its stored screens.
        if segment.screen is not None and segment.screen.shape[1] == cells:
            return segment
        assert state.frame is not None
        estimator = self._analyser.estimator(state.frame, segment.sums)
        solution = estimator.screen(segment.sums, self._cells(state))
        return Segment(segment.sums, np.asarray_chkfinite(np.vstack([solution.values, solution.covariance])))

    def _cells(self, state: State) -> Layout:
        assert state.frame is not None
        return self._analyser.watched_cells(state.frame, state.evidence[0].sums)

    def _starts_km(self, state: State) -> Array:
        """Of the screen's cells."""
        layout = self._cells(state)
        return np.asarray(layout.edges_km[layout.screen_groups.argmax(axis=0)])

    def _spans(self, state: State) -> Array:
        """The span of each of the screen's cells."""
        return self._analyser.setup.fibre.span_of(self._starts_km(state) + 1e-6)

    def _least_db(self, state: State) -> float:
        """The smallest change that counts: watch.min_change_db, or what drifting PDL and PMD can do by themselves."""
        return max(self._watch.min_change_db, swing_db(_totals(state)))

    def _onset(self, state: State, due: bool) -> Onset | None:
        """A step that is faint, or small on long cells, gets a closer look: it may be a loss in a part of one.

        So does any step where the polarisation drifts, since the screens are of first order.
        """
        if len(state.evidence) < 2:
            return None
        steps, least_db = Steps(state.evidence, self._spans(state)), self._least_db(state)
        if (onset := steps.onset(state.scatters[:-1], least_db / 2)).sigmas > CHANGE_SIGMAS:
            if swing_db(_totals(state)) < STEADY_DB:
                return onset
        elif not due or (onset := steps.onset(state.scatters[:-1])).sigmas < SUSPECT_SIGMAS:
            return None
        changes = self._comparer.changes(state, _total(onset.before), _total(onset.after), Known())
        return onset if any(abs(change.loss_db) >= least_db for change in changes.found) else None

    def _onset_at(self, state: State, news: list[ChangedPlace]) -> Onset | None:
        """A good reference shows a loss before the evidence alone does. Captures from before it would dilute it."""
        if len(state.evidence) < 2 or not news:
            return None
        starts_km = self._starts_km(state)
        holding = np.searchsorted(starts_km, [place.z_km + 1e-6 for place in news]) - 1
        cells = np.isin(np.arange(len(starts_km)), np.r_[holding, holding + 1])
        onset = Steps(state.evidence, self._spans(state)).onset(state.scatters[:-1], cells=cells)
        return onset if onset.sigmas > ONSET_SIGMAS else None

    def _after_change(self, state: State, onset: Onset) -> State:
        """Keep what came before the `onset` as the reference if it is the better one, and restart from it."""
        before = _total(onset.before)
        if state.reference is None:
            state = replace(state, reference=before)
        elif before.weight >= BETTER_REFERENCE * state.reference.weight:
            state = self._compared(state, onset.before)[0]
            state = replace(state, reference=before, places=[place.as_reference() for place in state.places])
        elif state.places and not any(place.amplifier for place in state.places):  # They were stored without.
            state = self._compared(state, onset.before)[0]
        state = replace(state, places=[place.as_settled() for place in state.places])
        if self._watch.restart_on_change:
            state = replace(state, average=state.average.only([segment.sums for segment in onset.after]))
        return replace(state, evidence=onset.after, changed_after=state.used - _count(onset.after))

    def _compared(self, state: State, evidence: Evidence) -> tuple[State, list[ChangedPlace]]:
        """Bring the places up to date with `evidence` against the reference. Returns those that are news too."""
        assert state.reference is not None
        least_db, may_wait = self._least_db(state), _count(evidence) < PATIENCE_CAPTURES
        changes = self._comparer.changes(
            state, state.reference, _total(evidence), known(state.places, least_db, may_wait)
        )
        places, news = follow(state.places, changes, least_db, may_wait)
        stamped = {place: _stamped(place, state) for place in news}
        return replace(state, places=[stamped.get(place, place) for place in places]), list(stamped.values())


def _stamped(place: ChangedPlace, state: State) -> ChangedPlace:
    key = place.key or f"{place.kind} at {place.z_km:.3f} km from capture {state.used}"
    return replace(place, capture=state.used, time_unix_s=state.time_unix_s, key=key)


def _failed(state: State, error: Exception) -> State:
    if not may_pass(error):  # Numbers that could not be solved would fail every time.
        state = replace(state, evidence=tuple(segment for segment in state.evidence if segment.screen is not None))
    return replace(state, watch_failure=f"{type(error).__name__}: {error}")
