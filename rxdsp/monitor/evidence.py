"""All captures since the link last changed, and the test of whether and when it has changed again.

The test is a generalised likelihood ratio (Lorden, Ann. Math. Statist. 42, 1971) for a step of unknown place, size
and time. It tries a dozen times, further apart the longer ago, so its cost stays the same however long it looks back.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import median_low

import numpy as np

from rxdsp.link import Array
from rxdsp.ppe.model.layout import NEPERS_PER_DB
from rxdsp.ppe.statistics.base import Sums

MAX_SEGMENTS = 12
# With about 500 tests per capture, noise passes this about once in a million captures.
CHANGE_SIGMAS = 6.0
# A time whose likelihood is within exp(-2) of the best one's may be the true one.
PLAUSIBLE_SIGMAS = 2.0
UNKNOWN_SCATTER, CLEAR_EXCESS = 9.0, 2.5


@dataclass(frozen=True)
class Segment:
    """Consecutive captures. `screen` is their coarse profile in mW above its covariance; None until it is solved."""

    sums: Sums
    screen: Array | None = None

    def __add__(self, later: "Segment") -> "Segment":
        sums = self.sums.plus_compact(later.sums)
        if self.screen is None or later.screen is None:
            return Segment(sums)
        shares = np.array([self.sums.weight, later.sums.weight]) / sums.weight
        screen = shares[0] ** 2 * self.screen + shares[1] ** 2 * later.screen
        screen[0] = shares[0] * self.screen[0] + shares[1] * later.screen[0]
        return Segment(sums, screen)


Evidence = tuple[Segment, ...]


def thinned(evidence: Evidence) -> Evidence:
    """At most MAX_SEGMENTS, short near both ends, where a few captures matter. The last one is never merged.

    Neighbours of like length are merged, as in pairwise summation, so a capture is rounded only a few times.
    """
    while len(evidence) > MAX_SEGMENTS:
        sizes = np.array([segment.sums.captures for segment in evidence])
        ends, count = np.cumsum(sizes), sizes.sum()
        room = np.minimum(count - ends[1:] + 1, (ends - sizes)[:-1] + count / 8)
        k = int(np.argmin(((sizes[:-1] + sizes[1:]) / room)[:-1]))
        evidence = (*evidence[:k], evidence[k] + evidence[k + 1], *evidence[k + 2 :])
    return evidence


@dataclass(frozen=True)
class Onset:
    """The likeliest time of a step. Segments between `before` and `after` may hold some of both links."""

    sigmas: float
    before: Evidence
    after: Evidence


class Steps:
    """Steps d between the weighted mean screens before and after each boundary of the segments.

    A step of shape s starts at any cell, and lasts to the end of its `span` or of the link, as the amplifiers decide.
    With the covariance C of d, its relative size is s'C^-1 d / s'C^-1 s, and its variance 1 / s'C^-1 s.
    `shares` and `sigmas` are (boundaries, 2 shapes, cells).
    """

    def __init__(self, evidence: Evidence, span: Array) -> None:
        self._evidence, cells = evidence, np.arange(len(span))
        screens, weights = np.array([s.screen for s in evidence]), np.array([s.sums.weight for s in evidence])
        before, early_covariance = _running_means(screens[:-1], weights[:-1])
        after, late_covariance = (means[::-1] for means in _running_means(screens[:0:-1], weights[:0:-1]))
        onward = cells >= cells[:, None]
        shapes = np.vstack([onward, onward & (span == span[:, None])]).T * before[..., None]
        filters = np.linalg.solve(early_covariance + late_covariance, shapes)
        information = np.sum(filters * shapes, axis=1).reshape(len(before), 2, -1)
        self.shares = abs((after - before)[:, None] @ filters).reshape(information.shape) / information
        self.sigmas = self.shares * np.sqrt(information)

    def onset(self, scatters: Sequence[float], least_db: float = 0.0, cells: Array | bool = True) -> Onset:
        """Among the steps that start in `cells`, at times when the likeliest has `least_db`.

        Its sigmas are of the noise that the `scatters` show.
        """
        shares, sigmas = (table.reshape(len(table), -1) for table in (self.shares, self.sigmas * cells))
        likeliest = np.arange(len(sigmas)), sigmas.argmax(axis=1)
        sigmas = sigmas[likeliest] * (shares[likeliest] >= NEPERS_PER_DB * least_db) / math.sqrt(most_scatter(scatters))
        plausible = np.flatnonzero(sigmas**2 >= sigmas.max() ** 2 - PLAUSIBLE_SIGMAS**2) + 1
        before, after = self._evidence[: plausible[0]], self._evidence[plausible[-1] :]
        return Onset(float(sigmas.max()), _clear(before[::-1])[::-1], _clear(after))


def _clear(segments: Evidence) -> Evidence:
    """Without the first, if a change beside it may as well lie inside it."""
    return segments[1:] if len(segments) > 1 and segments[0].sums.captures > 1 else segments


def _running_means(screens: Array, weights: Array) -> tuple[Array, Array]:
    """The weighted mean of the first one, two, ... screens, and its covariance."""
    weights, totals = weights[:, None], np.cumsum(weights)[:, None]
    covariances = np.cumsum(screens[:, 1:] * weights[..., None] ** 2, axis=0) / totals[..., None] ** 2
    return np.cumsum(screens[:, 0] * weights, axis=0) / totals, covariances


def scatter(evidence: Evidence, span: Array) -> float:
    """The variance of steps between the last two segments, over what white noise would give.

    Neighbouring channels and unsteady amplifiers move whole spans by more than their share of the noise says.
    """
    return float(np.mean(Steps(evidence[-2:], span).sigmas ** 2))


def most_scatter(scatters: Sequence[float]) -> float:
    """An upper estimate of the usual scatter, and at least 1. Few `scatters` say little, so they get a margin."""
    return max(median_low(scatters) * (1 + 4 / len(scatters)), 1) if scatters else UNKNOWN_SCATTER


def excess(scatters: Sequence[float]) -> float:
    """The usual scatter where it is clearly above white noise, else 1. Real changes are outliers, and drop out."""
    usual = median_low(scatters) if len(scatters) > 1 else 1.0
    return usual if usual > CLEAR_EXCESS else 1.0
