"""Incidents as lines of text, and as a spreadsheet."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from typing import Any

from rxdsp.report.tables import Row
from rxdsp.result import ProfileData

FIGURES = ("span", "z_km", "z_sigma_km", "size_db", "size_sigma_db")
COLUMNS = ("id", "revision", "state", "severity", "kind", "link", *FIGURES, "place", "text", "acknowledged", "comment")
FORMULA = re.compile(r"(?:^|[;\t\r\n])(?=[\s\"]*[=+@-])")


def utc(time_unix_s: float) -> str:
    return f"{datetime.fromtimestamp(time_unix_s, UTC):%Y-%m-%d %H:%M:%S} UTC"


def headline(incident: Row) -> str:
    state = f", {incident['severity']}{', acknowledged' * incident['acknowledged']}" * (incident["state"] == "open")
    comment = f" Comment: {incident['comment']}" if incident["comment"] else ""
    return f"Incident {incident['id']}{state}: {incident['text']}{comment}"


def standing(profile: ProfileData) -> list[str]:
    """The open incidents, or the alarms of a result that has none."""
    return list(map(headline, profile.incidents)) or [f"Alarm: {alarm['message']}" for alarm in profile.alarms]


def incidents_csv(incidents: Iterable[Row]) -> str:
    names = (*COLUMNS, "cleared_by")
    rows = ([utc(one["time_created"] / 1e9), utc(one["time_unix_s"]), *map(one.get, names)] for one in incidents)
    return spreadsheet(["opened", "changed", *names], rows)


def spreadsheet(head: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """CSV, with the mark by which Excel knows UTF-8."""
    text = io.StringIO()
    csv.writer(text, quoting=csv.QUOTE_NONNUMERIC).writerows([head, *(list(map(_cell, row)) for row in rows)])
    return "\ufeff" + text.getvalue()


def _cell(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets an apostrophe, also where it splits cells at semicolons."""
    if isinstance(value, str):
        return FORMULA.sub("\\g<0>'", value)
    return round(value, 4) if isinstance(value, float) else value
