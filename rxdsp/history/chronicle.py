"""Which of a run's profiles enter its history."""

import threading
import time
from contextlib import suppress
from pathlib import Path

from rxdsp.errors import RxdspError
from rxdsp.history.thinning import AFTER, BEFORE
from rxdsp.history.writer import HistoryWriter
from rxdsp.profile import Profile

MOST_ADOPTED = 160


class Chronicle:
    """Those that are due, and those on either side of a turn of events. For any thread."""

    def __init__(self, history: HistoryWriter) -> None:
        self._history, self._lock = history, threading.Lock()
        self._last: tuple[Profile, float] | None = None
        self._turn: int | None = None

    def on_turn(self, captures_used: int) -> None:
        """An incident has opened or cleared."""
        self._turn = captures_used

    def on_baseline(self, captures_used: int, file: Path | None = None) -> None:
        with self._lock:
            if self._last:
                self._history.add_profile(*self._last)
            self._history.add_baseline(captures_used, file)

    def add(self, profile: Profile, is_due: bool) -> None:
        with self._lock:
            last, self._last = self._last, (profile, profile.time_unix_s or time.time())
            if (turn := self._turn) is not None and profile.captures_used >= turn:
                self._turn = None
                if last and last[0].captures_used < turn:
                    self._history.add_profile(*last, BEFORE)
                self._history.add_profile(*self._last, AFTER)
            elif is_due:
                self._history.add_profile(*self._last)


def stored_copies(folder: Path) -> list[Path]:
    """The copies of profile.json that earlier releases kept in history/, the oldest first."""
    return sorted((folder / "history").glob("[0-9]" * 9 + ".json"))


def adopt_copies(history: HistoryWriter, folder: Path) -> None:
    """Fill a new history from the `stored_copies`, which are all that the first release kept."""
    copies = stored_copies(folder)
    for path in copies[:: len(copies) // MOST_ADOPTED + 1]:
        with suppress(RxdspError):  # One that is damaged stays where it is.
            profile = Profile.load(path)
            history.add_profile(profile, profile.time_unix_s or path.stat().st_mtime)
