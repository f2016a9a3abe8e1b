"""The places where the link has changed, and when one of them is news."""

import math
from dataclasses import dataclass, replace
from typing import Literal

from rxdsp.monitor.change import Change, Changes
from rxdsp.ppe.events.reading import FittedLink

MOVED_SIGMAS, SAME_SIGMAS = 4.0, 3.0


@dataclass(frozen=True)
class ChangedPlace:
    """Its loss now, when the watch began (`base_db`), as last announced (`told_db`), and in the reference.

    One that is "cleared" raises no alarm: it is too small for one, or gone since the reference.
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

    @property
    def is_active(self) -> bool:
        return self.state != "cleared"

    def as_reference(self) -> "ChangedPlace":
        """The place once the link as it is now has become the reference."""
        return replace(self, reference_db=self.loss_db, reference_sigma_db=self.loss_sigma_db)


def follow(
    places: list[ChangedPlace], changes: Changes, before: FittedLink, min_change_db: float
) -> tuple[list[ChangedPlace], list[ChangedPlace]]:
    """Bring the places up to date with the `changes` since the reference. Returns them, and those that are news."""
    reach_km, model = 2 * before.fit.layout.step_km, before.search.fitted.model
    fresh, updated = list(changes.found), []
    for place in places:
        near = [c for c in fresh if abs(c.z_km - place.z_km) < reach_km + 3 * (c.z_sigma_km + place.z_sigma_km)]
        if near:
            fresh.remove(change := min(near, key=lambda c: abs(c.z_km - place.z_km)))
            updated.append(_measured(place, change, min_change_db))
        else:
            updated.append(_probed(place, changes.probed(place.z_km, reach_km), min_change_db))
    for change in fresh:
        if change.loss_db > 0 or change.loss_db <= -min_change_db:
            steps_db = float(model.steps.db[abs(model.steps.km - change.z_km) < reach_km].sum())
            base_db = max(steps_db, -change.loss_db, 0.0)
            place = ChangedPlace(change.z_km, change.z_sigma_km, base_db, 0.0, base_db, base_db, base_db)
            updated.append(_measured(place, change, min_change_db))
    judged = [_judged(place, min_change_db) for place in updated]
    news = [new for old, new in zip(updated, judged, strict=True) if new.told_db != old.told_db]
    return [p for p in judged if p.is_active or not p.loss_db == p.base_db == p.reference_db], news


def _measured(place: ChangedPlace, change: Change, min_change_db: float) -> ChangedPlace:
    """An alarm holds down to half of `min_change_db`, so that a loss near that size does not come and go."""
    loss_db = max(place.reference_db + change.loss_db, 0.0)
    sigma_db = math.hypot(change.loss_sigma_db, place.reference_sigma_db)
    left_db = abs(loss_db - place.base_db)
    undone = change.loss_db < 0 < place.reference_db - place.base_db and left_db < SAME_SIGMAS * sigma_db
    if undone or (place.is_active and left_db < min_change_db / 2):
        loss_db = place.base_db
    return replace(place, z_km=change.z_km, z_sigma_km=change.z_sigma_km, loss_db=loss_db, loss_sigma_db=sigma_db)


def _probed(place: ChangedPlace, probe: Change | None, min_change_db: float) -> ChangedPlace:
    """A place that the search did not find may only be too faint for so few captures. It takes evidence to move."""
    if probe is None or abs(place.reference_db + probe.loss_db - place.loss_db) < MOVED_SIGMAS * probe.loss_sigma_db:
        return place
    change_db = probe.loss_db if abs(probe.loss_db) > SAME_SIGMAS * probe.loss_sigma_db else 0.0
    return _measured(place, replace(probe, z_sigma_km=place.z_sigma_km, loss_db=change_db), min_change_db)


def _judged(place: ChangedPlace, min_change_db: float) -> ChangedPlace:
    """The place with its new state, if its loss has moved by enough since it was last announced."""
    loss_db, told_db = place.loss_db, place.told_db
    if loss_db - told_db >= max(min_change_db, MOVED_SIGMAS * place.loss_sigma_db * place.is_active):
        return replace(place, state="grew" if told_db >= min_change_db else "appeared", told_db=loss_db)
    was_told = place.is_active or told_db == place.base_db
    if told_db - loss_db >= min_change_db and loss_db <= place.base_db and was_told:
        return replace(place, state="cleared", told_db=loss_db)
    return place
