"""Pilots on a constellation's corners: a peak of power that comes every so many symbols."""

import numpy as np

from rxdsp.link import Array

PERIODS = range(8, 129)
MIN_SIGMAS = 10.0
# The log odds that pilots within a few symbols of each other were sent together. PMD blurs all other evidence.
PILOT_NATS = 16.0


def folded_power(power: Array) -> Array | None:
    """The mean of `power` (rows, symbols) at each place of the pilots' period, less its own. None with no pilots.

    The period is that whose means scatter furthest beyond chance: chi-square less its mean, over its sigma.
    """
    total, found, best = power.sum(axis=0) - power.sum(axis=0).mean(), None, MIN_SIGMAS
    variance = total.var()
    for period in PERIODS:
        frames = len(total) // period
        sums = total[: frames * period].reshape(frames, period).sum(axis=0)
        if (sigmas := (sums @ sums / (frames * variance) - period) / np.sqrt(2 * period)) > best:
            found, best = period, sigmas
    if found is None:
        return None
    means = power[:, : len(total) // found * found].reshape(len(power), -1, found).mean(axis=1)
    return np.asarray(means - means.mean(axis=1, keepdims=True))
