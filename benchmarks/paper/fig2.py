"""Least squares against the correlation method, and losses down to 0.2 dB."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from benchmarks.paper import drawing
from benchmarks.paper.chain import DEFAULT, PLAIN, Measurement
from benchmarks.paper.links import simulated_link
from benchmarks.paper.scoring import between, summary
from rxdsp.profile import Profile
from rxdsp.sim.truth import Truth

LOSSES_DB = (1.0, 0.5, 0.2)
BENCH = {"captures": 4, "samples": 4_200_000, "pattern_symbols": 32768, "noise_figure_db": 5}


def _whole_link(axes: Axes, profile: Profile, truth: Truth) -> None:
    """Peaks are sought in the first half of a span, since the next amplifier is smeared into its end."""
    first, third = (profile.correlation[between(profile.z_km, (z_km, z_km + 25))].max() for z_km in (0, 100))
    print(f"  correlation method: the first span peaks {10 * np.log10(first / third):+.2f} dB from the third")
    axes.plot(profile.z_km, profile.power_dbm, color=drawing.RED, linewidth=1, label="Equation (11)")
    drawing.draw_truth(axes, truth)
    drawing.draw_correlation(axes, profile)
    drawing.label(
        axes, "(a) 1 dB at 75 km", drawing.DISTANCE, drawing.POWER, "lower left", xlim=(0, 150), ylim=(-13, 5)
    )


def run() -> Figure:
    figure, (whole, near) = drawing.panels(3, 2)
    for seed, (loss_db, colour) in enumerate(zip(LOSSES_DB, drawing.COLOURS, strict=False)):
        measured = Measurement(simulated_link({75: loss_db}, seed=seed, **BENCH), step_km=0.5)
        plain = measured.profile(PLAIN)
        print(f"  {loss_db} dB, (11):    {summary(plain, measured.truth)}")
        print(f"  {loss_db} dB, default: {summary(measured.profile(DEFAULT), measured.truth)}")
        if loss_db == LOSSES_DB[0]:
            _whole_link(whole, plain, measured.truth)
        near.plot(plain.z_km, plain.power_dbm, ".-", color=colour, linewidth=1, label=f"{loss_db} dB")
        drawing.draw_truth(near, measured.truth, None)
    drawing.label(near, "(b) Around the loss", drawing.DISTANCE, drawing.POWER, xlim=(70, 80), ylim=(-3.2, 0.2))
    return figure
