"""The stages of an FFT of one size.

It decimates in frequency one way and in time the other (Gentleman and Sande, 1966), so a spectrum stays in
digit-reversed order and nothing is ever sorted.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from rxdsp.link import Array

# These have a butterfly of their own. Any other prime costs as many products per point as it is large.
RADICES = (8, 4, 2, 3, 5, 7)
LARGEST_PRIME = 100
# Stages no longer than this are all done on one piece while it is in the first-level cache.
PIECE = 192


@dataclass(frozen=True)
class Plan:
    """Each row of `stages` is (radix, first point, last point, points between two legs, first entry of `twiddles`).

    Bin k of a spectrum lies at `places[k]`, and `bins` has the signed bin at each place.
    """

    points: int
    stages: Array
    twiddles: Array
    places: Array
    bins: Array


def radices(points: int) -> list[int]:
    """The factors of `points`, as the stages take them."""
    found: list[int] = []
    for radix in (*RADICES, *range(11, LARGEST_PRIME, 2)):
        while points % radix == 0:
            found, points = [*found, radix], points // radix
    if 8 in found and 2 in found:
        found = [4, 4, *(radix for radix in found[1:] if radix != 2)]
    # The first stages leave the cache, and the last needs no twiddles. So large butterflies go to both ends.
    factors = sorted(found + [points] * (points > 1), reverse=True)
    if 8 in factors:
        factors.append(factors.pop(factors.index(8)))
    return factors


def _stages(factors: list[int], first: int, entry: int) -> Iterator[tuple[int, ...]]:
    """Depth first, so that each part is finished while it is in a cache."""
    size = points = math.prod(factors)
    for depth, radix in enumerate(factors):
        yield radix, first, first + points, size // radix, entry
        size, entry = size // radix, entry + size + radix
        if points > PIECE and size > PIECE // 4:
            for part in range(first, first + points, size):
                yield from _stages(factors[depth + 1 :], part, entry)
            return


@lru_cache(32)
def plan(points: int) -> Plan:
    """A stage of `size` points has the twiddles w^(k leg), with w = exp(-2 pi j / size), and then its radix's roots."""
    factors, size, turns = radices(points), points, []
    for radix in factors:
        turns += [np.outer(np.arange(size // radix), np.arange(radix)).ravel() / size, np.arange(radix) / radix]
        size //= radix
    bins = np.arange(points).reshape(factors[::-1]).T.ravel()
    twiddles = np.exp(-2j * np.pi * np.concatenate(turns)).astype(np.complex64)
    signed = bins - points * (bins >= (points + 1) // 2)
    return Plan(points, np.array(list(_stages(factors, 0, 0))), twiddles, np.argsort(bins), signed)
