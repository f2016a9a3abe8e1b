"""captures.sqlite: which captures a run has had, by their content, so that none counts twice."""

import hashlib
import sqlite3
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

from rxdsp.capture import ENDS_DIGEST_CHARACTERS
from rxdsp.errors import RxdspError
from rxdsp.files import PATIENCE_S
from rxdsp.history.database import as_file_errors
from rxdsp.result import JOURNAL
from rxdsp.runtime.store.journal import Journal

INDEX, VERSION = "captures.sqlite", 1
# Of a live source, which has no end. A run on files remembers them all.
MOST_LIVE_CAPTURES = 1_000_000
REMEDY = f"Restore a copy, or delete it: it is made again if {JOURNAL} still lists every capture."
SCHEMA = f"""
BEGIN;
CREATE TABLE captures (number INTEGER PRIMARY KEY, origin BLOB NOT NULL, digest BLOB, is_used INTEGER NOT NULL);
CREATE INDEX by_origin ON captures (origin);
CREATE INDEX by_digest ON captures (digest);
CREATE TABLE covered AS SELECT 0 AS number;
PRAGMA user_version = {VERSION};
COMMIT;
"""


def _origin(source: str, stamp: str) -> bytes:
    return hashlib.blake2b(f"{stamp} {source}".encode(errors="backslashreplace"), digest_size=8).digest()


def _either(digest: str) -> tuple[bytes, bytes]:
    """Journals of earlier releases have only the digest's first half."""
    return bytes.fromhex(digest), bytes.fromhex(digest[:ENDS_DIGEST_CHARACTERS])


class CaptureIndex:
    """For a run whose checkpoint has `settled` captures. Making one checks the file, and `open` starts to write.

    Any thread may use it. Its methods raise as a file does. It takes what it lacks from the `journal`.
    """

    def __init__(self, folder: Path, settled: int, journal: Journal) -> None:
        self._path, self._resumed, self._journal, self._lock = folder / INDEX, settled, journal, threading.RLock()
        self._covered = min(self._stored_count(), settled) if settled else 0
        if (
            self._covered < settled
            and sum(1 for _ in journal.entries(self._covered, settled)) < settled - self._covered
        ):
            raise RxdspError(
                f"{self._path} is missing or out of date, and {JOURNAL} should list {settled} captures. Without either "
                "a capture could count twice, so nothing was changed. Restore one, or start again in a new folder."
            )

    def _stored_count(self) -> int:
        if not self._path.exists():
            return 0
        with as_file_errors(self._path, REMEDY), closing(sqlite3.connect(self._path, PATIENCE_S)) as database:
            (version,) = database.execute("PRAGMA user_version").fetchone()
            if version > VERSION:
                raise RxdspError(f"{self._path} has version {version}. Upgrade rxdsp.")
            return int(database.execute("SELECT number FROM covered").fetchone()[0]) if version else 0

    def open(self, is_live: bool) -> None:
        self._is_live = is_live
        with as_file_errors(self._path, REMEDY):
            self._database = sqlite3.connect(self._path, PATIENCE_S, check_same_thread=False)
            if not self._database.execute("PRAGMA user_version").fetchone()[0]:
                self._database.executescript(SCHEMA)
            self._database.execute("CREATE TEMP TABLE met (number INTEGER PRIMARY KEY)")
            self._database.execute("DELETE FROM captures WHERE number > ?", (self._covered,))
        for line in self._journal.entries(self._covered, self._resumed) if self._covered < self._resumed else ():
            self.add(line)

    @contextmanager
    def _opened(self) -> Iterator[sqlite3.Connection]:
        with self._lock, as_file_errors(self._path, REMEDY):
            yield self._database

    def add(self, line: dict[str, Any], stamp: str | None = None) -> None:
        """A line of the journal, with the `stamp` of its shot. One that was not judged is left to come again."""
        with self._opened() as database:
            self._covered = line["number"]
            if not (line.get("dropped") or line.get("retry")):
                digest = line.get("digest") and bytes.fromhex(line["digest"])
                row = line["number"], _origin(line["source"], stamp or ""), digest, line["accepted"]
                database.execute("INSERT INTO captures VALUES (?, ?, ?, ?)", row)

    def number_used(self, digest: str) -> int | None:
        """Of the capture with this content that is in the average, or has been."""
        return self._first("digest IN (?, ?) AND is_used", *_either(digest))

    def holds(self, digest: str) -> bool:
        return self._first("digest IN (?, ?)", *_either(digest)) is not None

    def had_unchanged(self, source: str, stamp: str) -> bool:
        """Whether an earlier run settled the shot of this name and stamp, which then need not be read."""
        return self._meet("origin = ?", _origin(source, stamp)) is not None

    def had_unreadable(self, source: str) -> bool:
        """As `had_unchanged`, for a shot that could not be read then and had no stamp."""
        return self._meet("origin = ? AND digest IS NULL", _origin(source, "")) is not None

    def had_content(self, digest: str, source: str, stamp: str | None) -> bool:
        """Whether an earlier run settled these samples, under any name. The next will know them by this one."""
        with self._opened() as database:
            if (number := self._meet("digest IN (?, ?)", *_either(digest))) and stamp:
                database.execute("UPDATE captures SET origin = ? WHERE number = ?", (_origin(source, stamp), number))
        return number is not None

    def _meet(self, condition: str, *values: bytes) -> int | None:
        """Each capture of an earlier run stands for one shot of this one, so that a new copy is still counted."""
        with self._opened() as database:
            unmet = f"{condition} AND +number <= {self._resumed} AND +number NOT IN met"
            if number := self._first(unmet, *values):
                database.execute("INSERT INTO met VALUES (?)", (number,))
            return number

    def _first(self, condition: str, *values: bytes) -> int | None:
        with self._opened() as database:
            row = database.execute(f"SELECT number FROM captures WHERE {condition} LIMIT 1", values).fetchone()
        return row[0] if row else None

    def save(self) -> None:
        with self._opened() as database:
            if self._is_live:
                database.execute("DELETE FROM captures WHERE number <= ?", (self._covered - MOST_LIVE_CAPTURES,))
            database.execute("UPDATE covered SET number = ?", (self._covered,))
            database.commit()

    def close(self) -> None:
        """New stamps are kept if they can be: they only spare the next run some reading."""
        with self._lock, closing(self._database), suppress(sqlite3.Error):
            self._database.commit()
