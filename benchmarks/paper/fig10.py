"""Between modulated WDM neighbours, at 7.5 and 1.5 dBm a channel."""

import itertools

import numpy as np
from matplotlib.figure import Figure

from benchmarks.paper import drawing
from benchmarks.paper.chain import DEFAULT, PLAIN, Measurement
from benchmarks.paper.links import laboratory_link
from benchmarks.paper.scoring import between, errors_db, rms, summary, tilt_removed_db

LAUNCHES_DBM, LOSSES_DB = (7.5, 1.5), (1.2, 2.5)
BEFORE_KM, AFTER_KM, SHOWN_KM = (51, 69), (71, 90), (50, 92)
BENCH = {
    "captures": 8,
    "samples": 2_500_000,
    "pattern_symbols": 32768,
    "linewidth_hz": 2e4,
    "wdm": {"neighbours": 2, "spacing_ghz": 125},
    # Ten times the automatic step, yet under 2 pi of mismatch for any product that lands on the channel.
    "step_km": 0.2,
}


def run() -> Figure:
    figure, (power, indicator) = drawing.panels(3, 2)
    cases = itertools.product(LAUNCHES_DBM, LOSSES_DB)
    for seed, ((launch_dbm, loss_db), colour) in enumerate(zip(cases, drawing.COLOURS, strict=False)):
        tables = laboratory_link([50] * 3, {70: loss_db}, launch_dbm=launch_dbm, seed=seed, **BENCH)
        measured, name = Measurement(tables, step_km=2), f"{launch_dbm} dBm, {loss_db} dB"
        profile = measured.profile(DEFAULT)
        sigma_db = rms(errors_db(profile.edges_km, profile.power_dbm, measured.truth, BEFORE_KM))
        indicator_db = tilt_removed_db(profile, 0.18, BEFORE_KM)
        print(f"  {name}, (18):    {summary(measured.profile(PLAIN), measured.truth)}")
        print(f"  {name}, default: {summary(profile, measured.truth)}")
        print(
            f"    SNR {np.mean(profile.receiver['snr_db']):.1f} dB, sigma before the loss {sigma_db:.2f} dB, "
            f"mean indicator after it {np.nanmean(indicator_db[between(profile.z_km, AFTER_KM)]):.2f} dB"
        )
        power.plot(profile.z_km, profile.power_dbm, color=colour, linewidth=1, label=name)
        drawing.draw_truth(power, measured.truth, None)
        if launch_dbm == min(LAUNCHES_DBM):
            indicator.plot(profile.z_km, indicator_db, ".-", color=colour, linewidth=1, label=name)
            indicator.axhline(4 * sigma_db, color=colour, linestyle=":", linewidth=1)
    drawing.label(power, "(a) Profiles", drawing.DISTANCE, drawing.POWER, "lower left", xlim=(0, 150), ylim=(-15, 9))
    drawing.label(indicator, "(b) Tilt removed; 4σ dotted", drawing.DISTANCE, "Loss (dB)", xlim=SHOWN_KM, ylim=(-1, 4))
    return figure
