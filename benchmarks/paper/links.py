"""The paper's links as configs. docs/paper.md lists what the paper does not state and is assumed here."""

from collections.abc import Iterable
from typing import Any

from rxdsp.link import dispersion_ps_nm

Tables = dict[str, Any]

CARRIER_THZ = 193.75
SHAPING_NU = 0.0749  # 64QAM at the paper's 4.347 bits


def spans(lengths_km: Iterable[float], beta2_ps2_km: float, gamma_per_w_km: float) -> Tables:
    fibre = {"dispersion_ps_nm_km": dispersion_ps_nm(beta2_ps2_km, CARRIER_THZ), "gamma_per_w_km": gamma_per_w_km}
    return {"spans": [{"length_km": length_km, **fibre} for length_km in lengths_km]}


def signal(baud_gbd: float, roll_off: float, modulation: str) -> Tables:
    pulse = {"baud_gbd": baud_gbd, "roll_off": roll_off}
    return pulse | {"carrier_thz": CARRIER_THZ, "modulation": modulation, "reference": "pattern.npy"}


def _losses(losses_db: dict[float, float]) -> list[Tables]:
    return [{"z_km": z_km, "loss_db": loss_db} for z_km, loss_db in losses_db.items()]


def simulated_link(losses_db: dict[float, float], roll_off: float = 0.1, **simulation: Any) -> Tables:
    """Section II-E: one polarisation at 128 GBd, and an ideal transceiver. Losses are keyed by km."""
    bench = {"polarisations": 1, "launch_dbm": [2, 4, 0], "loss_db_per_km": 0.2, "sample_rate_gsps": 256}
    return {
        "signal": signal(128, roll_off, "16qam"),
        "link": spans([50] * 3, -21.6, 1.3),
        "simulation": bench | {"losses": _losses(losses_db)} | simulation,
    }


def laboratory_link(lengths_km: Iterable[float], losses_db: dict[float, float], **simulation: Any) -> Tables:
    """Section III: two polarisations at 100 GBd. The transceiver has noise, but no static faults."""
    bench = {"shaping_nu": SHAPING_NU, "loss_db_per_km": 0.18, "sample_rate_gsps": 256, "noise_figure_db": 5}
    transceiver = {"snr_db": 20, "offset_ghz": 0.5, "scope": {"bits": 8}}
    return {
        "signal": signal(100, 0.1, "pcs64qam"),
        "link": spans(lengths_km, -20.26, 1.11),
        "simulation": bench | transceiver | {"losses": _losses(losses_db)} | simulation,
    }
