"""Writing a run's history. Each call is one transaction, so a kill leaves all of it or none."""

import json
import sqlite3
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rxdsp.history.database import SPAN_FIGURES, as_file_errors, connect
from rxdsp.history.packing import packed
from rxdsp.history.thinning import BASELINE, thin, used_bytes
from rxdsp.incidents.incident import Incident
from rxdsp.result import ProfileData
from rxdsp.text import as_text

THINNING_PROFILES = 60


@dataclass(frozen=True)
class Post:
    """A change that the webhook has not yet taken."""

    change: int
    id: str
    revision: int
    body: str


class HistoryWriter:
    """For any thread. Its methods raise OSError as a file does, and HeldError while another program locks it."""

    def __init__(self, path: Path, limit_bytes: float) -> None:
        self._path, self._limit_bytes = path, limit_bytes
        self._lock, self._added = threading.Lock(), 0
        with as_file_errors(path):
            self._database = connect(path, create=True)

    def close(self) -> None:
        with self._lock:
            self._database.close()

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        with self._lock, as_file_errors(self._path), self._database:
            yield self._database

    def add_changes(self, changes: Sequence[Incident], post: bool) -> list[Incident]:
        """Returns those that it did not hold yet. With `post`, they also join the queue for the webhook."""
        fresh = []
        with self._transaction() as database:
            for one in changes:
                row = one.id, one.revision, one.state, one.time_unix_s, json.dumps(one.to_dict(), allow_nan=False)
                cursor = database.execute("INSERT OR IGNORE INTO incidents VALUES (NULL, ?, ?, ?, ?, ?)", row)
                fresh += [one] * cursor.rowcount
                if cursor.rowcount and post:
                    database.execute("INSERT INTO posts VALUES (?)", (cursor.lastrowid,))
        return fresh

    def open_incidents(self) -> list[Incident]:
        with self._transaction() as database:
            rows = database.execute("SELECT json FROM latest_incidents WHERE state = 'open' ORDER BY change")
            return [Incident.from_dict(json.loads(text)) for (text,) in rows]

    def incident(self, identity: str) -> Incident | None:
        """Its last revision."""
        with self._transaction() as database:
            row = database.execute("SELECT json FROM latest_incidents WHERE id = ?", (identity,)).fetchone()
            return Incident.from_dict(json.loads(row[0])) if row else None

    def posts(self) -> list[Post]:
        """The oldest first."""
        with self._transaction() as database:
            rows = database.execute("SELECT change, id, revision, json FROM posts NATURAL JOIN incidents ORDER BY 1")
            return [Post(*row) for row in rows]

    def remove_post(self, post: Post) -> None:
        with self._transaction() as database:
            database.execute("DELETE FROM posts WHERE change = ?", (post.change,))

    def add_profile(self, profile: ProfileData, time_unix_s: float, mark: str = "") -> None:
        """One of the same captures as the last takes its place, and keeps its time. A `mark` helps it to last."""
        if not self._limit_bytes:
            return
        content = packed(profile)
        with self._transaction() as database:
            _insert(database, profile, content, time_unix_s, mark)
            self._added += 1
            if self._added % THINNING_PROFILES == 1 or used_bytes(database) > self._limit_bytes:
                thin(database, min(time_unix_s, time.time()), self._limit_bytes)  # A scope's clock may be years fast.

    def add_baseline(self, captures_used: int, file: Path | None = None) -> None:
        """One that was read from a `file`, or else made of the average, whose last profile is then kept for good."""
        with self._transaction() as database:
            (last,) = (None,) if file else database.execute("SELECT max(id) FROM profiles").fetchone()
            database.execute("UPDATE profiles SET mark = ? WHERE id = ?", (BASELINE, last))
            row = time.time(), captures_used, last, file and as_text(str(file))
            database.execute("INSERT INTO baselines VALUES (?, ?, ?, ?)", row)


def _insert(
    database: sqlite3.Connection, profile: ProfileData, content: tuple[bytes, bytes], time_unix_s: float, mark: str
) -> None:
    newest = (
        "SELECT id, time_unix_s, mark FROM profiles WHERE id = (SELECT max(id) FROM profiles) AND captures_used = ?"
    )
    number = None
    if same := database.execute(newest, (profile.captures_used,)).fetchone():
        number, time_unix_s, mark = same[0], same[1], same[2] or mark
        database.execute("DELETE FROM profiles WHERE id = ?", (number,))
    snr_db = float(np.mean(profile.receiver.get("snr_db") or np.nan))
    row = number, time_unix_s, profile.captures_used, mark, snr_db
    number = database.execute("INSERT INTO profiles VALUES (?, ?, ?, ?, ?)", row).lastrowid
    database.execute("INSERT INTO contents VALUES (?, ?, ?)", (number, *content))
    figures = [(number, k, *map(span.get, SPAN_FIGURES)) for k, span in enumerate(profile.spans, 1)]
    database.executemany(f"INSERT INTO spans VALUES (?, ?{', ?' * len(SPAN_FIGURES)})", figures)
