"""The state of a run, as status.json, the health check, the metrics and the terminal all show it."""

import json
import os
import time
from collections import deque
from dataclasses import asdict
from pathlib import Path
from typing import Any

from rxdsp import __version__
from rxdsp.errors import RxdspError
from rxdsp.files import read_patiently
from rxdsp.folder_lock import is_held
from rxdsp.incidents.fault import OUTAGES
from rxdsp.report.incidents import headline
from rxdsp.report.tables import group_name
from rxdsp.result import STATUS

FORMAT_VERSION = 1
STALE_S, RATE_WINDOW_S = 10.0, 10.0
OVER = ("finished", "stopped", "failed")
Status = dict[str, Any]


class Rates:
    """Captures per second, over the last few seconds."""

    def __init__(self) -> None:
        self._marks: dict[str, deque[tuple[float, int]]] = {}

    def of(self, name: str, count: int) -> float:
        now_s, marks = time.monotonic(), self._marks.setdefault(name, deque())
        marks.append((now_s, count))
        while len(marks) > 2 and now_s - marks[1][0] > RATE_WINDOW_S:
            marks.popleft()
        return (count - marks[0][1]) / max(now_s - marks[0][0], 0.1)


def new_status(state: str, counts: Any, taken: int, in_flight: int, **details: Any) -> Status:
    totals = {"taken": taken, **asdict(counts), "in_flight": in_flight}
    head = {"format_version": FORMAT_VERSION, "rxdsp_version": __version__, "pid": os.getpid()}
    return head | {"time_unix_s": time.time(), "state": state, "books": totals, "stages": []} | details


def problems(status: Status) -> list[str]:
    """Why the run is not healthy. Empty if it is, or if it ended well."""
    if status["state"] in OVER:
        return [status["error"]] if status.get("error") else []
    if status["state"] == "killed":
        return ["The run was killed. Repeat its command with --resume."]
    age_s = time.time() - status["time_unix_s"]
    if age_s > STALE_S:
        return [f"The hub has not reported for {age_s:.0f} s."]
    waiting = [stage["name"] for stage in status["stages"] if not stage["ready"] and status["state"] != "finishing"]
    outages = [incident["text"] for incident in status.get("incidents", ()) if incident["kind"] in OUTAGES]
    return (
        [f"No process is ready for the {name} stage." for name in waiting] + outages + list(status.get("failures", ()))
    )


def read_status(folder: Path) -> Status:
    """The last status of the run in a folder, with its `problems`."""
    held = is_held(folder)  # First, because a run writes its last status before it lets go.
    try:
        status: Status = json.loads(read_patiently(folder / STATUS))
        if status["format_version"] != FORMAT_VERSION:
            raise ValueError(f"it has format version {status['format_version']}, so upgrade rxdsp")
        if status["state"] not in OVER and not held:
            status["state"] = "killed"
        return status | {"problems": problems(status)}
    except (OSError, ValueError, KeyError, TypeError) as error:
        cause = error.strerror if isinstance(error, OSError) else error
        raise RxdspError(f"Cannot read {folder / STATUS}: {cause}. Give the --out folder of a run.") from None


def describe_counts(status: Status) -> str:
    counts = status["books"]
    shown = [name for name in ("rejected", "dropped", "in_flight") if counts[name]]
    return ", ".join(f"{counts[name]} {name.replace('_', ' ')}" for name in ("used", *shown))


def _stage_row(stage: dict[str, Any], width: int) -> str:
    return (
        f"{group_name(stage['name']):{width}}  {stage['ready']:5}  {stage['backlog']:7}  {stage['done']:7}"
        f"  {stage['rate_hz']:10.2f}  {stage['busy_s'] / max(stage['done'], 1):6.3f}  {stage['restarts']:8}"
        f"  {' '.join(map(str, stage.get('pids', ())))}"
    ).rstrip()


def _member_rows(stage: dict[str, Any], width: int) -> list[str]:
    """The time of each stage of a group, under that of the group."""
    each_s = {name: busy_s / max(stage["done"], 1) for name, busy_s in stage.get("each_busy_s", {}).items()}
    return [f"  {name:{width + 35}}  {seconds:6.3f}" for name, seconds in each_s.items()]


def describe(status: Status) -> str:
    """A status from `read_status`, for a person."""
    when = time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(status["time_unix_s"]))
    lines = [f"State: {status['state']}, as of {when} (process {status['pid']})"]
    lines += [f"Captures: {status['books']['taken']} taken = {describe_counts(status)}"]
    lines += [f"{name.capitalize()}: {address}" for name, address in status.get("addresses", {}).items() if address]
    width = max((len(group_name(stage["name"])) for stage in status["stages"]), default=0)
    lines += [f"{'stage':{width}}  ready  backlog     done  per second  s each  restarts  pids"] if width else []
    lines += [row for stage in status["stages"] for row in (_stage_row(stage, width), *_member_rows(stage, width))]
    lines += [f"Refused as {cause}: {count}" for cause, count in status.get("bad", {}).items() if count]
    lines += map(headline, status.get("incidents", ()))
    lines += [f"Posts waiting for the webhook: {status['posts_waiting']}"] if status.get("posts_waiting") else []
    return "\n".join(lines + [f"Problem: {problem}" for problem in status["problems"]])
