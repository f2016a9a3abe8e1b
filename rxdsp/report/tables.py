"""Results as tables of plain text, the same on the page, in the report and in the terminal."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import zip_longest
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


# What each kind of event has beside its place: a name, the field less its unit, the unit, and the digits to show.
GAIN = [("", "gain", "dB", 2)]
FIGURES = {
    "loss": [("", "loss", "dB", 2)],
    "pdl": [("", "pdl", "dB", 2)],
    "filter": [("width ", "width", "GHz", 1), ("offset ", "offset", "GHz", 1)],
    "echo": [("", "level", "dB", 1), ("delay ", "delay", "ns", 3)],
}


def kind_name(event: Row) -> str:
    return "PDL" if event["kind"] == "pdl" else str(event["kind"]).capitalize()


def event_size(event: Row) -> str:
    figures = ", ".join(
        f"{name}{measured(event, f'{key}_{unit.lower()}', f'{key}_sigma_{unit.lower()}', digits)} {unit}"
        for name, key, unit, digits in FIGURES.get(event["kind"], GAIN)
    )
    return figures + growth(event)


def growth(event: Row) -> str:
    """Words to follow the whole size of a loss that has grown. Empty for any other event."""
    return f" (grew by {event['growth_db']:.2f} dB)" if "growth_db" in event else ""


def unplaced(event: Row) -> str:
    """Where a part with no `z_km` may be."""
    return f"not placed: {' to '.join(number(z_km, 0) for z_km in event.get('within_km') or [])}"


def _without_empty(head: list[str], rows: list[list[str]], kept: int) -> ResultTable:
    """Columns after the first `kept` show only if they hold something."""
    shown = [k for k in range(len(head)) if k < kept or any(row[k] != UNKNOWN for row in rows)]
    return ResultTable([head[k] for k in shown], [[row[k] for k in shown] for row in rows])


def event_table(events: Iterable[Row]) -> ResultTable:
    rows = [
        [
            kind_name(event),
            unplaced(event) if "within_km" in event else measured(event, "z_km", "z_sigma_km", 2),
            event_size(event),
        ]
        for event in events
    ]
    return ResultTable(["Event", "Distance, km", "Size"], rows)


def _span_name(span: Row) -> str:
    return f"{number(span.get('start_km'), 1)} to {number(span.get('end_km'), 1)}"


def span_table(spans: Iterable[Row], names: Sequence[str] = ()) -> ResultTable:
    rows = [
        [
            name or _span_name(span),
            measured(span, "launch_dbm", "launch_sigma_db", 2),
            measured(span, "loss_db_per_km", "loss_sigma_db_per_km", 3),
            measured(span, "total_loss_db", "total_loss_sigma_db", 2),
            *(
                measured(span, f"{key}_gain_db", f"{key}_sigma_db", 1) if span.get(f"{key}_gain_db") else UNKNOWN
                for key in ("raman", "forward_raman")
            ),
            "May hold a loss" if span.get("may_hold_loss") else UNKNOWN,
        ]
        for span, name in zip_longest(spans, names)
    ]
    head = ["Launch, dBm", "dB/km", "Total loss, dB", "Raman, dB", "Forward Raman, dB", "Doubt"]
    return _without_empty(["Span" if any(names) else "Span, km", *head], rows, 4)


def fibre_table(spans: Iterable[Row]) -> ResultTable:
    """Each span's fibre, and what it does to traffic. Results of the first release have neither."""
    rows = [
        [
            _span_name(span),
            str(span["fibre_type"]),
            measured(span, "dispersion_ps_nm_km", "dispersion_sigma_ps_nm_km", 2),
            number(span.get("nonlinear_share"), 0, 100),
            number(span.get("best_launch_dbm"), 1),
        ]
        for span in spans
        if "fibre_type" in span
    ]
    return _without_empty(["Span, km", "Fibre", "ps/(nm km)", "NL, %", "Best, dBm"], rows, 3)


def quality_table(quality: Row) -> ResultTable:
    rows = [
        ["Nonlinear SNR", f"{measured(quality, 'nonlinear_snr_db', 'nonlinear_snr_sigma_db', 2)} dB"],
        ["Linear SNR", number(quality.get("linear_snr_db"), 1, unit="dB")],
        ["Both together", number(quality.get("snr_db"), 1, unit="dB")],
        ["Gain at the best launch", number(quality.get("best_gain_db"), 1, unit="dB")],
        ["That assumes", str(quality.get("assumes", UNKNOWN))],
    ]
    return ResultTable([], [row for row in rows if quality and row[1] != UNKNOWN])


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


def group_name(name: str) -> str:
    """A long list of stages would push their figures out of sight."""
    first, *others = name.split("+")
    return f"{first} to {others[-1]}" if len(others) > 1 else name


def stage_table(stages: Iterable[Row]) -> ResultTable:
    """The stages of a group stand under it, each with its own time."""
    rows = []
    for stage in stages:
        name = group_name(str(stage.get("name"))) + (" (not ready)" if stage.get("ready") == 0 else "")
        per_capture = 1 / max(stage.get("done") or 0, 1)
        counts = [number(stage.get("backlog"), 0), number(stage.get("restarts"), 0)]
        rows.append([name, number(stage.get("rate_hz"), 2), number(stage.get("busy_s"), 3, per_capture), *counts])
        members = stage.get("each_busy_s", {}).items()
        rows += [[f"\N{MIDDLE DOT} {one}", "", number(busy_s, 3, per_capture), "", ""] for one, busy_s in members]
    return ResultTable(["Stage", "Captures/s", "s each", "Backlog", "Restarts"], rows)


def rejection_table(rejections: Iterable[tuple[str, str]]) -> ResultTable:
    return ResultTable(["Capture", "Reason"], [list(pair) for pair in rejections])
