"""Incidents as lines of text, and as a spreadsheet."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from typing import Any

from rxdsp.report.tables import UNKNOWN, ResultTable, Row

FIGURES = ("span", "z_km", "z_sigma_km", "size_db", "size_sigma_db")
COLUMNS = ("id", "revision", "state", "severity", "kind", "link", *FIGURES, "place", "text", "acknowledged", "comment")
FORMULA = re.compile(r"(?:^|[;\t\r\n])(?=[\s\"]*[=+@-])")


def utc(time_unix_s: float) -> str:
    return f"{datetime.fromtimestamp(time_unix_s, UTC):%Y-%m-%d %H:%M:%S} UTC"


def headline(incident: Row) -> str:
    state = f", {incident['severity']}{', acknowledged' * incident['acknowledged']}" * (incident["state"] == "open")
    comment = "".join(f" Comment: {line}" for line in incident["comment"].splitlines())
    return f"Incident {incident['id']}{state}: {incident['text']}{comment}"


def incident_table(incidents: Iterable[Row]) -> ResultTable:
    """With how each stands or ended, and its comments."""
    rows = [[_opened(one), _standing(one), one["text"], one["comment"]] for one in incidents]
    return ResultTable(["Opened", "State", "Incident", "Comments"], rows)


def _opened(incident: Row) -> str:
    return utc(incident["time_created"] / 1e9) if incident["time_created"] else UNKNOWN


def _standing(incident: Row) -> str:
    state = "Open" if incident["state"] == "open" else f"Ended {utc(incident['time_unix_s'])}"
    return ", ".join([state, incident["severity"], *(["acknowledged"] if incident["acknowledged"] else [])])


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
