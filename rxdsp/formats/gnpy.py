"""The measured link as a GNPy network file."""

import itertools
from bisect import bisect
from typing import Any

import numpy as np

from rxdsp.errors import RxdspError
from rxdsp.link import C_NM_THZ
from rxdsp.result import ProfileData

Row = dict[str, Any]
_EDGE_KM = 1e-3  # GNPy wants a lumped loss strictly inside its fibre
_LEAST_GAIN_DB = 1.0
_JOINTS = ("amplifier", "junction", "loss")
# Only a pump's gain is measured. It is written as one line this far above the carrier, at silica's usual efficiency.
_PUMP_OFFSET_HZ, _RAMAN_PER_W_M, _KELVIN = 13e12, 4e-4, 283
# GNPy attenuates a span up to its library's `padding`, which is 10 or 11 dB in those that it ships.
_PADDED_BELOW_DB = 11.0
_N2_M2_PER_W = 2.6e-20  # GNPy's nonlinear index, which a network file cannot change


def _gain_db(before: Row, after: Row) -> float:
    return float(after["launch_dbm"] - before["launch_dbm"] + before["total_loss_db"])


def _loss_db(event: Row) -> float:
    return float(event["loss_db"] if "loss_db" in event else -event.get("gain_db", 0))


def _steps_by_span(profile: ProfileData) -> list[list[Row]]:
    """The lumped steps inside each span. Every end between two spans has an event too, which may be a loss."""
    steps, ends_km = [event for event in profile.events if event["kind"] in ("loss", "gain")], []
    for before, after in itertools.pairwise(profile.spans):
        joints = [
            e for e in profile.events if e["kind"] in _JOINTS and abs(_loss_db(e) + _gain_db(before, after)) < 1e-3
        ]
        joint = min(joints, key=lambda event: abs(event["z_km"] - after["start_km"]), default=None)
        steps = [step for step in steps if step is not joint]
        ends_km.append(joint["z_km"] if joint else after["start_km"])
    return [[step for step in steps if bisect(ends_km, step["z_km"]) == k] for k in range(len(profile.spans))]


def _dispersion_ps_nm_km(span: Row, given: list[Row]) -> float:
    """As measured. For a result that lacks it, the mean over the configured spans, which may end elsewhere."""
    if span.get("dispersion_ps_nm_km") is not None:
        return float(span["dispersion_ps_nm_km"])
    ends_km = np.cumsum([0, *(one["length_km"] for one in given)])
    accumulated = np.cumsum([0, *(one["length_km"] * one["dispersion_ps_nm_km"] for one in given)])
    first, last = np.interp([span["start_km"], span["end_km"]], ends_km, accumulated)
    return float((last - first) / (span["end_km"] - span["start_km"]))


def _nonlinearity(gamma_per_w_km: float, carrier_thz: float) -> Row:
    """GNPy propagates with gamma = 2 pi n2 / (wavelength A_eff), and takes A_eff from its library unless given one."""
    gamma_per_w_m, wavelength_m = 1e-3 * gamma_per_w_km, 1e-9 * C_NM_THZ / carrier_thz
    area_m2 = 2 * np.pi * _N2_M2_PER_W / (wavelength_m * gamma_per_w_m)
    return {"gamma": round(gamma_per_w_m, 8), "effective_area": round(area_m2, 14)}


def _fibre(number: int, span: Row, steps: list[Row], given: list[Row], variety: str, carrier_thz: float) -> Row:
    """Its coefficient is what the steps leave of the measured total, so that GNPy arrives at that total."""
    start_km, length_km = span["start_km"], span["end_km"] - span["start_km"]
    losses = [
        {
            "position": round(min(max(step["z_km"] - start_km, _EDGE_KM), length_km - _EDGE_KM), 3),
            "loss": round(_loss_db(step), 2),
        }
        for step in steps
    ]
    spread_db = span["total_loss_db"] - sum(loss["loss"] for loss in losses)
    params = {
        "length": round(length_km, 3),
        "length_units": "km",
        "loss_coef": round(spread_db / length_km, 4),
        "att_in": 0,
        "con_in": 0,
        "con_out": 0,
        "dispersion": round(_dispersion_ps_nm_km(span, given) * 1e-6, 8),
        "ref_frequency": float(round(1e12 * carrier_thz)),  # of the dispersion and gamma; by default 1550 nm
    }
    params |= _nonlinearity(span["gamma_per_w_km"], carrier_thz) if "gamma_per_w_km" in span else {}
    params |= {"lumped_losses": losses} if losses else {}
    return {"uid": f"span {number}", "type": "Fiber", "type_variety": variety, "params": params}


def _pumped(fibre: Row, gains_db: dict[str, float]) -> Row:
    """The `fibre` with its own loss back, and a pump in each of GNPy's directions, of the power P that gives g P L_eff.

    GNPy lets a pump fade by the fibre's one coefficient, and by its lumped losses.
    """
    params = fibre["params"]
    length_km, db_per_km = params["length"], params["loss_coef"] + sum(gains_db.values()) / params["length"]
    z_km = np.linspace(0, length_km, 1001)
    lost_db = db_per_km * z_km + sum(
        loss["loss"] * (z_km > loss["position"]) for loss in params.get("lumped_losses", [])
    )

    def power_w(direction: str) -> float:
        faded_db = lost_db if direction == "coprop" else lost_db[-1] - lost_db
        effective_m = 1e3 * length_km * np.mean(10 ** (-faded_db / 10))
        return round(float(gains_db[direction] * np.log(10) / 10 / (_RAMAN_PER_W_M * effective_m)), 4)

    pump_hz = params["ref_frequency"] + _PUMP_OFFSET_HZ
    coefficient = {
        "reference_frequency": pump_hz,
        "frequency_offset": [0, _PUMP_OFFSET_HZ, _PUMP_OFFSET_HZ + 2e12, _PUMP_OFFSET_HZ + 5e12],
        "g0": [0, _RAMAN_PER_W_M, _RAMAN_PER_W_M, 0],
    }
    # GNPy takes no two pumps of one frequency.
    pumps = [
        {"power": power_w(way), "frequency": pump_hz + number * 1e10, "propagation_direction": way}
        for number, way in enumerate(gains_db)
    ]
    return fibre | {
        "type": "RamanFiber",
        "params": params | {"loss_coef": round(db_per_km, 4), "raman_coefficient": coefficient},
        "operational": {"temperature": _KELVIN, "raman_pumps": pumps},
    }


def pump_gains_db(span: Row) -> dict[str, float]:
    """The on-off gain of each of the span's pumps, by GNPy's name for its direction."""
    keys = {"counterprop": "raman_gain_db", "coprop": "forward_raman_gain_db"}
    return {direction: span[key] for direction, key in keys.items() if span.get(key)}


def _fused(uid: str, loss_db: float) -> Row:
    return {"uid": uid, "type": "Fused", "params": {"loss": round(loss_db, 2)}}


def _amplifier(number: int, gain_db: float, variety: str) -> Row:
    operational = {"gain_target": round(gain_db, 2), "tilt_target": 0, "out_voa": 0}
    return {"uid": f"amplifier {number}", "type": "Edfa", "type_variety": variety, "operational": operational}


def network(profile: ProfileData, fibre: str, amplifier: str, pumps: bool = True) -> Row:
    """One direction, from the transmitter. `fibre` and `amplifier` are varieties in the user's equipment library.

    Without `pumps`, a pumped span is a passive fibre with its net loss.
    """
    given, spans = profile.settings.get("link", {}).get("spans", ()), profile.spans
    if not spans or not given:
        raise RxdspError("This run has no fitted spans. Run with [[link.spans]] and a least-squares ppe.method.")
    for number, span in enumerate(spans, 1):
        if span["launch_dbm"] is None or span["total_loss_db"] is None:
            raise RxdspError(
                f"The loss of span {number} has not been measured yet, or its launch. Average more captures."
            )
    elements, unamplified_db = [dict[str, Any](uid="transmitter", type="Transceiver")], 0.0
    for number, (span, steps) in enumerate(zip(spans, _steps_by_span(profile), strict=True), 1):
        elements.append(_fibre(number, span, steps, given, fibre, profile.settings["signal"]["carrier_thz"]))
        if (gains_db := pump_gains_db(span)) and pumps:
            elements[-1] = _pumped(elements[-1], gains_db)
        if not elements[-1]["params"]["loss_coef"] > 0:
            remedy = "Export it with its pumps" if gains_db and not pumps else "Average more captures"
            raise RxdspError(f"The loss of span {number} has not been measured yet, or is not positive. {remedy}.")
        unamplified_db += span["total_loss_db"]
        gain_db = _gain_db(span, spans[number]) if number < len(spans) else None
        if gain_db is not None and gain_db < _LEAST_GAIN_DB:  # two fibres spliced together
            elements.append(_fused(f"joint {number}", max(0.0, -gain_db)))
            continue
        if unamplified_db < _PADDED_BELOW_DB:  # GNPy does not pad a fibre that ends in a Fused
            elements.append(_fused(f"end of span {number}", 0.0))
        elements += [] if gain_db is None else [_amplifier(number, gain_db, amplifier)]
        unamplified_db = 0.0
    elements.append({"uid": "receiver", "type": "Transceiver"})
    connections = [{"from_node": a["uid"], "to_node": b["uid"]} for a, b in itertools.pairwise(elements)]
    return {"network_name": "Link measured by rxdsp", "elements": elements, "connections": connections}
