"""The places where the link has changed, and when one of them is news."""

import math
from dataclasses import dataclass, replace
from typing import Literal

from rxdsp.monitor.amplifier import Amplifier, OperatingPoint
from rxdsp.monitor.change import MOVED_SIGMAS, Change, Changes, Kind, Known

SAME_SIGMAS = 3.0


@dataclass(frozen=True)
class ChangedPlace:
    """Its loss now, when the watch began (`base_db`), as last announced (`told_db`), and in the reference.

    One that is "cleared" is no fault: it is too small for one, or gone since the reference. A fault is as large as
    its loss is above `healthy_db`, and keeps its `key` while it lasts. Only a lumped loss cannot fall below 0.

    `settled_db` is its loss before the link's latest change, if it was known by then. The start of each span has a
    place that remembers its `amplifier`, at fault or not.
    """

    z_km: float
    z_sigma_km: float
    loss_db: float
    loss_sigma_db: float
    base_db: float
    told_db: float
    reference_db: float
    reference_sigma_db: float = 0.0
    state: Literal["appeared", "grew", "cleared"] = "cleared"
    capture: int | None = None
    time_unix_s: float | None = None
    kind: Kind = "loss"
    key: str = ""
    healthy_db: float = 0.0
    is_close: bool = False
    settled_db: float | None = None
    amplifier: Amplifier | None = None

    @property
    def is_active(self) -> bool:
        return self.state != "cleared"

    @property
    def is_blank(self) -> bool:
        """Whether it is as it was when the watch began, and as in the reference."""
        return not self.is_active and self.loss_db == self.base_db == self.reference_db

    @property
    def expected(self) -> Change:
        """What the next look would show if nothing moved."""
        return Change(self.kind, self.z_km, self.z_sigma_km, self.loss_db - self.reference_db, self.loss_sigma_db)

    def as_settled(self) -> "ChangedPlace":
        """The place once the link as it is now has been followed by a change."""
        amplifier = self.amplifier and replace(self.amplifier, settled=self._point(self.amplifier))
        return replace(self, settled_db=self.loss_db, amplifier=amplifier)

    def as_reference(self) -> "ChangedPlace":
        """The place once the link as it is now has become the reference."""
        if self.amplifier is None:
            return replace(self, reference_db=self.loss_db, reference_sigma_db=self.loss_sigma_db)
        point = self._point(self.amplifier)
        amplifier = replace(self.amplifier, reference=point)
        return replace(self, reference_db=self.loss_db, reference_sigma_db=point.own_sigma_db, amplifier=amplifier)

    def _point(self, amplifier: Amplifier) -> OperatingPoint:
        """An amplifier that is at rest is taken to be exactly so, or its noise would dull every later look."""
        sigma_db = math.hypot(amplifier.now.own_sigma_db, self.reference_sigma_db) if self.loss_db else 0.0
        return replace(amplifier.now, own_db=self.loss_db, own_sigma_db=sigma_db)


def known(places: list[ChangedPlace], min_change_db: float, may_wait: bool) -> Known:
    """What the next look goes on from, against the reference."""
    losses = (
        replace(place.expected, loss_db=place.settled_db - place.reference_db)
        for place in places
        if place.kind != "amplifier" and place.settled_db not in (None, place.reference_db) and not place.is_close
    )
    amplifiers = ((one.z_km, one.amplifier or _recalled(one, places)) for one in places if one.kind == "amplifier")
    return Known(tuple(losses), tuple(amplifiers), min_change_db, may_wait)


def _recalled(place: ChangedPlace, places: list[ChangedPlace]) -> Amplifier:
    """For a place that was stored without its amplifier. Its size is sure only if no fault ahead of it came first."""
    ahead = (other for other in places if other.is_active and other.z_km < place.z_km)
    is_first = all((other.capture or 0) > (place.capture or 0) for other in ahead)
    reference = OperatingPoint(own_db=place.reference_db, own_sigma_db=place.reference_sigma_db)
    own = OperatingPoint(own_db=place.loss_db, own_sigma_db=place.loss_sigma_db)
    return Amplifier(reference, own if is_first else reference)


def follow(
    places: list[ChangedPlace], changes: Changes, min_change_db: float, may_wait: bool
) -> tuple[list[ChangedPlace], list[ChangedPlace]]:
    """Bring the places up to date with the `changes` since the reference. Returns them, and those that are news.

    While it `may_wait`, a change that fits two explanations alike is left for more captures to decide.
    """
    fresh, places = list(changes.found), [place for place in places if not place.is_blank]
    matches = [_taken(fresh, place, [c for c in fresh if _is_at(c, place, changes)]) for place in places]
    updated = [
        _measured(place, match, min_change_db)
        if match and place.kind != "amplifier"
        else _unmatched(place, fresh, changes, min_change_db)
        for place, match in zip(places, matches, strict=True)
    ]
    for change in fresh:
        is_faint_gain = change.kind == "loss" and -min_change_db < change.loss_db <= 0
        if not is_faint_gain and not (change.is_close and may_wait):
            updated.append(_first_seen(change, min_change_db))
    judged = [(_judged_loss if place.kind == "loss" else _judged_span)(place, min_change_db) for place in updated]
    judged = [_with_amplifier(place, changes) for place in judged]
    news = [new for old, new in zip(updated, judged, strict=True) if new.told_db != old.told_db]
    kept = [place for place in judged if not place.is_blank]
    spans = {changes.span_of(place.z_km) for place in kept if place.amplifier}
    blank = (_unchanged(launch) for span, launch in enumerate(changes.launches) if span not in spans)
    return kept + [_with_amplifier(place, changes) for place in blank], news


def _with_amplifier(place: ChangedPlace, changes: Changes) -> ChangedPlace:
    is_launch = place.kind == "amplifier"
    return replace(place, amplifier=changes.amplifiers[changes.span_of(place.z_km)]) if is_launch else place


def _is_near(change: Change, place: ChangedPlace, changes: Changes) -> bool:
    return change.is_near(place.z_km, place.z_sigma_km, changes.reach_km)


def _is_in_span(change: Change, place: ChangedPlace, changes: Changes) -> bool:
    return changes.span_of(change.z_km) == changes.span_of(place.z_km)


def _is_at(change: Change, place: ChangedPlace, changes: Changes) -> bool:
    return change.kind == place.kind and (_is_near if place.kind == "loss" else _is_in_span)(change, place, changes)


def _taken(fresh: list[Change], place: ChangedPlace, among: list[Change]) -> Change | None:
    """The nearest, which is then no longer `fresh`."""
    if nearest := min(among, key=lambda change: abs(change.z_km - place.z_km), default=None):
        fresh.remove(nearest)
    return nearest


def _unchanged(change: Change) -> ChangedPlace:
    """Its place, as that was before it."""
    base_db = max(change.before_db, -change.loss_db, 0.0) if change.kind == "loss" else 0.0
    return ChangedPlace(change.z_km, change.z_sigma_km, base_db, 0.0, base_db, base_db, base_db, kind=change.kind)


def _first_seen(change: Change, min_change_db: float) -> ChangedPlace:
    return _measured(_unchanged(change), change, min_change_db)


def _unmatched(place: ChangedPlace, fresh: list[Change], changes: Changes, min_change_db: float) -> ChangedPlace:
    """A fault that has gone as one of another kind came beside it is the same fault, explained anew.

    So is one that is no longer found, if the link has not changed since it came. Beside an amplifier lies the span
    ahead of it too, since a faint loss that is passed on shows in the launch first.
    """
    probe, is_amplifier = changes.probed(expected := place.expected), place.kind == "amplifier"
    is_gone = probe is None or probe.loss_db < expected.loss_db / 2 or (place.settled_db is None and not is_amplifier)
    if place.is_active and expected.loss_db > 0 and is_gone:
        spans = (span := changes.span_of(place.z_km)), span - is_amplifier
        beside = (c for c in fresh if changes.span_of(c.z_km) in spans or _is_near(c, place, changes))
        rivals = [change for change in beside if change.kind != place.kind and change.loss_db >= min_change_db]
        if place.reference_db == place.base_db and (rival := _taken(fresh, place, rivals)):
            anew = replace(_first_seen(rival, min_change_db), key=place.key)
            return replace(place, is_close=True) if rival.is_close else anew
    if probe and is_amplifier:
        return _measured(place, probe, min_change_db) if place.is_active or _is_clear(probe) else _at_rest(place)
    return _probed(place, probe, min_change_db)


def _is_clear(change: Change) -> bool:
    return abs(change.loss_db) > MOVED_SIGMAS * change.loss_sigma_db


def _at_rest(place: ChangedPlace) -> ChangedPlace:
    return replace(place, loss_db=place.reference_db)


def _measured(place: ChangedPlace, change: Change, min_change_db: float) -> ChangedPlace:
    """A fault holds down to half of `min_change_db`, so that one near that size does not come and go."""
    loss_db = max(place.reference_db + change.loss_db, 0.0 if place.kind == "loss" else -math.inf)
    sigma_db = math.hypot(change.loss_sigma_db, place.reference_sigma_db)
    left_db = abs(loss_db - place.base_db)
    undone = change.loss_db * (place.reference_db - place.base_db) < 0 and left_db < SAME_SIGMAS * sigma_db
    if undone or (place.is_active and left_db < min_change_db / 2):
        loss_db = place.base_db
    place = replace(place, z_km=change.z_km, z_sigma_km=change.z_sigma_km, is_close=change.is_close)
    return replace(place, loss_db=loss_db, loss_sigma_db=math.hypot(sigma_db, change.doubt_db))


def _probed(place: ChangedPlace, probe: Change | None, min_change_db: float) -> ChangedPlace:
    """A place that the search did not find may only be too faint for so few captures. It takes evidence to move."""
    if probe is None or abs(place.expected.loss_db - probe.loss_db) < MOVED_SIGMAS * probe.loss_sigma_db:
        return place
    change_db = probe.loss_db if abs(probe.loss_db) > SAME_SIGMAS * probe.loss_sigma_db else 0.0
    return _measured(place, replace(probe, loss_db=change_db), min_change_db)


def _least_news_db(place: ChangedPlace, min_change_db: float) -> float:
    return max(min_change_db, MOVED_SIGMAS * place.loss_sigma_db * place.is_active)


def _judged_loss(place: ChangedPlace, min_change_db: float) -> ChangedPlace:
    """The place with its new state, if its loss has moved by enough since it was last announced."""
    loss_db, told_db = place.loss_db, place.told_db
    if loss_db - told_db >= _least_news_db(place, min_change_db):
        state: Literal["grew", "appeared"] = "grew" if told_db >= min_change_db else "appeared"
        return replace(place, state=state, told_db=loss_db, healthy_db=place.healthy_db if place.is_active else told_db)
    was_told = place.is_active or told_db == place.base_db
    if told_db - loss_db >= min_change_db and loss_db <= place.base_db and was_told:
        return replace(place, state="cleared", told_db=loss_db)
    return place


def _judged_span(place: ChangedPlace, min_change_db: float) -> ChangedPlace:
    """As `_judged_loss`. A launch is at fault either way, and a span that loses less than it did is not."""
    size_db = abs(place.loss_db) if place.kind == "amplifier" else place.loss_db
    told_db = abs(place.told_db) * (place.loss_db * place.told_db > 0)
    if size_db - told_db >= _least_news_db(place, min_change_db):
        return replace(place, state="grew" if told_db else "appeared", told_db=place.loss_db)
    return replace(place, state="cleared", told_db=0.0) if place.is_active and not told_db else place
