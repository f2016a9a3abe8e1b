"""Reading the mapping of a square QAM from symbols whose carrier has been recovered."""

import numpy as np
from scipy.ndimage import median

from rxdsp.dsp.decisions.lattice import in_pitches
from rxdsp.link import Array

# A label's median must rest on so many symbols, and lie within so many pitches of a lattice point.
MIN_LABEL_SYMBOLS, MOST_OFF_LATTICE = 8, 0.3


def relabelled(record: Array, mapped: Array, side: int, modulation: str) -> Array | None:
    """The symbols behind `mapped`, which are the right bits or indices under a wrong mapping. Both are (symbols,).

    Each label's point is the median of its received symbols, rounded to the lattice. None if they are not on one.
    """
    soft, labels = in_pitches(record, modulation)[0], np.unique_inverse(mapped).inverse_indices
    counts = np.bincount(labels)
    medians = np.array([median(axis, labels, np.arange(len(counts))) for axis in (soft.real, soft.imag)])
    points = np.clip(np.floor(medians) + 0.5, (1 - side) / 2, (side - 1) / 2)
    is_sure = counts >= MIN_LABEL_SYMBOLS
    is_distinct = np.unique(points[:, is_sure], axis=1).shape[1] == is_sure.sum()
    if not (is_distinct and np.all(abs(medians - points)[:, is_sure] < MOST_OFF_LATTICE)):
        return None
    return np.asarray((points[0] + 1j * points[1])[labels], np.complex64)
