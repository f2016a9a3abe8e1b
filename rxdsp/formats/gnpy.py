"""The measured link as a GNPy network file."""

import itertools
from typing import Any

from rxdsp.errors import RxdspError
from rxdsp.profile import Profile

_EDGE_KM = 1e-3  # GNPy wants a lumped loss strictly inside its fibre


def _fibre(number: int, span: dict[str, Any], given: dict[str, Any], profile: Profile, variety: str) -> dict[str, Any]:
    start_km, end_km = span["start_km"], span["end_km"]
    if span.get("loss_db_per_km") is None or span["loss_db_per_km"] <= 0:
        raise RxdspError(f"The loss of span {number} has not been measured yet. Average more captures.")
    length_km = end_km - start_km
    losses = [
        {
            "position": round(min(max(event["z_km"] - start_km, _EDGE_KM), length_km - _EDGE_KM), 3),
            "loss": round(event["loss_db"], 2),
        }
        for event in profile.events
        if event["kind"] == "loss" and start_km <= event["z_km"] < end_km
    ]
    params = {
        "length": round(length_km, 3),
        "length_units": "km",
        "loss_coef": round(span["loss_db_per_km"], 4),
        "att_in": 0,
        "con_in": 0,
        "con_out": 0,
        "dispersion": round(given["dispersion_ps_nm_km"] * 1e-6, 8),
    }
    params |= {"lumped_losses": losses} if losses else {}
    return {"uid": f"span {number}", "type": "Fiber", "type_variety": variety, "params": params}


def _amplifier(number: int, before: dict[str, Any], after: dict[str, Any], variety: str) -> dict[str, Any]:
    gain_db = after["launch_dbm"] - before["launch_dbm"] + before["total_loss_db"]
    if gain_db < 1:  # two fibres spliced together
        return {"uid": f"joint {number}", "type": "Fused", "params": {"loss": round(max(0.0, -gain_db), 2)}}
    operational = {"gain_target": round(gain_db, 2), "tilt_target": 0, "out_voa": 0}
    return {"uid": f"amplifier {number}", "type": "Edfa", "type_variety": variety, "operational": operational}


def network(profile: Profile, fibre: str, amplifier: str) -> dict[str, Any]:
    """One direction, from the transmitter. `fibre` and `amplifier` are varieties in the user's equipment library."""
    given = profile.settings.get("link", {}).get("spans", ())
    if not profile.spans or len(given) != len(profile.spans):
        raise RxdspError("This run has no fitted spans. Run with [[link.spans]] and a least-squares ppe.method.")
    fibres = [_fibre(n, *pair, profile, fibre) for n, pair in enumerate(zip(profile.spans, given, strict=True), 1)]
    elements = [{"uid": "transmitter", "type": "Transceiver"}, fibres[0]]
    for number, pair in enumerate(itertools.pairwise(profile.spans), 1):
        elements += [_amplifier(number, *pair, amplifier), fibres[number]]
    elements.append({"uid": "receiver", "type": "Transceiver"})
    connections = [{"from_node": a["uid"], "to_node": b["uid"]} for a, b in itertools.pairwise(elements)]
    return {"network_name": "Link measured by rxdsp", "elements": elements, "connections": connections}
