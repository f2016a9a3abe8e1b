"""The single-channel experiment at 15 dBm, with 1.86 dB lost at 72.2 km."""

from functools import cache

from matplotlib.figure import Figure

from benchmarks.paper import drawing
from benchmarks.paper.chain import AUGMENTED, DEFAULT, PLAIN, Measurement
from benchmarks.paper.links import laboratory_link
from benchmarks.paper.scoring import summary

SPANS_KM, LOSS_KM = (45.5, 45.5, 51.4), 72.2
BENCH = {"captures": 4, "samples": 2_500_000, "pattern_symbols": 32768, "launch_dbm": 15, "linewidth_hz": 2}
METHODS = (
    ("Equation (18)", PLAIN, drawing.RED),
    ("Remark 1", AUGMENTED, drawing.ORANGE),
    ("Default", DEFAULT, drawing.GREEN),
)


@cache
def measure(loss_db: float) -> Measurement:
    return Measurement(laboratory_link(SPANS_KM, {LOSS_KM: loss_db}, **BENCH), step_km=1)


def run() -> Figure:
    measured = measure(1.86)
    figure, (power, error) = drawing.panels(3, 2)
    for name, ppe, colour in METHODS:
        profile = measured.profile(ppe)
        print(f"  {name}: {summary(profile, measured.truth)}")
        error_db = profile.power_dbm - measured.truth.cell_power_dbm(profile.edges_km)
        error.plot(profile.z_km, error_db, color=colour, linewidth=1, label=name)
        if ppe is not AUGMENTED:
            power.plot(profile.z_km, profile.power_dbm, color=colour, linewidth=1, label=name)
        if ppe is PLAIN:
            drawing.draw_correlation(power, profile)
    drawing.draw_truth(power, measured.truth)
    whole_km = (0, sum(SPANS_KM))
    drawing.label(power, "(a) The profile", drawing.DISTANCE, drawing.POWER, "lower left", xlim=whole_km, ylim=(2, 16))
    drawing.label(error, "(b) Less the truth", drawing.DISTANCE, "Error (dB)", xlim=whole_km)
    return figure
