"""A profile in a few lines of plain text."""

import math
from typing import Any

import numpy as np

from rxdsp.result import ProfileData

LANES = {1: "XI", 2: "XQ", 3: "YI", 4: "YQ"}


def measured(value: float, sigma: float | None, finest_digits: int = 2) -> str:
    """The value to the first digit of its uncertainty, which is rounded up."""
    if sigma is None or not 0 < sigma < math.inf:
        return f"{value:.{finest_digits}f}"
    digits = min(max(-math.floor(math.log10(sigma)), 0), finest_digits)
    return f"{value:.{digits}f} +- {math.ceil(sigma * 10**digits) / 10**digits:.{digits}f}"


def summarise(profile: ProfileData) -> str:
    lines = [f"Captures: {profile.captures_used} used, {profile.captures_rejected} rejected"]
    if 0 < profile.captures_averaged < profile.captures_used:
        lines[0] += f"; the profile averages the last {profile.captures_averaged}"
    if profile.receiver:
        lines += _receiver(profile.receiver)
    if profile.spans:
        lines += _link(profile)
    elif profile.method == "correlation":
        lines.append("The correlation method gives a shape, not a power: see `correlation` in the results.")
    elif profile.captures_used and not profile.settings.get("link", {}).get("spans"):
        lines.append("The config lists no spans, so there is no profile.")
    lines += [f"Alarm: {alarm['message']}" for alarm in profile.alarms]
    lines += [f"Warning: {warning}" for warning in profile.warnings]
    return "\n".join(lines).replace("±", "+-")


def _receiver(found: dict[str, Any]) -> list[str]:
    wiring = " ".join(("-" if lane < 0 else "") + LANES[abs(lane)] for lane in found["wiring"])
    notes = [f"Wiring: channels read as {wiring}"]
    if found["conjugate_pattern"]:
        notes.append("the pattern file is conjugated")
    if found.get("traffic_fraction", 1) < 0.995:
        notes.append(f"{1 - found['traffic_fraction']:.1%} is not traffic and was left out")
    if found["pattern_delay_symbols"]:
        notes.append(f"Y is {found['pattern_delay_symbols']:.1f} symbols behind X")
    errors = f", symbol error rate {found['symbol_error_rate']:.2%}" if "symbol_error_rate" in found else ""
    return [
        f"Receiver: SNR {' and '.join(f'{snr_db:.1f}' for snr_db in found['snr_db'])} dB{errors}, "
        f"offset {found['offset_hz'] / 1e9:+.2f} GHz, clock {found['clock_ppm']:+.1f} ppm, "
        f"dispersion {found['dispersion_ps_nm']:.0f} ps/nm",
        "; ".join(notes),
        *([f"Reference: {found['reference']}"] if "reference" in found else []),
        *([_transmitter(found["transmitter"], found["iq_faults_mixed"])] if "transmitter" in found else []),
    ]


def _transmitter(faults: dict[str, list[float]], mixed: bool) -> str:
    def each(key: str, digits: int) -> str:
        return " and ".join(f"{round(value, digits) + 0:+.{digits}f}" for value in faults[key])

    return (
        f"Transmitter, Q against I: skew {each('skew_ps', 2)} ps, gain {each('gain_db', 1)} dB, "
        f"quadrature {each('quadrature_deg', 1)} degrees"
    ) + " (with no frequency offset, partly taken for the receiver's)" * mixed


def _link(profile: ProfileData) -> list[str]:
    lines = [
        f"Profile: {len(profile.z_km)} cells of {profile.step_km:.3g} km, median error "
        f"{np.nanmedian(profile.sigma_db):.2f} dB, {'refined' if profile.refined else 'first order'}"
    ]
    lines += [
        f"  Span {number}, {span['start_km']:.1f} to {span['end_km']:.1f} km: "
        f"launch {measured(span['launch_dbm'], span['launch_sigma_db'])} dBm, "
        f"{measured(span['loss_db_per_km'], span['loss_sigma_db_per_km'], 3)} dB/km, "
        f"{measured(span['total_loss_db'], span['total_loss_sigma_db'])} dB in all"
        for number, span in enumerate(profile.spans, 1)
    ]
    for event in profile.events:
        size = "loss" if event["kind"] == "loss" else "gain"
        lines.append(
            f"  {event['kind'].capitalize()}: {measured(event[f'{size}_db'], event[f'{size}_sigma_db'])} dB "
            f"at {measured(event['z_km'], event['z_sigma_km'], 1)} km"
        )
    if not any(event["kind"] == "loss" for event in profile.events):
        limit_db = np.median(np.nan_to_num(profile.detectable_loss_db, nan=np.inf))
        seen = f"Over half the link, one of {limit_db:.2f} dB would show." if np.isfinite(limit_db) else ""
        lines.append(f"  No lumped loss found. {seen or 'The noise would hide one over most of the link.'}")
    return lines
