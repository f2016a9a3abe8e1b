"""Two losses of 1 dB, 0.5 km apart."""

import numpy as np
from matplotlib.figure import Figure
from scipy.signal import find_peaks

from benchmarks.paper import drawing
from benchmarks.paper.chain import DEFAULT, Measurement
from benchmarks.paper.fig2 import BENCH
from benchmarks.paper.fig3 import SYMBOLS
from benchmarks.paper.links import simulated_link
from benchmarks.paper.scoring import between, summary
from benchmarks.paper.wideband import Noiseless
from rxdsp.link import Array

LOSSES_DB = {75.0: 1.0, 75.5: 1.0}
NEAR_KM = (72, 78.5)


def _fall(edges_km: Array, values: Array) -> tuple[Array, Array]:
    """The paper's derivative of the linear profile, near the losses and scaled to a peak of 1."""
    near = between(edges_km[1:-1], NEAR_KM)
    fall = -np.diff(values)[near]
    return edges_km[1:-1][near], fall / fall.max()


def run() -> Figure:
    link = Noiseless(simulated_link(LOSSES_DB, roll_off=0, step_km=0.05), SYMBOLS)
    solved = link.solve(0.25)
    measured = Measurement(simulated_link(LOSSES_DB, **BENCH), step_km=None)
    chain = measured.profile(DEFAULT)
    print(f"  whole chain at its own step, {chain.step_km:.2f} km: {summary(chain, measured.truth)}")

    figure, (power, derivative) = drawing.panels(1, 1)
    wide, narrow = "All the light, 0.25 km", f"Whole chain, {chain.step_km:.2f} km"
    power.plot(solved.layout.z_km, solved.power_dbm, ".-", color=drawing.RED, linewidth=1, label=wide)
    power.plot(chain.z_km, chain.power_dbm, ".-", color=drawing.GREEN, linewidth=1, label=narrow)
    drawing.draw_truth(power, link.truth)
    for name, colour, (z_km, fall) in (
        (wide, drawing.RED, _fall(solved.layout.edges_km, solved.power_mw)),
        (narrow, drawing.GREEN, _fall(chain.edges_km, chain.power_mw)),
        ("Correlation method", drawing.BLUE, _fall(solved.layout.edges_km, solved.correlation)),
    ):
        print(f"  {name}: the derivative peaks at {z_km[find_peaks(fall, prominence=0.3)[0]].round(2)} km")
        derivative.plot(z_km, fall, ".-", color=colour, linewidth=1, label=name)
    drawing.label(power, "(a) The profile", drawing.DISTANCE, drawing.POWER, xlim=NEAR_KM, ylim=(-4.2, 0.2))
    drawing.label(derivative, "(b) Its derivative", drawing.DISTANCE, "Fall from cell to cell (peak 1)", xlim=NEAR_KM)
    return figure
