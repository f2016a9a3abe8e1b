"""The file and its tables. Any change to them needs a new VERSION, a migration and a folder in tests/stored."""

import errno
import json
import sqlite3
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from rxdsp import __version__
from rxdsp.errors import RxdspError
from rxdsp.files import PATIENCE_S, HeldError

VERSION, APPLICATION_ID = 1, int.from_bytes(b"RXDH")
REMEDY = "Restore a copy, or move it away: a run then starts a new history, and keeps its average and open incidents."
SPAN_FIGURES = (
    "launch_dbm",
    "launch_sigma_db",
    "total_loss_db",
    "total_loss_sigma_db",
    "loss_db_per_km",
    "loss_sigma_db_per_km",
)
SCHEMA = f"""
BEGIN;
CREATE TABLE profiles (
    id INTEGER PRIMARY KEY AUTOINCREMENT, time_unix_s REAL NOT NULL, captures_used INTEGER NOT NULL,
    mark TEXT NOT NULL, snr_db REAL
);
CREATE TABLE contents (
    profile INTEGER PRIMARY KEY REFERENCES profiles ON DELETE CASCADE, fields BLOB NOT NULL, curves BLOB NOT NULL
);
CREATE TABLE spans (
    profile INTEGER NOT NULL REFERENCES profiles ON DELETE CASCADE, span INTEGER NOT NULL,
    {", ".join(f"{name} REAL" for name in SPAN_FIGURES)}, PRIMARY KEY (profile, span)
) WITHOUT ROWID;
CREATE TABLE incidents (
    change INTEGER PRIMARY KEY, id TEXT NOT NULL, revision INTEGER NOT NULL, state TEXT NOT NULL,
    time_unix_s REAL NOT NULL, json TEXT NOT NULL, UNIQUE (id, revision)
);
CREATE VIEW latest_incidents AS SELECT * FROM incidents AS one
    WHERE revision = (SELECT max(revision) FROM incidents WHERE id = one.id);
CREATE TABLE posts (change INTEGER PRIMARY KEY REFERENCES incidents);
CREATE TABLE baselines (time_unix_s REAL NOT NULL, captures_used INTEGER NOT NULL, profile INTEGER, file TEXT);
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = {VERSION};
COMMIT;
"""


@contextmanager
def as_file_errors(path: Path, remedy: str = REMEDY) -> Iterator[None]:
    """SQLite's failures as those of any other file, so that a full disk or a held file is handled alike.

    The `remedy` is for a file that is damaged.
    """
    try:
        yield
    except (zlib.error, json.JSONDecodeError, UnicodeDecodeError) as error:
        raise _unusable(path, f"it is damaged ({error})", remedy) from None
    except sqlite3.DatabaseError as error:
        code = getattr(error, "sqlite_errorcode", 0) & 0xFF
        if code in (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_LOCKED):
            raise HeldError(errno.EACCES, "it is locked by another program", str(path)) from None
        if code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB):
            raise _unusable(path, f"it is damaged ({error})", remedy) from None
        raise OSError(errno.ENOSPC if code == sqlite3.SQLITE_FULL else errno.EIO, str(error), str(path)) from None


def _unusable(path: Path, cause: str, remedy: str = REMEDY) -> RxdspError:
    return RxdspError(f"Cannot use {path}: {cause}. {remedy}")


def connect(path: Path, create: bool = False) -> sqlite3.Connection:
    """With SQLite's rollback journal, which unlike its WAL works on a network share and leaves one whole file.

    A reader opens it for writing too if it may, so that it can roll back what a killed run left.
    """
    if not create:
        path.stat()  # or SQLite would make an empty one
    database = sqlite3.connect(path, PATIENCE_S, check_same_thread=False)
    try:
        database.execute("PRAGMA foreign_keys = ON")
        if create and not database.execute("SELECT 1 FROM sqlite_master").fetchone():
            database.executescript(SCHEMA)
        owner, version = database.execute("SELECT * FROM pragma_application_id, pragma_user_version").fetchone()
        if owner != APPLICATION_ID:
            raise _unusable(path, "rxdsp did not write it")
        if version != VERSION:
            raise RxdspError(f"{path} has version {version}, and rxdsp {__version__} reads {VERSION}. Upgrade rxdsp.")
    except BaseException:
        database.close()
        raise
    return database
