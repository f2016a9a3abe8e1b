"""Results as tables of plain text, the same on the page, in the report and in the terminal."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

Row = Mapping[str, Any]
UNKNOWN = "\N{EN DASH}"
LANES = {1: "XI", 2: "XQ", 3: "YI", 4: "YQ"}


@dataclass(frozen=True)
class ResultTable:
    head: list[str]
    rows: list[list[str]]


def number(value: float | list[float] | None, digits: int, scale: float = 1, unit: str = "") -> str:
    if isinstance(value, list):
        return " / ".join(number(item, digits, scale) for item in value) + f" {unit}".rstrip()
    return UNKNOWN if value is None else f"{value * scale:z.{digits}f} {unit}".rstrip()


def measured(row: Row, key: str, sigma_key: str, digits: int) -> str:
    """A value with its standard deviation, which is never shown as zero."""
    sigma = row.get(sigma_key)
    spread = f" ± {max(sigma, 10**-digits):.{digits}f}" if sigma and row.get(key) is not None else ""
    return number(row.get(key), digits) + spread


def event_table(events: Iterable[Row]) -> ResultTable:
    rows = [
        [
            str(event["kind"]).capitalize(),
            measured(event, "z_km", "z_sigma_km", 2),
            measured(event, "loss_db", "loss_sigma_db", 2),
            measured(event, "gain_db", "gain_sigma_db", 2),
        ]
        for event in events
    ]
    return ResultTable(["Event", "Distance, km", "Loss, dB", "Gain, dB"], rows)


def span_table(spans: Iterable[Row]) -> ResultTable:
    rows = [
        [
            f"{number(span.get('start_km'), 1)} to {number(span.get('end_km'), 1)}",
            measured(span, "launch_dbm", "launch_sigma_db", 2),
            measured(span, "loss_db_per_km", "loss_sigma_db_per_km", 3),
            measured(span, "total_loss_db", "total_loss_sigma_db", 2),
        ]
        for span in spans
    ]
    return ResultTable(["Span, km", "Launch, dBm", "dB/km", "Total loss, dB"], rows)


def _wiring(quality: Row) -> str:
    lanes = [("-" if lane < 0 else "") + LANES.get(abs(lane), "?") for lane in quality.get("wiring") or []]
    return (" ".join(lanes) or UNKNOWN) + (", pattern conjugated" if quality.get("conjugate_pattern") else "")


def receiver_table(quality: Row) -> ResultTable:
    """Only what was measured."""
    rows = [
        ["SNR", number(quality.get("snr_db"), 1, unit="dB")],
        ["Frequency offset", number(quality.get("offset_hz"), 3, 1e-9, "GHz")],
        ["Dispersion", number(quality.get("dispersion_ps_nm"), 1, unit="ps/nm")],
        ["Wiring", _wiring(quality)],
        ["Clipping", number(quality.get("clipped_fraction"), 3, 100, "%")],
        ["Clock offset", number(quality.get("clock_ppm"), 1, unit="ppm")],
        ["DGD", number(quality.get("dgd_ps"), 1, unit="ps")],
        ["Linewidth", number(quality.get("linewidth_hz"), 1, 1e-3, "kHz")],
        ["Transmitter skew", number(quality.get("transmitter", {}).get("skew_ps"), 2, unit="ps")],
        ["Reference", str(quality.get("reference", UNKNOWN))],
        ["Symbol errors", number(quality.get("symbol_error_rate"), 2, 100, "%")],
    ]
    return ResultTable([], [row for row in rows if row[1] != UNKNOWN])


def stage_table(stages: Iterable[Row]) -> ResultTable:
    rows = [
        [
            str(stage.get("name")) + (" (not ready)" if stage.get("ready") == 0 else ""),
            number(stage.get("rate_hz"), 2),
            number(stage.get("backlog"), 0),
            number(stage.get("restarts"), 0),
        ]
        for stage in stages
    ]
    return ResultTable(["Stage", "Captures/s", "Backlog", "Restarts"], rows)


def rejection_table(rejections: Iterable[tuple[str, str]]) -> ResultTable:
    return ResultTable(["Capture", "Reason"], [list(pair) for pair in rejections])
