"""The picture of a profile."""

import gc
import io

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rxdsp.report.summary import measured
from rxdsp.result import ProfileData

MEASURED, MODEL, LOSS, QUIET = "#1f6fb4", "#222222", "#c62828", "#777777"
MAX_LABELS = 12


def draw_profile(profile: ProfileData, axes: Axes) -> Axes:
    axes.set_xlabel("Distance from the transmitter (km)")
    axes.grid(alpha=0.25)
    if np.isfinite(profile.power_dbm).any():
        _draw_power(profile, axes)
    elif profile.method == "correlation":
        axes.plot(profile.z_km, profile.correlation, color=MEASURED)
        axes.set_ylabel("Correlation (peak 1; not a power)")
    else:
        axes.text(0.5, 0.5, "No profile", transform=axes.transAxes, ha="center", color=QUIET, fontsize=16)
    title = f"{profile.captures_averaged} captures averaged"
    title += f", {profile.step_km:.3g} km cells" if profile.step_km else ""
    axes.set_title(title, loc="left", fontsize=10)
    if profile.warnings:
        axes.set_title(f"{len(profile.warnings)} warning(s): see the summary", loc="right", fontsize=10, color=LOSS)
    return axes


def _draw_power(profile: ProfileData, axes: Axes) -> None:
    z_km, low_dbm = profile.z_km, float(np.nanmin(profile.model_dbm)) - 3
    share = 2 * profile.sigma_db * np.log(10) / 10
    low, high = (profile.power_dbm + 10 * np.log10(np.maximum(1 + k * share, 1e-3)) for k in (-1, 1))
    axes.fill_between(z_km, low, high, color=MEASURED, alpha=0.2, linewidth=0, label="±2σ")
    axes.plot(z_km, profile.power_dbm, ".-", color=MEASURED, linewidth=0.8, markersize=3, label="Measured")
    axes.plot(z_km, profile.model_dbm, "--", color=MODEL, linewidth=0.9, label="Link model")
    if len(profile.baseline_dbm):
        axes.plot(z_km, profile.baseline_dbm, color=QUIET, linewidth=0.8, label="Baseline")
    for event in profile.events:
        is_loss = event["kind"] == "loss"
        axes.axvline(event["z_km"], color=LOSS if is_loss else QUIET, linewidth=0.8, linestyle=":")
        if is_loss:
            size = measured(event["loss_db"], event["loss_sigma_db"]).replace("+-", "±")
            label = f" {size} dB\n at {event['z_km']:.1f} km"
            level_dbm = float(np.interp(event["z_km"], z_km, profile.model_dbm))
            axes.text(event["z_km"], level_dbm + 1.2, label, color=LOSS, fontsize=9)
        elif len(profile.events) <= MAX_LABELS:
            axes.text(event["z_km"], low_dbm + 0.2, f" {event['gain_db']:+.1f} dB", color=QUIET, fontsize=9)
    axes.set(xlim=(0, profile.edges_km[-1]), ylim=(low_dbm, np.nanmax(profile.model_dbm) + 3), ylabel="Power (dBm)")
    axes.legend(loc="upper right", ncols=4, fontsize=9, frameon=False)


def profile_png(profile: ProfileData) -> bytes:
    """Drawn without pyplot, so that it needs no screen and works in any thread."""
    figure, content = Figure(figsize=(10, 4.5), dpi=130), io.BytesIO()
    figure.subplots_adjust(left=0.07, right=0.98, top=0.93, bottom=0.11)
    draw_profile(profile, figure.subplots())
    figure.savefig(content, format="png")
    del figure
    gc.collect()  # A figure's cycles hold megabytes, which the collector would leave for many drawings.
    return content.getvalue()
