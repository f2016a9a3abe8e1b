"""The mark of Kerr light: part of it is a slow turn of the signal's phase and polarisation. Added noise has none."""

import numpy as np

from rxdsp.link import Array

BOX_SAMPLES = 32
MAX_BOXES = 4096


def slow_turns(field: Array, sent: Array) -> tuple[float, float]:
    """The mean of |sum(field sent')|^2 over short boxes, less that against another stretch of `sent`; and its sigma.

    Both are (polarisations, samples), at two samples per symbol.
    """
    boxes, powers = min(field.shape[1] // BOX_SAMPLES, MAX_BOXES), []
    for shift in (0, round(0.382 * field.shape[1])):
        pair = field, np.roll(sent, shift, axis=1)
        x, a = (rows[:, : boxes * BOX_SAMPLES].reshape(len(rows), boxes, -1) for rows in pair)
        powers.append(np.sum(abs(np.vecdot(a[None], x[:, None])) ** 2, axis=(0, 1), dtype=float))
    return float(np.mean(powers[0] - powers[1])), float(np.std(powers[0] - powers[1]) / np.sqrt(boxes))
