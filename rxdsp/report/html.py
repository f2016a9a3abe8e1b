"""A finished run as one HTML file. It has no script, so it survives mail filters and prints as it is."""

import base64
from collections.abc import Iterator
from html import escape
from typing import Any

from rxdsp.capture import as_unix_s
from rxdsp.report import tables
from rxdsp.report.acceptance import Acceptance
from rxdsp.report.incidents import headline, incident_table, utc
from rxdsp.report.names import span_names
from rxdsp.report.plot import profile_png
from rxdsp.report.tables import ResultTable, number
from rxdsp.result import ProfileData

STYLE = """
body { max-width: 62rem; margin: 2rem auto; padding: 0 1rem; background: #fff; color: #18222e;
  font: 15px/1.45 Inter, "Segoe UI", system-ui, sans-serif; font-variant-numeric: tabular-nums }
h1 { margin-bottom: 0 } h2 { margin: 1.8rem 0 .4rem; font-size: 1.1rem; break-after: avoid }
img { width: 100% } table { width: 100%; border-collapse: collapse; table-layout: fixed }
th, td { padding: .25rem .8rem .25rem 0; border-bottom: 1px solid #dde3ea; text-align: left; overflow-wrap: anywhere }
td { white-space: pre-line; vertical-align: top } th, .note { color: #5b6b7e; font-weight: 400 }
.incident, .warning { padding: .5rem .9rem; border-left: 4px solid }
.incident { background: #fde8ea; color: #a30f25; font-weight: 600 } .warning { background: #fff4df; color: #6f4700 }
.verdict { font-size: 1.6rem; font-weight: 700; margin: .6rem 0 0 }
.pass { color: #17663a } .fail { color: #a30f25 } .unknown { color: #8a5a00 }
"""
NOTEBOOK_STYLE = """
.rxdsp img { width: 100%; max-width: 60rem } .rxdsp h2 { font-size: 1.1em }
.rxdsp .incident { color: #d32f2f; font-weight: 600 } .rxdsp .warning { color: #b26a00 }
"""
VERDICTS = {verdict.upper(): f' class="{verdict}"' for verdict in ("pass", "fail", "unknown")}
POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"


def _paragraph(text: str, kind: str) -> str:
    return f'<p class="{kind}">{escape(text)}</p>'


def _section(title: str, table: ResultTable) -> str:
    def row(cells: list[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}{VERDICTS.get(cell, '')}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    body = "\n".join([row(table.head, "th"), *(row(cells, "td") for cells in table.rows)])
    return f"<h2>{title}</h2>\n" + (f"<table>{body}</table>" if table.rows else _paragraph("None.", "note"))


def _settings(value: Any, key: str = "") -> Iterator[list[str]]:
    """Dotted keys, as --set takes them."""
    if isinstance(value, list) and value and isinstance(value[0], dict):
        value = dict(enumerate(value))
    if isinstance(value, dict):
        for name, item in value.items():
            yield from _settings(item, f"{key}.{name}".lstrip("."))
    elif value is not None:
        yield [key, str(value).lower() if isinstance(value, bool) else str(value)]


def _measurement(profile: ProfileData) -> ResultTable:
    time_unix_s = as_unix_s(profile.time_unix_s)
    when = time_unix_s and utc(time_unix_s)
    counts = f"{profile.captures_averaged} averaged, {profile.captures_used} used, {profile.captures_rejected} rejected"
    rows = [
        ["Captures", counts],
        ["Last restart", profile.restart_reason or tables.UNKNOWN],
        ["Last capture", when or tables.UNKNOWN],
        ["Method", (profile.method or tables.UNKNOWN) + (", with nonlinear refinement" if profile.refined else "")],
        ["Step", number(profile.step_km, 2, unit="km")],
        ["Resolution", number(profile.resolution_km, 2, unit="km")],
        ["Condition number", number(profile.condition_number, 1)],
        ["Chance of a false loss on a healthy link", number(profile.false_alarm_rate, 2, 100, "%")],
        ["rxdsp version", str(profile.rxdsp_version)],
    ]
    return ResultTable([], [row for row in rows if row[1] != tables.UNKNOWN])


def _figure(profile: ProfileData) -> str:
    if not len(profile.z_km):
        return _paragraph("This run has no profile: its config has no spans, or no capture was used.", "warning")
    png, csv = (base64.b64encode(data).decode() for data in (profile_png(profile), profile.to_csv().encode()))
    return (
        f'<img alt="Optical power against distance, over a map of the link" src="data:image/png;base64,{png}">\n'
        '<p class="note">Each ± is one standard deviation of the noise. An error in a configured nonlinear '
        "coefficient shifts all powers of its span alike, and is not included. "
        f'<a download="profile.csv" href="data:text/csv;base64,{csv}">Download the curves as CSV</a>.</p>'
    )


def _findings(profile: ProfileData) -> list[str]:
    return [
        *(_paragraph(headline(incident), "incident") for incident in profile.incidents),
        *(_paragraph(warning, "warning") for warning in profile.warnings),
        _figure(profile),
        _section("Events", tables.event_table(profile.events)),
        _section("Spans", tables.span_table(profile.spans, span_names(profile))),
    ]


def fragment(profile: ProfileData) -> str:
    """For a notebook, in whose style it shows."""
    counts = f"{profile.captures_averaged} captures averaged, {profile.captures_rejected} rejected"
    parts = [
        _paragraph(counts, "note"),
        *_findings(profile),
        _section("Traffic", tables.quality_table(profile.quality)),
    ]
    return f'<div class="rxdsp"><style>{NOTEBOOK_STYLE}</style>{"".join(parts)}</div>'


def _page(title: str, parts: list[str]) -> str:
    head = [
        '<!doctype html>\n<html lang="en"><meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{escape(title)}</title><style>{STYLE}</style>",
        f"<h1>{escape(title)}</h1>",
    ]
    return "\n".join([*head, *parts, "</html>\n"])


def render_acceptance(profile: ProfileData, title: str, acceptance: Acceptance) -> str:
    return _page(
        title,
        [
            _paragraph(f"Acceptance: {acceptance.verdict.upper()}", f"verdict {acceptance.verdict}"),
            _paragraph(acceptance.method, "note"),
            _section("Checks", acceptance.table),
            *_findings(profile),
            _section("Measurement", _measurement(profile)),
        ],
    )


def render(profile: ProfileData, title: str, rejections: list[tuple[str, str]], incidents: list[dict[str, Any]]) -> str:
    """`rejections` are the last of the run's rejected captures, each with its reason. `incidents` are all it had."""
    partial = len(rejections) < profile.captures_rejected
    parts = [
        _paragraph(f"Optical power along the link, estimated by rxdsp {profile.rxdsp_version}", "note"),
        *_findings(profile),
        _section("Incidents, the latest first", incident_table(incidents)),
        _section("Fibre, share of the nonlinear distortion, and best launch", tables.fibre_table(profile.spans)),
        _section("Traffic", tables.quality_table(profile.quality)),
        _section("Measurement", _measurement(profile)),
        _section("Receiver, on the last capture", tables.receiver_table(profile.receiver)),
        _section("Rejected captures" + ", the latest" * partial, tables.rejection_table(rejections)),
        _section("Settings", ResultTable([], list(_settings(profile.settings)))),
    ]
    return _page(title, parts)
