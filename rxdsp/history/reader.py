"""Questions to a history. They and their answers are plain values, so that they can travel on the stream."""

import json
import sqlite3
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

from rxdsp.errors import RxdspError
from rxdsp.history.baselines import kept_names
from rxdsp.history.database import SPAN_FIGURES, as_file_errors, connect
from rxdsp.history.packing import unpacked
from rxdsp.profile import Profile

# What a message of the stream has room for.
MOST_INCIDENTS = 5000


class NoSuchProfile(RxdspError):
    pass


class HistoryReader:
    """For any thread. It holds the file only while it answers. Its methods raise RxdspError."""

    def __init__(self, path: Path) -> None:
        self._path = path

    @contextmanager
    def _opened(self) -> Iterator[sqlite3.Connection]:
        try:
            with as_file_errors(self._path), closing(connect(self._path)) as database:
                yield database
        except OSError as error:
            raise RxdspError(f"Cannot read the history {self._path}: {error.strerror}.") from None

    def answer(self, question: Mapping[str, Any]) -> dict[str, Any]:
        """`about` is "timeline", "profile", "trend", "incidents" or "baselines", and `number` its argument."""
        about, number = question.get("about"), question.get("number")
        if type(number) is not int or not 0 <= number < 1 << 62:
            raise RxdspError("A question to the history needs a whole `number`, 0 or more.")
        match about:
            case "timeline":
                return self.timeline(number)
            case "profile":
                with suppress(NoSuchProfile):
                    time_unix_s, profile = self.profile(number)
                    return {"time_unix_s": time_unix_s, "profile": profile.to_dict()}
                return {"time_unix_s": None, "profile": None}
            case "trend":
                return self.trend(number)
            case "incidents":
                return {"incidents": self.incidents(min(number, MOST_INCIDENTS))}
            case "baselines":
                return {"names": kept_names(self._path.parent)}
        raise RxdspError("Ask the history `about` timeline, profile, trend, incidents or baselines.")

    def timeline(self, after: int = 0) -> dict[str, Any]:
        """The `id` and time of each profile `after` that id, and all baselines."""
        with self._opened() as database:
            profiles = database.execute("SELECT id, time_unix_s FROM profiles WHERE id > ? ORDER BY id", (after,))
            return {"profiles": _columns(profiles), "baselines": _columns(database.execute("SELECT * FROM baselines"))}

    def profile(self, number: int) -> tuple[float, Profile]:
        """The one with this id, or the next if that was thinned away; with its time."""
        query = "SELECT time_unix_s, fields, curves FROM profiles JOIN contents ON id = profile WHERE id >= ?"
        with self._opened() as database:
            row = database.execute(f"{query} ORDER BY id LIMIT 1", (number,)).fetchone()
            if row is None:
                raise NoSuchProfile("The history holds no such profile.")
            return row[0], unpacked(*row[1:])

    def trend(self, span: int) -> dict[str, Any]:
        """The figures of a span, counted from 1, and the SNR, in each profile."""
        names = ", ".join(("time_unix_s", "snr_db", *SPAN_FIGURES))
        query = f"SELECT {names} FROM profiles CROSS JOIN spans ON id = profile AND span = ? ORDER BY id"
        with self._opened() as database:
            return _columns(database.execute(query, (span,)))

    def incidents(self, most: int = -1, every_change: bool = False) -> list[dict[str, Any]]:
        """The last revision of each, or `every_change`. The latest comes first."""
        table = "incidents" if every_change else "latest_incidents"
        with self._opened() as database:
            rows = database.execute(f"SELECT json FROM {table} ORDER BY change DESC LIMIT ?", (most,))
            return [json.loads(text) for (text,) in rows]


def _columns(cursor: sqlite3.Cursor) -> dict[str, list[Any]]:
    rows = cursor.fetchall()
    return {column[0]: [row[k] for row in rows] for k, column in enumerate(cursor.description)}
