"""A run's --out folder: one run at a time, and no result replaced unasked."""

import errno
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from rxdsp.errors import RxdspError
from rxdsp.files import HeldError, remove
from rxdsp.folder_lock import LOCK, try_lock
from rxdsp.history.chronicle import stored_copies
from rxdsp.result import EARLIER_JOURNAL, HISTORY, JOURNAL, STATUS
from rxdsp.runtime.store.capture_index import INDEX
from rxdsp.runtime.store.checkpoint import CHECKPOINT, StoredRun, read_run

RESULTS = ("profile.json", "profile.csv", "profile.png", JOURNAL, CHECKPOINT)


class LockedError(RxdspError):
    """Another program holds one of the run's files. It may let go, so the write is worth another try."""


@contextmanager
def writing(folder: Path) -> Iterator[None]:
    """Turn a failure to write into words."""
    try:
        yield
    except HeldError as error:
        raise LockedError(f"Cannot replace {error.filename}: {error.strerror}. Close that program.") from None
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise RxdspError(
                f"The disk is full: cannot write in {folder} ({error.strerror}). The last checkpoint is intact. "
                "Free some space, and repeat the command with --resume."
            ) from None
        raise RxdspError(
            f"Cannot write in {folder}: {error.strerror} ({error.filename}). Give a folder that you may write to, "
            "close any program that holds its files, and repeat the command with --resume."
        ) from None


class Folder:
    """Looking changes nothing. Only `begin` does, once the rest of the run is known to be in order."""

    def __init__(self, path: Path, resume: bool = False, overwrite: bool = False) -> None:
        if resume and overwrite:
            raise RxdspError("--resume keeps the results in the folder and --overwrite replaces them. Give only one.")
        self.path, self._resume, self._overwrite = path, resume, overwrite
        self.stored: StoredRun | None = None
        self._lock: BinaryIO | None = None

    def look(self) -> None:
        with writing(self.path):
            if self.path.exists() and not self.path.is_dir():
                raise RxdspError(f"--out {self.path} is a file. Give a folder.")
            used = (self.path / LOCK).exists() or self._has_results()
        if used:
            self._claim()

    def _claim(self) -> None:
        with writing(self.path):
            self.path.mkdir(parents=True, exist_ok=True)
            self._lock = (self.path / LOCK).open("ab")
            deadline_s = time.monotonic() + 0.5  # `rxdsp status` holds the lock for an instant.
            while not try_lock(self._lock):
                if time.monotonic() > deadline_s:
                    raise RxdspError(f"Another run is using {self.path}. Stop it, or give another --out folder.")
                time.sleep(0.05)
        if self._resume and (self.path / CHECKPOINT).exists():
            self.stored = read_run(self.path)
        elif self._has_results() and not self._overwrite and not self._used_nothing():
            resume = "it has no checkpoint to resume from" if self._resume else "add --resume to continue that run"
            raise RxdspError(
                f"{self.path} holds the results of an earlier run: {resume}. "
                "To start again, give another --out folder, or --overwrite to replace them."
            )

    def _has_results(self) -> bool:
        return any((self.path / name).exists() for name in RESULTS)

    def _used_nothing(self) -> bool:
        """A run that rejected everything is repeated with a mended config, and has no profile to lose."""
        try:
            return (
                read_run(self.path).counts.used == 0 and b'"accepted": true' not in (self.path / JOURNAL).read_bytes()
            )
        except (OSError, RxdspError):
            return False

    def begin(self) -> bool:
        """Make the folder ready. True if an earlier run's files were removed."""
        if not self._lock:
            self._claim()
        replaced = not self.stored and self._has_results()
        for path in [path for name in (*RESULTS, STATUS) for path in self.path.glob(f".{name}.*.partial")]:
            with suppress(OSError):  # It only takes up room.
                path.unlink()
        if replaced:
            self._remove_results()
        return replaced

    def _remove_results(self) -> None:
        """What a person may have open goes first, so that a refusal leaves a run that can still be resumed."""
        shown = [self.path / name for name in RESULTS if name not in (CHECKPOINT, JOURNAL)]
        databases = [self.path / f"{name}{suffix}" for name in (HISTORY, INDEX) for suffix in ("", "-journal")]
        last = [self.path / name for name in (CHECKPOINT, JOURNAL, EARLIER_JOURNAL)]
        with writing(self.path):
            for path in (*shown, *stored_copies(self.path), *databases, *last):
                remove(path)

    def close(self) -> None:
        if self._lock:
            self._lock.close()
