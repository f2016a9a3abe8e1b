"""Changed places as the faults that incidents are opened for."""

import math

import numpy as np

from rxdsp.incidents.fault import Fault
from rxdsp.monitor.places import ChangedPlace
from rxdsp.ppe.setup import Setup

# The watch's fits have no link parts, and may be of first order. Both errors follow the power.
MODEL_SHARE = 0.015


def fault_of(place: ChangedPlace, setup: Setup) -> Fault:
    """For a place that is active. Spans count as the config lists them."""
    is_amplifier, is_lumped = place.kind == "amplifier", place.kind == "loss"
    size_db = place.loss_db - place.healthy_db
    return Fault(
        key=place.key,
        kind=place.kind,
        span=int(setup.fibre.span_of(np.array(place.z_km + is_amplifier * place.z_sigma_km / 2))) + 1,
        z_km=place.z_km if is_lumped or is_amplifier else None,
        z_sigma_km=math.hypot(place.z_sigma_km, setup.axis_share * place.z_km) if is_lumped else None,
        size_db=-size_db if is_amplifier else size_db,
        size_sigma_db=math.hypot(place.loss_sigma_db, MODEL_SHARE * size_db),
        before_db=place.healthy_db,
        is_close=place.is_close,
    )
