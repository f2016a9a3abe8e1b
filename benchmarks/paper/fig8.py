"""Small losses on the link of Fig. 7, found by the paper's threshold and by the event search."""

import numpy as np
from matplotlib.figure import Figure

from benchmarks.paper import drawing
from benchmarks.paper.chain import DEFAULT, PLAIN
from benchmarks.paper.fig7 import measure
from benchmarks.paper.scoring import between, errors_db, rms, summary, tilt_removed_db
from rxdsp.link import Array
from rxdsp.profile import Profile

LOSSES_DB = (0.18, 0.77, 1.36)
BEFORE_KM, AFTER_KM, SHOWN_KM = (60, 71), (74, 90), (60, 85)


def _indicator_db(profile: Profile) -> Array:
    return tilt_removed_db(profile, 0.18, BEFORE_KM)


def run() -> Figure:
    figure, (power, indicator, sizes) = drawing.panels(1, 1, 1)
    for loss_db, colour in zip(LOSSES_DB, drawing.COLOURS, strict=False):
        measured, style = measure(loss_db), {"color": colour, "linewidth": 1, "label": f"{loss_db} dB"}
        plain = measured.profile(PLAIN)
        threshold_db = 4 * rms(errors_db(plain.edges_km, plain.power_dbm, measured.truth))
        over_km = plain.z_km[(_indicator_db(plain) > threshold_db) & between(plain.z_km, SHOWN_KM)]
        singles_db = [_indicator_db(one)[between(one.z_km, AFTER_KM)].mean() for one in measured.single_profiles(PLAIN)]
        print(f"  {loss_db} dB, (18):    {summary(plain, measured.truth)}")
        print(
            f"    4 sigma = {threshold_db:.2f} dB, "
            + (f"passed at {over_km[0]:.1f} km" if over_km.size else "not passed")
        )
        print(f"    single captures: {np.mean(singles_db):.3f} dB, standard deviation {np.std(singles_db, ddof=1):.3f}")
        print(f"  {loss_db} dB, default: {summary(measured.profile(DEFAULT), measured.truth)}")
        power.plot(plain.z_km, plain.power_dbm, ".-", **style)
        drawing.draw_truth(power, measured.truth, None)
        indicator.plot(plain.z_km, _indicator_db(plain), ".-", **style)
        indicator.axhline(threshold_db, color=colour, linestyle=":", linewidth=1)
        sizes.plot([loss_db] * len(singles_db), singles_db, "_", color=colour, markersize=12)
    sizes.axline((0, 0), slope=1, **drawing.GUIDE)
    drawing.label(power, "(a) Equation (18)", drawing.DISTANCE, drawing.POWER, xlim=SHOWN_KM, ylim=(6, 13))
    drawing.label(
        indicator, "(b) Tilt removed; 4σ dotted", drawing.DISTANCE, "Loss (dB)", xlim=SHOWN_KM, ylim=(-0.4, 1.8)
    )
    drawing.label(sizes, "(c) Single captures", "Inserted (dB)", "Estimated (dB)", xlim=(0, 1.6), ylim=(0, 1.6))
    return figure
