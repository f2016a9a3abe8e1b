"""Where an OTDR trace stops showing fibre. Beyond that it shows the instrument's noise.

Half of that noise is negative power, which has no level in dB. Some instruments write its magnitude, and others clip
it: they write one floor value, or none.
"""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from rxdsp.formats.otdr.sor import Trace
from rxdsp.link import Array

ROUGH_DB = 0.7  # from point to point; backscatter that is worth comparing is far smoother
CLIFF_DB = 4.0
FLAT_DB_PER_KM = 0.08  # half the loss of the best fibre
STEEP_DB_PER_KM = 1.0  # thrice that of the worst, at 1310 nm
WINDOW_KM, MIN_POINTS = 0.5, 9
CLIPPED_SHARE = 0.1  # a stretch with fewer of its points at the floor is not taken for clipped noise
CLEAR_DB = 1.5  # twice the power of the noise's peaks, since a trace shows 5 log10 of it


def with_end(trace: Trace) -> Trace:
    """With the end that the file states, unless the level sinks into noise well before that."""
    seen_km = _end_km(trace.z_km[trace.z_km >= 0], trace.level_db[trace.z_km >= 0])
    if seen_km is None or (trace.end_km is not None and trace.end_km < seen_km + 2 * WINDOW_KM):
        return trace
    return replace(trace, end_km=seen_km)


def at_floor(level_db: Array) -> Array:
    """Which points are clipped: those with no level, and those at a lowest level that recurs and is jumped to."""
    known = np.isfinite(level_db)
    lowest = level_db == level_db.min(where=known, initial=np.inf)
    is_floor = lowest.sum() > 1 and np.any(abs(np.diff(level_db)[lowest[1:] != lowest[:-1]]) > ROUGH_DB)
    return np.asarray(~known | (lowest & is_floor))


def _window(z_km: Array) -> int | None:
    """The odd number of points in WINDOW_KM. None for a trace that is too short to judge."""
    if len(z_km) < 4 * MIN_POINTS or z_km[-1] - z_km[0] < 4 * WINDOW_KM:
        return None
    return max(int(WINDOW_KM * len(z_km) / (z_km[-1] - z_km[0])) | 1, MIN_POINTS)


def _end_km(z_km: Array, level_db: Array) -> float | None:
    """Clipped noise is cut off first, since its jumps to the floor say nothing of how strong it is."""
    floor = at_floor(level_db)
    if floor.all() or not (points := _window(z_km)):
        return None
    count = _ahead_of_clipped_noise(level_db, floor, points)
    kept = np.flatnonzero(~floor[:count])
    end_km = _unclipped_end_km(z_km[kept], level_db[kept])
    if end_km is None and count == len(z_km):
        return None
    kept = kept if end_km is None else kept[z_km[kept] <= end_km]
    return _ahead_of_recovery_km(z_km[kept], level_db[kept], points) if kept.size else 0.0


def _ahead_of_recovery_km(z_km: Array, level_db: Array, points: int) -> float:
    """The last place where the level falls as gently as in fibre. Past the end, the detector recovers steeply."""
    smooth_db = ndimage.median_filter(level_db, points, mode="nearest")
    fall_db, over_km = smooth_db[:-points] - smooth_db[points:], z_km[points:] - z_km[:-points]
    gentle = np.flatnonzero(fall_db < STEEP_DB_PER_KM * over_km)
    return float(z_km[gentle[-1] + points] if gentle.size else z_km[-1])


def _ahead_of_clipped_noise(level_db: Array, floor: Array, points: int) -> int:
    """How many points there are up to the last that stands clear of clipped noise. All, if the trace ends in none."""
    start = len(floor) - 1 - int(np.argmax(np.cumsum(floor[::-1] - CLIPPED_SHARE)))
    ends_in_fibre = not floor[-2 * points :].any() and np.ptp(level_db[-2 * points :]) < 2 * ROUGH_DB
    if ends_in_fibre or floor[start:].sum() < MIN_POINTS:
        return len(floor)
    level_db = np.where(floor, level_db[~floor].min() - 2 * CLEAR_DB, level_db)
    peaks_db = np.percentile(level_db[start:], 95)
    clear = np.flatnonzero(ndimage.median_filter(level_db, points, mode="reflect")[:start] > peaks_db + CLEAR_DB)
    return int(clear[-1]) + 1 if clear.size else 0


def _unclipped_end_km(z_km: Array, level_db: Array) -> float | None:
    """The last place that stands clear of the trace's tail, if that is rough, constant, or flat below a cliff."""
    if not (points := _window(z_km)):
        return None
    smooth_db, tail_db = ndimage.median_filter(level_db, points, mode="reflect"), level_db[-2 * points :]
    rough_db = float(np.percentile(abs(np.diff(tail_db)), 68)) / np.sqrt(2)
    is_rough = rough_db > ROUGH_DB or np.ptp(tail_db) == 0
    clear = np.flatnonzero(smooth_db > np.median(tail_db) + (max(3 * rough_db, 1.0) if np.ptp(tail_db) else 0))
    if not clear.size:
        return 0.0 if is_rough else None
    last = int(clear[-1])
    beyond = slice(min(last + points // 2, len(z_km) - 2), None)
    slope = np.polyfit(z_km[beyond], smooth_db[beyond], 1)[0]
    drop_db = smooth_db[max(last - points, 0)] - smooth_db[beyond][0]
    return float(z_km[last]) if is_rough or (drop_db > CLIFF_DB and abs(slope) < FLAT_DB_PER_KM) else None
