"""The picture of an OTDR comparison."""

import io

import numpy as np
from matplotlib.figure import Figure

from rxdsp.formats.otdr.compare import Comparison
from rxdsp.result import ProfileData


def comparison_png(profile: ProfileData, comparison: Comparison) -> bytes:
    figure = Figure(figsize=(10, 6), layout="constrained")
    above, below = figure.subplots(2, sharex=True, height_ratios=(3, 1))
    above.plot(profile.z_km, profile.power_dbm, ".-", color="C0", markersize=3, linewidth=1, label="rxdsp")
    for at, span in enumerate(comparison.spans):
        above.plot(span.trace_z_km, span.trace_dbm, color="C1", linewidth=1, label=None if at else "OTDR")
        below.plot(span.z_km, span.error_db, ".-", color="C0", markersize=3, linewidth=1)
        for edge_km, inward in ((span.start_km, 1), (span.end_km, -1)):
            for axes in (above, below):
                label = "dead zone" if not at and inward > 0 else None
                axes.axvspan(edge_km, edge_km + inward * comparison.dead_zone_km, color="0.88", zorder=0, label=label)
    shown_dbm = np.concatenate([profile.power_dbm, *(span.otdr_dbm for span in comparison.spans)])
    errors = comparison.to_dict()
    above.set(
        ylabel="Power (dBm)",
        ylim=(np.nanmin(shown_dbm) - 1, np.nanmax(shown_dbm) + 2),
        title=f"RMS error {errors['rms_error_db']:.2f} dB, maximum {errors['max_error_db']:.2f} dB",
    )
    below.set(xlabel="Distance (km)", ylabel="rxdsp - OTDR (dB)")
    above.legend(loc="upper right", ncols=3)
    for axes in (above, below):
        axes.grid(alpha=0.3)
    stream = io.BytesIO()
    figure.savefig(stream, format="png", dpi=130)
    return stream.getvalue()
