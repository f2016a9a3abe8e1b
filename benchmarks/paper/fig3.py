"""The profile collapses between steps of 0.25 and 0.2 km."""

import numpy as np
from matplotlib.figure import Figure

from benchmarks.paper import drawing
from benchmarks.paper.links import simulated_link
from benchmarks.paper.scoring import errors_db, rms
from benchmarks.paper.wideband import Noiseless

SYMBOLS = 16384
STEPS_KM = (0.25, 0.2)


def run() -> Figure:
    link = Noiseless(simulated_link({75: 1.0}, roll_off=0, step_km=0.05), SYMBOLS)
    figure, both = drawing.panels(1, 1)
    for axes, step_km, colour in zip(both, STEPS_KM, drawing.COLOURS, strict=False):
        solved = link.solve(step_km)
        error_db = errors_db(solved.layout.edges_km, solved.power_dbm, link.truth)
        print(
            f"  {step_km} km: cond(G) {solved.condition:.3g}, RMS {rms(error_db):.2f} dB, "
            f"{np.mean(solved.power_mw <= 0):.0%} of the cells negative"
        )
        axes.plot(solved.layout.z_km, solved.power_dbm, ".-", color=colour, linewidth=0.6, markersize=2)
        drawing.draw_truth(axes, link.truth)
        drawing.label(axes, f"{step_km} km step", drawing.DISTANCE, drawing.POWER, xlim=(0, 150))
    return figure
