"""Where an OTDR trace stops showing fibre. Beyond that it shows the instrument's noise floor."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from rxdsp.formats.otdr.sor import Trace
from rxdsp.link import Array

ROUGH_DB = 0.7  # from point to point; backscatter that is worth comparing is far smoother
CLIFF_DB = 4.0
FLAT_DB_PER_KM = 0.08  # half the loss of the best fibre
WINDOW_KM, MIN_POINTS = 0.5, 9


def with_end(trace: Trace) -> Trace:
    """With the end that the file states, unless the level sinks into its floor well before that."""
    seen_km = _end_km(trace.z_km[trace.z_km >= 0], trace.level_db[trace.z_km >= 0])
    if seen_km is None or (trace.end_km is not None and trace.end_km < seen_km + 2 * WINDOW_KM):
        return trace
    return replace(trace, end_km=seen_km)


def _end_km(z_km: Array, level_db: Array) -> float | None:
    """The last place that stands clear of the trace's tail, if that is rough, constant, or flat below a cliff."""
    if np.isfinite(level_db).sum() < 4 * MIN_POINTS or z_km[-1] - z_km[0] < 4 * WINDOW_KM:
        return None
    level_db = np.nan_to_num(level_db, nan=np.nanmin(level_db))
    points = max(int(WINDOW_KM * len(z_km) / (z_km[-1] - z_km[0])) | 1, MIN_POINTS)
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
