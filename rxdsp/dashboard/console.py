"""The stream in a terminal."""

import json
import sys
import time
from collections.abc import Iterator
from dataclasses import fields

import numpy as np
import typer

from rxdsp.profile import Profile
from rxdsp.report import tables
from rxdsp.report.incidents import headline
from rxdsp.report.tables import ResultTable, number
from rxdsp.result import plain
from rxdsp.text import as_text
from rxdsp.transport.stream import CaptureReport, Events, Health, IncidentChange, Message, ProfileUpdate


def show(lines: list[str], urgent: bool = False) -> None:
    """Print text that may hold control characters, or letters that the console's code page lacks."""
    encoding = sys.stdout.encoding or "utf-8"
    for line in lines:
        text = as_text(line).encode(encoding, "replace").decode(encoding)
        typer.echo(typer.style(text, fg="white", bg="red", bold=True) if urgent else text)


def text_plot(profile: Profile, width: int = 68, height: int = 12) -> list[str]:
    """The measured power in plain ASCII, with a `v` above each loss."""
    known = np.isfinite(profile.power_dbm)
    if known.sum() < 2:
        return []
    z_km = np.linspace(profile.z_km[0], profile.z_km[-1], width)
    power_dbm = profile.power_dbm[abs(z_km[:, None] - profile.z_km).argmin(axis=1)]
    levels_dbm = np.linspace(profile.power_dbm[known].max(), profile.power_dbm[known].min(), height)
    rows = np.where(np.isfinite(power_dbm), abs(power_dbm[:, None] - levels_dbm).argmin(axis=1), -1)
    losses = {abs(z_km - event["z_km"]).argmin() for event in profile.events if event["kind"] == "loss"}
    near, far = f"{z_km[0]:.0f} km", f"{z_km[-1]:.0f} km"
    return [
        "   dBm  " + "".join("v" if column in losses else " " for column in range(width)).rstrip(),
        *(f"{dbm:z6.1f} |" + "".join(np.where(rows == row, "*", " ")).rstrip() for row, dbm in enumerate(levels_dbm)),
        "       +" + "-" * width,
        "        " + near + far.rjust(width - len(near)),
    ]


def aligned(table: ResultTable) -> Iterator[str]:
    rows = [table.head, *table.rows] if table.rows else []
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        yield "  " + "   ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip()


def _profile_lines(profile: Profile, full: bool) -> list[str]:
    losses = [
        f"{tables.measured(event, 'loss_db', 'loss_sigma_db', 2)} dB at {number(event['z_km'], 1)} km"
        for event in profile.events
        if event["kind"] == "loss"
    ]
    found = "; ".join(losses) or ("no loss found" if len(profile.z_km) else "no curves")
    lines = [f"profile of {profile.captures_averaged} captures: {found}"]
    if full:
        lines += [*text_plot(profile), *aligned(tables.event_table(profile.events))]
        lines += [*aligned(tables.span_table(profile.spans)), *aligned(tables.fibre_table(profile.spans))]
        lines += [f"  {profile.restart_reason}"] if profile.restart_reason else []
        lines += [f"  Warning: {text}" for text in profile.warnings]
    return lines


class StreamPrinter:
    """Turns messages into lines. Tables and health are given again only when their news changes."""

    def __init__(self) -> None:
        self._told: dict[str, object] = {}

    def lines(self, message: Message) -> list[str]:
        first, *rest = self._describe(message) or [""]
        return (
            [f"{time.strftime('%H:%M:%S', time.localtime(message.published_unix_s))} {first}", *rest] if first else []
        )

    def _is_news(self, message: Message, *gist: object) -> bool:
        before, self._told[message.topic] = self._told.get(message.topic), (message.run, gist)
        return before != self._told[message.topic]

    def _describe(self, message: Message) -> list[str]:
        match message:
            case ProfileUpdate(profile=profile):
                gist = len(profile.z_km), len(profile.events), len(profile.warnings), profile.restart_reason
                return _profile_lines(profile, full=self._is_news(message, *gist))
            case Events() if "profile" not in self._told:
                return ["events", *aligned(tables.event_table(message.events))]
            case IncidentChange():
                return [headline(message.to_dict())]
            case CaptureReport(accepted=True):
                findings = tables.receiver_table(message.quality).rows[:3]
                return [f"{message.source}: " + ", ".join(f"{name} {value}" for name, value in findings)]
            case CaptureReport():
                return [f"{message.source} rejected: {message.reason}"]
            case Health() if self._is_news(
                message,
                message.state,
                message.failures,
                message.dropped > 0,
                [stage.get("restarts") for stage in message.stages],
            ):
                counts = f"{message.used} used, {message.rejected} rejected, {message.dropped} dropped"
                return [f"{message.state}: {counts}", *message.failures, *aligned(tables.stage_table(message.stages))]
        return []


def json_line(message: Message) -> str:
    """A message as strict JSON, without its constellation."""
    content = {f.name: getattr(message, f.name) for f in fields(message) if f.name != "constellation"}
    if isinstance(message, ProfileUpdate):
        content["profile"] = message.profile.to_dict()
    return json.dumps({"topic": message.topic} | plain(content))
