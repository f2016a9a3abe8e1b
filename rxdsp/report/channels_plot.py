"""The picture of several channels on one link."""

import io

import numpy as np
from matplotlib.figure import Figure

from rxdsp.report.channels import ChannelMap

# Of the lowest power in the link model: noisy cells below it would wash out the colours.
MARGIN_DB = 1.0


def map_png(joined: ChannelMap) -> bytes:
    """Each channel's power as a band of colour, over the tilt along the link."""
    figure, content = Figure(figsize=(10, 6), dpi=130, layout="constrained"), io.BytesIO()
    above, below = figure.subplots(2, sharex=True, height_ratios=(3, 2))
    nm, low, high = joined.wavelength_nm, np.nanmin(joined.model_dbm), np.nanmax(joined.model_dbm)
    half = np.ptp(nm) / (2 * len(nm) - 2)
    bounds = np.r_[nm[0] - half, (nm[1:] + nm[:-1]) / 2, nm[-1] + half]
    mesh = above.pcolormesh(joined.edges_km, bounds, joined.power_dbm, vmin=low - MARGIN_DB, vmax=high + MARGIN_DB)
    figure.colorbar(mesh, ax=above, label="Power (dBm)")
    above.set_ylabel("Wavelength (nm)")
    slopes = np.polynomial.polynomial.polyfit(nm, np.nan_to_num(joined.model_dbm), 1)[1]
    below.plot(joined.z_km, slopes * np.ptp(nm), color="#1f6fb4")
    for amplifier in joined.amplifiers:
        below.axvline(amplifier["z_km"], color="#777777", linewidth=0.8, linestyle=":")
    below.set(xlabel="Distance from the transmitter (km)", ylabel=f"Tilt, {nm[0]:.0f} to {nm[-1]:.0f} nm (dB)")
    below.grid(alpha=0.25)
    figure.savefig(content, format="png")
    return content.getvalue()
