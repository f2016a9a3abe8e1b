"""Two profiles of a link, side by side."""

from typing import Any

import numpy as np

from rxdsp.dashboard.waterfall import own_sigma_mw
from rxdsp.profile import Profile
from rxdsp.result import plain


def compared(shown: Profile, other: Profile) -> dict[str, Any] | None:
    """The `other` on its own cells, and `shown` less it, cell by nearest cell.

    The sigma is that of two separate averages. It is too wide where they share captures.
    """
    if not all(len(one.z_km) and len(one.z_km) == len(one.sigma_mw) for one in (shown, other)):
        return None
    # Interpolation would blur each amplifier, so the nearest cell is moved along the other's model instead.
    near = np.argmin(abs(shown.z_km[:, None] - other.z_km), axis=1)
    starts_km = [span["start_km"] for span in other.spans]
    slopes = np.array([0.0, *(span["loss_db_per_km"] or 0.0 for span in other.spans)])[
        np.searchsorted(starts_km, other.z_km)
    ]
    other_dbm = other.power_dbm[near] - slopes[near] * (shown.z_km - other.z_km[near])
    with np.errstate(all="ignore"):
        shares = np.hypot(own_sigma_mw(shown) / shown.power_mw, (own_sigma_mw(other) / other.power_mw)[near])
    change = {"z_km": shown.z_km, "db": shown.power_dbm - other_dbm, "sigma_db": shares * 10 / np.log(10)}
    return dict(plain({"z_km": other.z_km, "power_dbm": other.power_dbm, "change": change}))
