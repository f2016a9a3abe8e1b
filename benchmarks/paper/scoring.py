"""Errors against the simulator's truth, counted as the paper counts them against its OTDR."""

import numpy as np

from rxdsp.link import Array
from rxdsp.profile import Profile
from rxdsp.sim.truth import Truth

DEAD_ZONE_KM = 1.0
MISSING_DB = 10.0


def errors_db(edges_km: Array, power_dbm: Array, truth: Truth, within_km: tuple[float, float] = (0, np.inf)) -> Array:
    """Against each cell's true mean, outside the dead zones at span ends. No positive power counts as MISSING_DB."""
    z_km = (edges_km[1:] + edges_km[:-1]) / 2
    ends_km = np.array([0, *{part.span: part.end_km for part in truth.stretches}.values()])
    scored = (abs(z_km[:, None] - ends_km).min(axis=1) > DEAD_ZONE_KM) & between(z_km, within_km)
    return np.nan_to_num(power_dbm - truth.cell_power_dbm(edges_km), nan=MISSING_DB)[scored]


def between(z_km: Array, within_km: tuple[float, float]) -> Array:
    return (within_km[0] <= z_km) & (z_km <= within_km[1])


def rms(values: Array) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def tilt_removed_db(profile: Profile, slope_db_per_km: float, before_km: tuple[float, float]) -> Array:
    """The paper's indicator: the fall below the fibre's known slope, zeroed on a stretch before the loss."""
    level_db = profile.power_dbm + slope_db_per_km * profile.z_km
    return np.nanmean(level_db[between(profile.z_km, before_km)]) - level_db


def summary(profile: Profile, truth: Truth) -> str:
    """The errors in dB and in units of the profile's own error bars, and the losses in its event table."""
    error_db = errors_db(profile.edges_km, profile.power_dbm, truth)
    true_mw = 10 ** (truth.cell_power_dbm(profile.edges_km) / 10)
    losses = [
        "{loss_db:.3f} ± {loss_sigma_db:.3f} dB at {z_km:.2f} ± {z_sigma_km:.2f} km".format(**event)
        for event in profile.events
        if event["kind"] == "loss"
    ]
    return (
        f"RMS {rms(error_db):.3f} dB, bias {error_db.mean():+.3f}, largest {abs(error_db).max():.2f}, "
        f"error/sigma {rms((profile.power_mw - true_mw) / profile.sigma_mw):.2f}; losses: {', '.join(losses) or 'none'}"
    )
