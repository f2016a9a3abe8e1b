"""Noticing that the link has changed, and saying where and by how much."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import median_low
from typing import Any

import numpy as np

from rxdsp.link import Array
from rxdsp.ppe.describe import end_levels_db, with_sigma
from rxdsp.ppe.estimator import Reading
from rxdsp.ppe.events import search
from rxdsp.ppe.linkmodel import NEPERS_PER_DB, LinkFitter
from rxdsp.ppe.refine import Fit

# With about 300 tests a capture, noise passes this about once in a million captures.
SCREEN_SIGMAS = 6.0
SCREEN_LENGTHS = (1, 2, 3, 4, 8, 16, 32)
UNKNOWN_SCATTER, CLEAR_EXCESS = 9.0, 2.5
LEVEL_SIGMAS = 5.0
ALARM_RATE = 1e-5


def _steps(profiles: Array, covariances: Array, span: Array, length: int) -> tuple[Array, Array]:
    """The relative size of each step from the earlier `profiles` to the last `length`, and the same in sigmas.

    A step starts at any cell and lasts to the end of its `span` or of the link, as the amplifiers decide.
    """
    cells, earlier = np.arange(len(span)), len(profiles) - length
    after, before = cells >= cells[:, None], profiles[:earlier].mean(axis=0)
    shapes = np.vstack([after, after & (span == span[:, None])]) * before
    covariance = covariances[earlier:].mean(axis=0) / length + covariances[:earlier].mean(axis=0) / earlier
    weights = np.linalg.solve(covariance, shapes.T).T
    information = np.sum(weights * shapes, axis=1)
    share = weights @ (profiles[earlier:].mean(axis=0) - before) / information
    return abs(share), abs(share) * np.sqrt(information)


def scatter(profiles: Array, covariances: Array, span: Array) -> float:
    """The variance of steps between the last two coarse profiles, over what white noise would give.

    Neighbouring channels and unsteady amplifiers move whole spans by more than their share of the noise says.
    """
    return float(np.mean(_steps(profiles[-2:], covariances[-2:], span, 1)[1] ** 2))


def excess(scatters: Sequence[float]) -> float:
    """The usual scatter where it is clearly above white noise, else 1. Real changes are outliers, and drop out."""
    usual = median_low(scatters) if len(scatters) > 1 else 1.0
    return usual if usual > CLEAR_EXCESS else 1.0


def changed_since(
    profiles: Array, covariances: Array, span: Array, scatters: Sequence[float], min_change_db: float
) -> int | None:
    """How many of the last coarse `profiles` differ from those before them by a step, or None if none do."""
    # Few earlier scatters say little, so they get a margin.
    variance = max(median_low(scatters) * (1 + 4 / len(scatters)), 1) if scatters else UNKNOWN_SCATTER
    found: list[tuple[float, int | None]] = [(SCREEN_SIGMAS * math.sqrt(variance), None)]
    for length in (n for n in SCREEN_LENGTHS if n < len(profiles)):
        share, sigmas = _steps(profiles, covariances, span, length)
        if share[sigmas.argmax()] > NEPERS_PER_DB * min_change_db / 2:
            found.append((float(sigmas.max()), length))
    return max(found, key=lambda item: item[0])[1]


@dataclass(frozen=True)
class Changes:
    """Rows of (z_km, z_sigma_km, loss_db, loss_sigma_db), and the smallest change that would show at each place."""

    found: list[tuple[float, float, float, float]]
    places_km: Array
    detectable_db: Array


def locate(before: Reading, now: Fit, noise_excess: float) -> Changes:
    """Fit steps to the difference of two profiles, so that whatever is wrong with both alike drops out."""
    base = before.search.fitted.model.mean_power(before.fine_km)
    power_mw = before.smearing @ base + now.power_mw - before.fit.power_mw
    covariance = noise_excess * (now.covariance + before.fit.covariance)
    fitter = LinkFitter(power_mw, covariance, before.fine_km, before.smearing, base)
    ends_km = before.search.fitted.model.ends_km
    result = search(fitter, fitter.start(ends_km, np.zeros(len(ends_km) - 1)), ALARM_RATE)
    model, sigmas = result.fitted.model, result.fitted.sigmas
    found = list(zip(model.steps_km, sigmas.steps_km, model.steps_db, sigmas.steps_db, strict=True))
    # A span that starts lower than both its old level and the last span's end explain has a loss at its start.
    drops = with_sigma(result.fitted, lambda m: np.minimum(np.r_[0, end_levels_db(m)[:-1]], 0) - m.levels_db)
    found += [
        (z_km, now.layout.step_km, drop_db, sigma_db)
        for z_km, drop_db, sigma_db in zip(ends_km, *drops, strict=False)
        if drop_db > LEVEL_SIGMAS * sigma_db
    ]
    return Changes(
        [(float(a), float(b), float(c), float(d)) for a, b, c, d in found], result.places_km, result.detectable_db
    )


def follow(
    places: list[dict[str, Any]], changes: Changes, before: Reading, min_change_db: float
) -> tuple[list[dict[str, Any]], list[dict[str, Any]]]:
    """Bring the watched places up to date. Returns them, and those among them that are news.

    A place holds its loss in the reference (`base_db`), as last announced (`told_db`) and now (`loss_db`).
    """
    reach_km, model = 2 * before.fit.layout.step_km, before.search.fitted.model
    fresh, updated = [row for row in changes.found if abs(row[2]) >= min_change_db], []
    for place in places:
        near = [row for row in fresh if abs(row[0] - place["z_km"]) < reach_km + 3 * (row[1] + place["z_sigma_km"])]
        if near:
            fresh.remove(row := min(near, key=lambda row: abs(row[0] - place["z_km"])))
            place = place | _measured(row, place["base_db"])
        elif abs(place["loss_db"] - place["base_db"]) > np.nan_to_num(
            _detectable_db(changes, place["z_km"], reach_km), nan=np.inf
        ):
            place = place | {"loss_db": place["base_db"]}
        updated.append(place)
    for row in fresh:
        base_db = max(float(model.steps_db[abs(model.steps_km - row[0]) < reach_km].sum()), -row[2], 0.0)
        updated.append({"base_db": base_db, "told_db": base_db, "state": "cleared"} | _measured(row, base_db))
    judged = [_judged(place, min_change_db) for place in updated]
    news = [new for old, new in zip(updated, judged, strict=True) if new["told_db"] != old["told_db"]]
    return [place for place in judged if place["state"] != "cleared" or place["loss_db"] != place["base_db"]], news


def _detectable_db(changes: Changes, z_km: float, reach_km: float) -> float:
    near = changes.detectable_db[abs(changes.places_km - z_km) < reach_km]
    return float(np.nanmin(near)) if np.isfinite(near).any() else np.nan


def _measured(row: tuple[float, float, float, float], base_db: float) -> dict[str, float]:
    return {"z_km": row[0], "z_sigma_km": row[1], "loss_db": max(base_db + row[2], 0.0), "loss_sigma_db": row[3]}


def _judged(place: dict[str, Any], min_change_db: float) -> dict[str, Any]:
    loss_db, told_db, active = place["loss_db"], place["told_db"], place["state"] != "cleared"
    if loss_db - told_db >= max(min_change_db, 4 * place["loss_sigma_db"] * active):
        state = "grew" if told_db >= min_change_db else "appeared"
    elif told_db - loss_db >= min_change_db and loss_db <= place["base_db"] and (active or told_db == place["base_db"]):
        state = "cleared"
    else:
        return place
    return place | {"state": state, "told_db": loss_db}
